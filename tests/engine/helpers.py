"""A small study on disk, and two ways to run the command on it."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from xiscan.cli import cli

XISCAN = [sys.executable, "-m", "xiscan"]


@dataclass
class Study:
    frame: pd.DataFrame  # samples × genes
    classes: pd.DataFrame
    matrix: Path
    labels: Path

    @property
    def scan(self):
        return ["scan", self.matrix, "--labels", self.labels, "--label", "group"]


def write_study(folder, n_samples=90, n_genes=60, genes=None):
    """The first gene is a marker. Then come one constant, one tied and one incomplete gene."""
    rng = np.random.default_rng(5)
    genes = genes or [f"G{number}" for number in range(n_genes)]
    samples = pd.Index([f"S{number:03}" for number in range(n_samples)], name="sample")
    codes = np.arange(n_samples) % 3
    values = rng.normal(size=(n_samples, len(genes))).astype(np.float32)
    values[:, 0] += 3 * codes
    values[:, 1] = 7
    values[:, 2] = values[:, 2].round()
    values[::9, 3] = np.nan
    frame = pd.DataFrame(values, samples, genes)
    classes = pd.DataFrame(
        {"group": np.array(["a", "b", "c"])[codes], "batch": rng.choice(["x", "y"], n_samples)},
        samples,
    )
    folder.mkdir(exist_ok=True)
    frame.to_parquet(folder / "matrix.parquet")
    classes.to_csv(folder / "labels.tsv", sep="\t")
    return Study(frame, classes, folder / "matrix.parquet", folder / "labels.tsv")


def run(*arguments, status=0, **keywords):
    """In this process."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False, **keywords)
    assert result.exit_code == status, result.stderr
    return result


def start(*arguments, program=XISCAN, env=None, **keywords):
    """In a process of its own."""
    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **keywords}
    command = [*program, *map(str, arguments)]
    # Tests that run in the background would pass on their deafness to Ctrl-C.
    keywords.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    return subprocess.Popen(command, env={**os.environ, **(env or {})}, **keywords)


def finish(process, status=0):
    """The standard output and error of a process, once it has ended with this status."""
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def patched(code):
    """The command as a `program` that runs this code first."""
    return [sys.executable, "-c", f"{code}\nfrom xiscan.cli import main\nmain()"]


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def parts_in(work_dir):
    return sorted(work_dir.glob("parts/[0-9]*.npz"))


# For tests whose studies are small on purpose.
SMALL_STUDY = pytest.mark.filterwarnings(
    "ignore:.*(interval is too narrow|so few samples|only one sample):xiscan.XiscanWarning"
)
