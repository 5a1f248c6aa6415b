"""The main kernels, each with empty arguments of the types that it is always given.

With those a first run can compile them side by side, and `Fusing` can have `sort_and_count` call
them by their addresses, which gives the same numbers faster.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from xiscan.kernels.compiler.jit import Call
from xiscan.kernels.fused import (
    ClassMeasures,
    ClassSteps,
    Measures,
    SampleCodes,
    Steps,
    batch_values,
    sort_and_count,
)
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.bins import Bins, count_in_bins
from xiscan.kernels.measures.in_strata import Strata, StrataMeasures, count_in_strata
from xiscan.kernels.measures.matches import TOTALS, count_against_rest, count_matches
from xiscan.kernels.measures.placements import EXTENT, PLACEMENT, measure_extent, place_classes
from xiscan.kernels.measures.rank_scores import RankStatistic, rank_score_shape
from xiscan.kernels.measures.rank_sums import LINKS, RANK_SUM, add_rank_sums, sum_pooled_ranks
from xiscan.kernels.measures.reference import (
    Located,
    Pairs,
    locate_classes,
    sum_against_reference,
    tabulate_pairs,
)
from xiscan.kernels.measures.variance import KNN_VARIANCE, knn_variance
from xiscan.kernels.nulls.crowding import add_crowding
from xiscan.kernels.nulls.enumeration import enumerate_pooled_tails, enumerate_tails
from xiscan.kernels.nulls.fitted import SHAPE, fit_tails, matches_shape, rank_sum_tails
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.nulls.policy import MATCHES, TO_ENUMERATE, choose_nulls
from xiscan.kernels.nulls.untied import runs_log_cdf
from xiscan.kernels.sorting.sort import Tile, sort_genes
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.kernels.sorting.transpose import load_genes
from xiscan.scoring.significance.base import Context
from xiscan.scoring.tiles import NO_CODES, Buffers, Sorter, Source, no_source


def calls_named(names: Iterable[str], slides: bool, dtype: DTypeLike) -> list[Call]:
    """In an order that suits two processes, which begin at its ends: neighbours share helpers,
    and the quickest are in the middle. `slides` is for many classes, and `dtype` the matrix's."""
    wanted = set(names)
    calls = _sorting_calls(slides, dtype) | _null_calls()
    return [call for name, call in calls.items() if name in wanted]


def _sorting_calls(slides: bool, dtype: DTypeLike) -> dict[str, Call]:
    offsets = np.zeros(1, np.int64)
    indices = np.empty(0, np.uint32)
    whole = np.empty((0, 0), np.int64)
    tile, table, source = Tile(offsets, np.empty(0), indices), np.empty((0, 0)), no_source(dtype)
    genes, groups = Buffers().sorted("", offsets, 0), Buffers().groups("", 0, 0, 0)
    samples = SampleCodes(np.empty(0, np.uint8), indices, NO_CODES, whole)
    out = Measures(np.empty(0, TOTALS), table, np.empty(0, KNN_VARIANCE), table)
    strata = Strata(NO_CODES, indices, np.empty((0, 0), np.int32))
    neighbours, steps = (0, offsets if slides else None), Steps(0, 0, 0, 0, 0, 0)
    bins = Bins(whole, np.empty((0, 0), np.uint32), table)
    cells = np.empty((0, 0), np.uint32)
    located = Located(whole, offsets, offsets, indices, cells, cells, indices, indices)
    of_pairs = np.empty((0, 0), bool), np.empty((0, 0), TOTALS), np.empty((0, 0), RANK_SUM)
    calls = [
        Call(knn_variance, (groups, *neighbours, out.knn_variance)),
        Call(sort_genes, (tile, samples.used, samples.classes, 0, genes)),
        Call(
            count_in_strata,
            (genes, strata, groups, StrataMeasures(out.totals, table, whole, table)),
        ),
        Call(tabulate, (genes, NO_CODES, whole, groups)),
        Call(count_matches, (groups, out.totals, out.excess)),
        Call(place_classes, (groups, 0, np.empty((0, 0), PLACEMENT))),
        Call(count_in_bins, (groups, offsets, 0, bins)),
        Call(sum_pooled_ranks, (groups, False, np.empty((0, 0), RANK_SUM), np.empty(0, LINKS))),
        Call(
            sort_and_count,
            (
                steps,
                0,
                tile,
                *source,
                samples,
                neighbours,
                genes,
                groups,
                out,
                ClassSteps(0, 0, 0, 0),
                None,
            ),
        ),
        Call(sum_against_reference, (located, 0, *of_pairs)),
        Call(locate_classes, (groups, 0, located)),
        Call(tabulate_pairs, (located, Pairs(offsets, offsets, offsets, 0, 0), groups, out.totals)),
        Call(add_rank_sums, (groups, out.rank_sums)),
        Call(count_against_rest, (groups, table, out.totals)),
        Call(measure_extent, (groups, np.empty(0, EXTENT))),
        Call(load_genes, (*source, 0, 0, tile.values)),
        Call(runs_log_cdf, (np.empty((0, 0, 0), np.int64), offsets, 0, table)),
    ]
    return {call.kernel.__name__: call for call in calls}


