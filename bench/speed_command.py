"""The whole command, as a new process each time."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd

import xiscan
from bench import speed_inputs as inputs
from bench.speed_timing import THREADS, at_most, medians

XISCAN = Path(sys.executable).with_name("xiscan")


def _process(*arguments, **environment):
    command = [str(argument) for argument in arguments]
    options = {"check": True, "capture_output": True, "env": os.environ | environment}
    return partial(subprocess.run, command, **options)


def whole_command(repeats):
    """The whole command on the float32 matrix as Parquet, with a warm cache."""
    compileall.compile_dir(Path(xiscan.__file__).parent, quiet=1)  # as an install does
    matrix, labels = inputs.continuous()
    frame = pd.DataFrame(matrix).add_prefix("gene").add_prefix("sample", axis=0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.to_parquet(folder / "columns.parquet")
        frame.T.to_parquet(folder / "rows.parquet")
        pd.DataFrame({"y": labels}, frame.index.rename("sample")).to_csv(folder / "labels.csv")
        options = ["--labels", folder / "labels.csv", "--label", "y", "--threads", THREADS]
        calls = {
            f"`xiscan scan`, genes in {side}": _process(
                XISCAN, "scan", folder / f"{side}.parquet", *options, "-o", folder / "out.tsv"
            )
            for side in ("columns", "rows")
        }
        read = "import pandas, sys; pandas.read_parquet(sys.argv[1])"
        calls["peer"] = _process(sys.executable, "-c", read, folder / "columns.parquet")
        seconds = medians(calls, repeats)
    yield "Command", "Time", "Peer", "Peer's time", "Ratio", "Target"
    peer = seconds.pop("peer")
    for name, taken in seconds.items():
        yield name, f"{taken:.2f} s", "`read_parquet`", f"{peer:.2f} s", *at_most(taken / peer, 1)
    calls = {
        "help": _process(XISCAN, "--help"),
        "click": _process(sys.executable, "-c", "import click"),
    }
    ours, peer = medians(calls, 3 * repeats).values()
    yield (
        "`xiscan --help`",
        f"{ours:.3f} s",
        "`import click`",
        f"{peer:.3f} s",
        *at_most(ours / peer, 3),
    )


def first_run(repeats):
    """The ALL study on an empty kernel cache, and again."""
    study = [inputs.DATA / "all_expression.parquet", "--labels", inputs.DATA / "all_labels.tsv"]
    options = ["--label", "mol.biol", "--threads", THREADS]
    yield "Command", "First", "Later", "Ratio", "Target"
    for command, target in (("scan", 10), ("markers", 15)):
        with tempfile.TemporaryDirectory() as cache:
            run = _process(XISCAN, command, *study, *options, XISCAN_CACHE_DIR=cache)
            start = time.perf_counter()
            run()
            first = time.perf_counter() - start
            later = medians({command: run}, repeats)[command]
        yield f"`{command}`", f"{first:.1f} s", f"{later:.2f} s", *at_most(first / later, target)


SECTIONS = {"command": whole_command, "first-run": first_run}
