"""Choosing a panel, against the mrmr-selection package on the same matrix."""

import time
import warnings

import numpy as np
import pandas as pd

import xiscan
from bench import speed_inputs
from bench.speed_timing import THREADS, at_most, medians

SIZE = 10


def subtypes():
    """TCGA's shape. Ten programmes of 300 genes differ between the classes, as in real tumours."""
    matrix, labels = speed_inputs.continuous()
    rng = np.random.default_rng(4)
    activity = rng.normal(0, 0.7, (labels.max() + 1, 10))[labels]
    activity += rng.standard_normal(activity.shape)
    matrix[:, :3000] += np.repeat(activity, 300, axis=1) * rng.random(3000)
    return matrix, labels


def panel(repeats):
    """Ten genes from 1,143 × 20,531, without folds. The peer is slow, so it is timed once."""
    from mrmr import mrmr_classif

    matrix, labels = subtypes()
    frame, classes = pd.DataFrame(matrix), pd.Series(labels)
    start = time.perf_counter()
    mrmr_classif(frame, classes, SIZE, n_jobs=THREADS, show_progress=False)
    peer = time.perf_counter() - start

    def choose(**options):
        return lambda: xiscan.panel(matrix, labels, size=SIZE, folds=0, threads=THREADS, **options)

    ours = medians({"default": choose()}, repeats)
    ours |= medians({"--shortlist 0": choose(shortlist=0)}, 1)
    yield ["Search", "xiscan", "mrmr-selection", "Time, relative", "Target"]
    for name, seconds in ours.items():
        ratio, target = at_most(seconds / peer, 1)
        yield [name, f"{seconds:.2f} s", f"{peer:.1f} s", ratio, target * (name == "default")]


def panel_ties(repeats):
    """Three genes of 400 in 3,000 cells, with five folds: sparse counts against untied values."""
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=3000)
    means = rng.lognormal(0, 0.5, (4, 400))[labels]
    depths = rng.lognormal(0, 0.3, (3000, 1))
    few, more = (rng.poisson(level * means * depths) for level in (0.05, 0.5))
    matrices = {
        "Untied": more + rng.random(more.shape),
        "Counts, 5% non-zero": few,
        "Counts, 40% non-zero": more,
        "Normalised, 5% non-zero": few / depths,
        "Normalised, 40% non-zero": more / depths,
    }

    def choose(matrix):
        return lambda: xiscan.panel(matrix, labels, size=3, threads=THREADS)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        times = medians({name: choose(matrix) for name, matrix in matrices.items()}, repeats)
    yield ["Values", "xiscan", "Time, relative to untied", "Target"]
    for name, seconds in times.items():
        ratio, target = at_most(seconds / times["Untied"], 2)
        yield [name, f"{seconds:.2f} s", ratio, "" if name == "Untied" else target]


SECTIONS = {"panel": panel, "panel-ties": panel_ties}
