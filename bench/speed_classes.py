"""Markers of hundreds of classes, as in a CRISPR screen, against illico."""

import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bench import speed_inputs as inputs
from bench.speed_command import XISCAN
from bench.speed_library import illico_call, library_call
from bench.speed_timing import THREADS, at_least, at_most, medians

# Cells, classes, control cells and genes. A real screen has more genes, which would favour
# whichever program has the greater fixed cost.
SMALL, LARGE = (40_000, 300, 2000, 512), (300_000, 2000, 10_000, 128)
TARGETS = {"shift": 2, "multiscale": 0.5}
REFERENCES = {"control": "0", "rest": None}
_ILLICO = """
import sys, anndata, illico
table = illico.asymptotic_wilcoxon(
    anndata.read_h5ad(sys.argv[1]), True, "guide", reference="0", n_threads=int(sys.argv[3])
)
table.to_parquet(sys.argv[2])
"""


def _screens(shape):
    """A title, a CSR matrix, whether it is logged, and the cells' guides and replicates."""
    for share in (0.4, 0.05):
        counts, logged, guides = inputs.guide_screen(*shape, share)
        replicates = np.arange(len(guides)) % 4
        cells = pd.DataFrame(
            {"guide": guides.astype(str), "replicate": replicates}, dtype="category"
        )
        yield f"counts, {share:.0%}", counts, False, cells
        yield f"log-normalised, {share:.0%}", logged, True, cells


def _beside_illico(shape, layouts, repeats, **options):
    yield "Values", "Against", "illico", *(x for test in TARGETS for x in (test, "Speed", "Target"))
    for title, by_cell, is_logged, cells in _screens(shape):
        for layout, (against, reference) in product(layouts, REFERENCES.items()):
            matrix, given = by_cell.asformat(layout), {"reference": reference, **options}
            calls = {
                test: library_call("markers", matrix, cells, label="guide", test=test, **given)
                for test in TARGETS
            }
            calls["illico"] = illico_call(matrix, cells["guide"].to_numpy(), is_logged, reference)
            seconds = medians(calls, repeats)
            row = [f"{title}, {layout.upper()}", against, f"{seconds['illico']:.2f} s"]
            for test, target in TARGETS.items():
                speed = seconds["illico"] / seconds[test]
                row += [f"{seconds[test]:.2f} s", *at_least(speed, target)]
            yield row


def hundreds_of_classes(repeats):
    """The whole table of markers: 40,000 cells, 512 genes, 300 classes, 2,000 control cells."""
    return _beside_illico(SMALL, ("csr", "csc"), repeats)


def thousands_of_classes(repeats):
    """The same for 300,000 cells, 128 genes, 2,000 classes and 10,000 control cells."""
    return _beside_illico(LARGE, ("csr", "csc"), repeats)


def with_replicates(repeats):
    """The 300 classes with four replicates as strata. illico has no strata, and ignores them."""
    return _beside_illico(SMALL, ("csr",), repeats, strata="replicate")


def _time_and_memory(*command):
    """Return the seconds and the peak megabytes of a process."""
    # A child starts with its parent's peak, so a small process stands between the two.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, command)], check=True, capture_output=True
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(done.stdout.split()[-1]) * unit / 1e6


def _write_screen(path):
    import anndata

    _, logged, guides = inputs.guide_screen(*SMALL, 0.4)
    cells = pd.DataFrame({"guide": pd.Categorical(guides.astype(str))}).add_prefix("cell", axis=0)
    data = anndata.AnnData(sparse.hstack([logged] * 16, "csr"), obs=cells)
    data.var_names = [f"gene{gene}" for gene in range(data.n_vars)]
    data.uns["log1p"] = {}
    data.write_h5ad(path)


def from_a_file(repeats):
    """From a CSR h5ad of 40,000 × 8,192 logged values, 40% non-zero, to Parquet; 300 classes."""
    with tempfile.TemporaryDirectory() as folder:
        screen, out = Path(folder, "screen.h5ad"), Path(folder, "out.parquet")
        _write_screen(screen)
        ours = [XISCAN, "markers", screen, "--label", "guide", "--reference", "0", "-o", out]
        ours += ["--threads", THREADS]
        commands = {
            "anndata and illico": [sys.executable, "-c", _ILLICO, screen, out, THREADS],
            "`xiscan markers --test shift`": [*ours, "--test", "shift"],
            "`xiscan markers`": ours,
        }
        runs = [[_time_and_memory(*c) for c in commands.values()] for _ in range(min(repeats, 3))]
    yield "Command", "Time", "Speed", "Target", "Peak memory", "Over illico's", "Target"
    (their_time, their_peak), *own = np.median(runs, axis=0)
    names = list(commands)
    yield names[0], f"{their_time:.1f} s", "", "", f"{their_peak:,.0f} MB", "", ""
    for name, (seconds, peak), target in zip(names[1:], own, (1, 0.5), strict=True):
        speed, memory = at_least(their_time / seconds, target), at_most(peak / their_peak, 0.5)
        yield name, f"{seconds:.1f} s", *speed, f"{peak:,.0f} MB", *memory


SECTIONS = {
    "classes": hundreds_of_classes,
    "classes-large": thousands_of_classes,
    "classes-strata": with_replicates,
    "classes-file": from_a_file,
}
