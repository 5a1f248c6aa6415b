"""The share of a whole run that each group of kernels takes."""

import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from numba.extending import is_jitted

import xiscan
from bench import speed_inputs as inputs

# By the start of a kernel's module, under xiscan.kernels. The first that fits is taken.
GROUPS = {
    "Enumeration": ("nulls.enumeration", "nulls.policy"),
    "Crowding": ("nulls.crowding",),
    "Moments and tails": ("nulls", "measures.rank_scores", "measures.rank_sums"),
    "Sorting and counting": ("",),
}


def _timed(kernel, seconds):
    module = kernel.__module__.removeprefix("xiscan.kernels.")
    group = next(name for name, starts in GROUPS.items() if module.startswith(starts))

    def call(*arguments):
        started = time.thread_time()
        result = kernel(*arguments)
        seconds[group] += time.thread_time() - started
        return result

    return call


def _shares(run, repeats):
    run()
    seconds = Counter()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith(("xiscan.scoring", "xiscan.io.matrices")):
                for attribute, value in list(vars(module).items()):
                    if is_jitted(value):
                        stack.enter_context(
                            mock.patch.object(module, attribute, _timed(value, seconds))
                        )
        started = time.process_time()
        for _ in range(repeats):
            run()
        whole = time.process_time() - started
    shares = [seconds[group] / whole for group in reversed(GROUPS)]
    return [f"{share:.0%}" for share in (*shares, 1 - sum(shares))]


def _runs():
    scan, markers = partial(xiscan.scan, threads=1), partial(xiscan.markers, threads=1)
    counts, labels = inputs.study_counts()
    xena = inputs.as_xena_gives(counts)
    yield "Xena form, default", partial(scan, xena, labels)
    yield "Xena form, `ci=None`", partial(scan, xena, labels, ci=None)
    yield "Xena form, multiscale", partial(scan, xena, labels, test="multiscale", ci=None)
    yield "11,000 × 5,000, `ci=None`", partial(scan, *inputs.pan_cancer(), ci=None)
    yield "continuous, markers", partial(markers, *inputs.continuous())
    small = inputs.study_counts((24, inputs.TCGA_SHAPE[1]), (0.5, 0.5))
    yield "24 samples, default", partial(scan, *small)
    yield "the ALL study, default", partial(scan, *inputs.all_study())
    cells, types = inputs.pbmc()
    logged = inputs.log_normalised(cells)
    yield "PBMC counts, default", partial(scan, cells, types)
    yield "PBMC logged, multiscale", partial(scan, logged, types, test="multiscale", ci=None)
    yield "PBMC counts, markers", partial(markers, cells, types)
    yield "PBMC counts, markers, shift", partial(markers, cells, types, test="shift")
    matrix, labels = inputs.single_cell()
    about = pd.DataFrame({"y": labels, "stratum": np.arange(len(labels)) % 1000})
    yield "1,000 strata", partial(scan, matrix, about, label="y", strata="stratum", ci=None)


def profile(repeats):
    """Shares of the CPU time of a whole run on one thread."""
    yield "Run", *reversed(GROUPS), "Python"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        for name, run in _runs():
            yield name, *_shares(run, repeats)


SECTIONS = {"profile": profile}
