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
from bench import speed_release as release
from bench.speed_timing import THREADS, at_most, medians

XISCAN = Path(sys.executable).with_name("xiscan")


def _process(*arguments, **environment):
    command = [str(argument) for argument in arguments]
    options = {"check": True, "capture_output": True, "env": os.environ | environment}
    return partial(subprocess.run, command, **options)


def _with_rival(title, *arguments, **environment):
    """xiscan's command, and that of the other release if there is one."""
    calls = {title: _process(XISCAN, *arguments, **environment)}
    if folder := release.folder():
        calls[title, "release"] = _process(XISCAN, *arguments, PYTHONPATH=folder, **environment)
    return calls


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
        titles, calls = (
            {f"`xiscan scan`, genes in {side}": side for side in ("columns", "rows")},
            {},
        )
        for title, side in titles.items():
            given, out = folder / f"{side}.parquet", folder / "out.tsv"
            calls |= _with_rival(title, "scan", given, *options, "-o", out)
        read = "import pandas, sys; pandas.read_parquet(sys.argv[1])"
        calls["peer"] = _process(sys.executable, "-c", read, folder / "columns.parquet")
        seconds = medians(calls, repeats)
    yield "Command", "Time", "Peer", "Peer's time", "Ratio", "Target", *release.header()
    for title in titles:
        ours, peer = seconds[title], seconds["peer"]
        cells = [*at_most(ours / peer, 1), *release.cells(seconds, title)]
        yield title, f"{ours:.2f} s", "`read_parquet`", f"{peer:.2f} s", *cells
    calls = _with_rival("help", "--help") | {"peer": _process(sys.executable, "-c", "import click")}
    seconds = medians(calls, 3 * repeats)
    ours, peer = seconds["help"], seconds["peer"]
    cells = [*at_most(ours / peer, 3), *release.cells(seconds, "help")]
    yield "`xiscan --help`", f"{ours:.3f} s", "`import click`", f"{peer:.3f} s", *cells


def first_run(repeats):
    """The ALL study on an empty kernel cache, and again."""
    study = [inputs.DATA / "all_expression.parquet", "--labels", inputs.DATA / "all_labels.tsv"]
    options = ["--label", "mol.biol", "--threads", THREADS]
    yield "Command", "First", "Later", "Ratio", "Target", *release.header()
    for command, target in (("scan", 10), ("markers", 15)):
        with tempfile.TemporaryDirectory() as cache:
            calls = _with_rival(command, command, *study, *options, XISCAN_CACHE_DIR=cache)
            firsts = {}
            for name, run in calls.items():  # each kernel's name in the cache is its release's own
                start = time.perf_counter()
                run()
                firsts[name] = time.perf_counter() - start
            first, later = firsts[command], medians({command: calls[command]}, repeats)[command]
        cells = [*at_most(first / later, target), *release.cells(firsts, command)]
        yield f"`{command}`", f"{first:.1f} s", f"{later:.2f} s", *cells


SECTIONS = {"command": whole_command, "first-run": first_run}
