"""Make the kernels ready before threads need them; on an empty cache, in two processes at once."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from xiscan.engine.resources import MIB
from xiscan.kernels.compiler.calls import compiled_meanwhile
from xiscan.kernels.measures.neighbours import room_to_slide
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.kernel_calls import example_calls, null_calls
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.tiles import LOADED_TYPES

SECOND_PROCESS_BYTES = 260 * MIB


def kernels_are_loaded() -> bool:
    return bool(getattr(sort_genes, "signatures", None))


def warm_up(scorer: Scorer, dtype: np.dtype, sparse: bool, threads: int, spare_bytes: int) -> None:
    """`spare_bytes` is memory that nothing else will use until this returns."""
    if threads > 1 and spare_bytes >= SECOND_PROCESS_BYTES:
        _compile_in_two_processes(scorer, dtype, sparse)
    scorer.warm_up(dtype, sparse)


def _compile_in_two_processes(scorer: Scorer, dtype: np.dtype, sparse: bool) -> None:
    """Most p-values' kernels are only found by scoring a gene. So the other process begins with
    kernels that scoring needs, while this one takes some that are known beforehand."""
    settings, labels, test = scorer.settings, scorer.design.labels, scorer.test
    calls = example_calls(room_to_slide(len(labels[0].classes)) is not None, dtype)
    if calls["sort_genes"].is_compiled():
        return
    calls |= null_calls()
    theirs, ours = ["sort_genes", "count_matches"], ["tabulate"]
    if not test.needs_class_counts:
        ours.append("sort_and_count")
    if test.fits_tail_of_matches or test.sees_shifts:
        ours.append("choose_nulls")
    if test.fits_tail_of_matches:
        ours.append("matches_shape")
    if test.sees_shifts and scorer.compares_rank_sums:
        theirs += ["sum_pooled_ranks", "list_pooled_tails"]
    if test.sees_shifts and (test.fits_tail_of_matches or not scorer.compares_rank_sums):
        theirs += ["add_crowding", "list_tails"]
    if settings.ci == "knn":
        theirs.append("knn_variance")
    if not sparse and dtype in LOADED_TYPES:
        theirs.append("load_genes")
    if "direction" in settings.also:
        ours.append("add_rank_sums")
    without_interval = copy.copy(scorer)
    without_interval.settings = replace(settings, ci=None)
    with compiled_meanwhile([calls[name] for name in theirs]) as wait_for:
        for name in ours:
            calls[name].kernel.compile(calls[name].signature)
        wait_for(calls["count_matches"])
        genes = _likely_genes(len(labels[0].codes), sparse)
        without_interval.score(genes, ["gene"] * len(genes))


def _likely_genes(n_samples: int, sparse: bool) -> np.ndarray:
    """Counts for a sparse matrix; otherwise a gene without ties, and one with a few."""
    ranks = np.random.default_rng(0).permutation(n_samples).astype(np.float64)
    return np.array([ranks % 3] if sparse else [ranks, np.maximum(ranks, n_samples // 50)])
