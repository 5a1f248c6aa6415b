"""A scan's main kernels, each with empty arguments of the types that it is always given."""

from __future__ import annotations

from functools import cache

import numpy as np

from xiscan.kernels.compiler.calls import Call
from xiscan.kernels.fused import Measures, SampleCodes, Steps, sort_and_count
from xiscan.kernels.measures.bins import Bins, count_in_bins
from xiscan.kernels.measures.matches import count_matches
from xiscan.kernels.measures.neighbours import KNN_VARIANCE, knn_variance
from xiscan.kernels.measures.pooled_ranks import LINKS, RANK_SUM, sum_pooled_ranks
from xiscan.kernels.measures.rank_scores import RankStatistic, rank_score_shape
from xiscan.kernels.measures.rank_sums import add_rank_sums
from xiscan.kernels.measures.totals import TOTALS
from xiscan.kernels.nulls.choice import TO_LIST, choose_nulls
from xiscan.kernels.nulls.crowding import add_crowding
from xiscan.kernels.nulls.enumeration import list_pooled_tails, list_tails
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.nulls.null_shape import matches_shape
from xiscan.kernels.nulls.rank_sum_tails import rank_sum_tails
from xiscan.kernels.nulls.saddlepoint_tail import SHAPE, fit_tails
from xiscan.kernels.sorting.sort import Tile, sort_genes
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.kernels.sorting.transpose import load_genes
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.significance.nulls import MATCHES
from xiscan.scoring.sorter import NO_CODES
from xiscan.scoring.tiles import no_source


def example_calls(slides: bool, dtype: np.dtype | type = np.float64) -> dict[str, Call]:
    """By the kernel's name. `slides` is for many classes, and `dtype` is that of the matrix."""
    offsets, indices = np.zeros(1, np.int64), np.empty(0, np.uint32)
    tile, table = Tile(offsets, np.empty(0), indices), np.empty((0, 0))
    genes, groups = Buffers().sorted("", offsets, 0), Buffers().groups("", 0, 0, 0)
    samples = SampleCodes(np.empty(0, np.uint8), indices, NO_CODES, groups.class_sizes)
    out = Measures(np.empty(0, TOTALS), table, np.empty(0, KNN_VARIANCE), table)
    neighbours = (0, offsets if slides else None)
    source = no_source(dtype)
    calls = [
        Call(load_genes, (source, 0, 0, tile.values)),
        Call(sort_genes, (tile, samples.used, samples.classes, genes)),
        Call(tabulate, (genes, NO_CODES, samples.class_sizes, groups)),
        Call(count_matches, (groups, out.totals, out.excess)),
        Call(knn_variance, (groups, *neighbours, out.knn_variance)),
        Call(add_rank_sums, (groups, out.rank_sums)),
        Call(
            sort_and_count,
            (Steps(0, 0, 0, 0, 0, 0), 0, tile, source, samples, neighbours, genes, groups, out),
        ),
    ]
    return {call.kernel.__name__: call for call in calls}


def null_calls() -> dict[str, Call]:
    """Those of the null distributions that take longest to compile."""
    groups, statistic = Buffers().groups("", 0, 0, 0), RankStatistic(np.ones(1), False)
    sizes, whole = np.empty((0, 0, 0, 0), np.int64), np.empty(0, np.int64)
    margins = Margins(groups.first_group, groups.size, sizes, groups.class_sizes)
    floats, table, shapes = np.empty(0), np.empty((0, 0)), np.empty(0, SHAPE)
    choices, to_list, sums = np.empty(0, np.int8), np.empty(0, TO_LIST), np.empty((0, 0), RANK_SUM)
    bins = Bins(groups.class_sizes, np.empty((0, 0), np.uint32), table)
    calls = [
        Call(matches_shape, (margins, np.empty(0, bool), shapes, floats)),
        Call(rank_score_shape, (groups, margins, statistic, shapes, shapes)),
        Call(count_in_bins, (groups, whole, 0, bins)),
        Call(fit_tails, (shapes, floats)),
        Call(choose_nulls, (margins, floats, MATCHES, floats, floats, floats, choices, to_list)),
        Call(sum_pooled_ranks, (groups, False, sums, np.empty(0, LINKS))),
        Call(rank_sum_tails, (sums.ravel(), floats, floats)),
        Call(list_pooled_tails, (margins, floats, to_list, table, floats, floats, floats)),
        Call(list_tails, (margins, statistic, to_list, shapes, floats, floats)),
        Call(add_crowding, (margins, statistic, shapes, whole, floats, floats)),
    ]
    return {call.kernel.__name__: call for call in calls}


@cache
def fused_steps(
    with_knn: bool, slides: bool, with_rank_sums: bool, dtype: np.dtype | None
) -> Steps | None:
    """None if this Numba does not tell where its code is. The kernels are then called in turn.

    `dtype` is that of the values that are still to be loaded, if there are any.
    """
    calls = example_calls(slides, np.float64 if dtype is None else dtype)
    wanted = {
        "knn_variance": with_knn,
        "add_rank_sums": with_rank_sums,
        "load_genes": dtype is not None,
    }
    try:
        return Steps(
            *(calls[name].address() if wanted.get(name, True) else 0 for name in Steps._fields)
        )
    except Exception:
        return None
