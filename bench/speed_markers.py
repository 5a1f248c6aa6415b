"""xiscan.markers, against the tools whose job it does."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from bench import speed_inputs as inputs
from bench import speed_release as release
from bench.speed_library import illico_call, library_call
from bench.speed_timing import THREADS, at_least, medians

TARGETS = {"illico": 1, "scanpy": 10}


def _scanpy(matrix, labels):
    import scanpy as sc

    sc.settings.verbosity, sc.settings.n_jobs = 0, THREADS
    obs = pd.DataFrame(
        {"y": pd.Categorical(labels.astype(str))}, np.arange(len(labels)).astype(str)
    )
    rank = partial(sc.tl.rank_genes_groups, sc.AnnData(matrix, obs), "y", method="wilcoxon")

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about fold changes of values that are not logged
            rank()

    return run


def workloads():
    yield "1,143 × 20,531 float32, 5 classes", *inputs.continuous()
    counts, types = inputs.pbmc()
    name = "PBMC" if inputs.pbmc_file() else "Simulated PBMC"
    yield f"{name} counts, 10 classes", counts, types
    yield f"{name} log-normalised", inputs.log_normalised(counts), types


def against_wilcoxon_tools(repeats):
    """Markers of every class, as a whole table, against the Wilcoxon tests of illico and scanpy."""
    of_peers = [x for name in TARGETS for x in (name, "Speed", "Target")]
    yield "Matrix", "Test", "xiscan", *of_peers, *release.header()
    for name, matrix, labels in workloads():
        ours = {
            test: library_call("markers", matrix, labels, test=test)
            for test in ("multiscale", "shift")
        }
        peers = {"illico": illico_call(matrix, labels), "scanpy": _scanpy(matrix, labels)}
        seconds = medians(release.with_rivals(ours) | peers, repeats)
        for test in ours:
            cells = [name, test, f"{seconds[test]:.3f} s"]
            for peer, target in TARGETS.items():
                cells += [
                    f"{seconds[peer]:.3f} s",
                    *at_least(seconds[peer] / seconds[test], target),
                ]
            yield cells + release.cells(seconds, test)


SECTIONS = {"markers": against_wilcoxon_tools}
