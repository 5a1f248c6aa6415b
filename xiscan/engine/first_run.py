"""Make the kernels ready before threads need them; on an empty cache, in two processes at once."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from xiscan.engine.resources import MIB
from xiscan.kernels.compiler.calls import compiled_meanwhile
from xiscan.kernels.measures.neighbours import room_to_slide
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.kernel_calls import example_calls
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.tiles import TRANSPOSED_TYPES

SECOND_PROCESS_BYTES = 260 * MIB


def kernels_are_loaded() -> bool:
    return bool(getattr(sort_genes, "signatures", None))


def warm_up(scorer: Scorer, dtype: np.dtype, sparse: bool, threads: int, spare_bytes: int) -> None:
    """`spare_bytes` is memory that nothing else will use until this returns."""
    if threads > 1 and spare_bytes >= SECOND_PROCESS_BYTES:
        _compile_in_two_processes(scorer, dtype, sparse)
    scorer.warm_up(dtype, sparse)


def _compile_in_two_processes(scorer: Scorer, dtype: np.dtype, sparse: bool) -> None:
    """The p-values' kernels are only found by scoring a gene. So the other process begins with
    kernels that scoring needs, and goes on to those that it can do without."""
    settings, labels = scorer.settings, scorer.design.labels
    calls = example_calls(room_to_slide(len(labels[0].classes)) is not None, dtype)
    if calls["sort_genes"].is_compiled():
        return
    theirs, ours = ["sort_genes", "count_matches"], ["tabulate", "sort_and_count"]
    if settings.ci == "knn":
        theirs.append("knn_variance")
    if not sparse and dtype in TRANSPOSED_TYPES:
        theirs.append("transpose")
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
