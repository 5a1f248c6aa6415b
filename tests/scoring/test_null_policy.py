"""The table of thresholds for null distributions names checks that exist."""

import re
from pathlib import Path

from verify.registry import all_checks
from xiscan.kernels.nulls import policy


def test_every_check_that_the_policy_names_exists():
    comments = re.findall(r"^#.*", Path(policy.__file__).read_text(), re.MULTILINE)
    named = {
        name for names in re.findall(r"\[(.*?)\]", "".join(comments)) for name in names.split(", ")
    }
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    known = {"bench", *all_checks(), *re.findall(r"^def (test_\w+)", tests, re.MULTILINE)}
    assert len(named) > 10
    assert named <= known