def _null_calls() -> dict[str, Call]:
    groups, statistic = Buffers().groups("", 0, 0, 0), RankStatistic(np.ones(1), False)
    sizes, whole = np.empty((0, 0, 0, 0), np.int64), np.empty(0, np.int64)
    margins = Margins(groups.first_group, groups.size, sizes, groups.class_sizes)
    floats, table, shapes = np.empty(0), np.empty((0, 0)), np.empty(0, SHAPE)
    choices, to_enumerate = np.empty(0, np.int8), np.empty(0, TO_ENUMERATE)
    choosing = (margins, floats, MATCHES, floats, floats, floats, choices, to_enumerate)
    return {
        "choose_nulls": Call(choose_nulls, choosing),
        "fit_tails": Call(fit_tails, (shapes, floats)),
        "rank_sum_tails": Call(rank_sum_tails, (np.empty(0, RANK_SUM), floats, floats)),
        "matches_shape": Call(matches_shape, (margins, np.empty(0, bool), shapes, floats)),
        "crowding_of_matches": Call(add_crowding, (margins, None, shapes, whole, floats, floats)),
        "crowding_of_ranks": Call(
            add_crowding, (margins, statistic, shapes, whole, floats, floats)
        ),
        "rank_score_shape": Call(rank_score_shape, (groups, margins, statistic, shapes, shapes)),
        "enumeration_of_matches": Call(
            enumerate_tails, (margins, None, to_enumerate, shapes, floats, floats)
        ),
        "enumeration_of_ranks": Call(
            enumerate_tails, (margins, statistic, to_enumerate, shapes, floats, floats)
        ),
        "enumeration_of_sums": Call(
            enumerate_pooled_tails, (margins, floats, to_enumerate, table, floats, floats, floats)
        ),
    }


@cache
def fused_steps(
    names: tuple[str, ...], slides: bool, dtype: np.dtype | None
) -> tuple[Steps, ClassSteps] | None:
    """With those kernels that are always needed, and the ones named. None if this Numba does not
    tell where its code is: the kernels are then called in turn.

    `dtype` is that of the values that are still to be loaded, if there are any.
    """
    calls = _sorting_calls(slides, np.float64 if dtype is None else dtype)
    wanted = {*names, "sort_genes", "tabulate", "count_matches"}
    wanted |= set() if dtype is None else {"load_genes"}
    try:
        found = {name: calls[name].address() if name in wanted else 0 for name in calls}
    except Exception:
        return None
    steps = Steps(*(found[name] for name in Steps._fields))
    return steps, ClassSteps(*(found[name] for name in ClassSteps._fields))


_READERS_OF_VALUES = {"knn_variance", "place_classes"}


class Fusing:
    """For one label, with no strata and with averaged ties."""

    def __init__(
        self,
        context: Context,
        kernels: tuple[str, ...],
        neighbours: tuple[int, np.ndarray | None] = (0, None),
    ) -> None:
        """`kernels` name the steps that are wanted besides sorting and counting matches."""
        self._context, self._kernels, self._neighbours = context, kernels, neighbours
        self._slides = neighbours[1] is not None

    @property
    def suits_design(self) -> bool:
        return self._context.settings.ties == "average" and len(self._context.stratum_sizes) == 1

    @property
    def is_possible(self) -> bool:
        return self.suits_design and fused_steps(self._kernels, self._slides, None) is not None

    def measure(
        self,
        tile: Tile,
        source: Source,
        sorter: Sorter,
        out: Measures,
        of_classes: ClassMeasures | None = None,
    ) -> Groups:
        """Of the table that it returns, only the sizes of classes and groups are whole."""
        buffers, sizes = self._context.buffers, self._context.stratum_sizes
        dtype = source.memory.dtype if len(source.memory) else None
        steps = fused_steps(self._kernels, self._slides, dtype)
        assert steps is not None
        n_genes, n_values = len(out.totals), int(tile.offsets[-1])
        most_values = batch_values(len(sorter.used))
        capacity = min(n_values, max(most_values, len(sorter.used)))
        groups = buffers.groups("groups", n_genes, sizes.shape[1], capacity)
        n_groups = n_values + n_genes + len(groups.size)  # at most, and the spare capacity
        groups = groups._replace(
            size=buffers.array("group sizes", n_groups, np.uint32),
            value=groups.value[: 0 if _READERS_OF_VALUES.isdisjoint(self._kernels) else None],
        )
        sort_and_count(
            steps[0],
            most_values,
            tile,
            *source,
            SampleCodes(sorter.used, sorter.aliases, NO_CODES, sizes),
            self._neighbours,
            buffers.sorted("as given", np.empty_like(tile.offsets), capacity),
            groups,
            out,
            steps[1],
            of_classes,
        )
        return groups
