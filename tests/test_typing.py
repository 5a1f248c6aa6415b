"""Users' type checkers see the real signatures."""

import subprocess
import sys
from pathlib import Path

import xiscan

PROGRAM = """
import xiscan

xiscan.scan("m.tsv", "l.tsv", label="group", strata="batch", keep={"sex": "F"}, top=3)
statistic: float = xiscan.xi_prime([1, 2, 3], "aab").statistic
xiscan.inspect("m.tsv", gene="ESR1", test="wald", layer="raw").to_dict()
xiscan.scan("m.tsv", stratum="batch")  # type: ignore[call-arg]
xiscan.scan("m.tsv", min_class_size="3")  # type: ignore[arg-type]
xiscan.no_such_function  # type: ignore[attr-defined]
"""


def test_mypy_accepts_a_users_calls_and_rejects_wrong_ones(tmp_path):
    program = PROGRAM + "".join(f"xiscan.{name}\n" for name in xiscan.__all__)
    (tmp_path / "user.py").write_text("# mypy: warn-unused-ignores\n" + program)
    # With the project's own settings and cache, which `make lint` has just filled.
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stdout
