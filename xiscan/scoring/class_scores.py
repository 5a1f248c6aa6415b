"""One block's numbers for each class against the rest, or against a reference class."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import gammaln

from xiscan.columns import NO_CODE, Pattern, PMethod, Scores, Status
from xiscan.design import Comparison
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.fused import ClassMeasures, ClassSteps, Measures
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.matches import TOTALS
from xiscan.kernels.measures.placements import (
    EXTENT,
    PLACEMENT,
    REST,
    measure_extent,
    place_classes,
)
from xiscan.kernels.measures.rank_sums import LINKS, RANK_SUM
from xiscan.kernels.measures.reference import (
    Located,
    Pairs,
    locate_classes,
    sum_against_reference,
    tabulate_pairs,
)
from xiscan.kernels.measures.variance import KNN_VARIANCE
from xiscan.kernels.nulls.policy import LOG_COUNTABLE_STUDY, POOLED, SMALL_CLASS
from xiscan.kernels.sorting.sort import Sorted, Tile
from xiscan.scoring.formulas import coefficient
from xiscan.scoring.kernel_calls import Fusing
from xiscan.scoring.label_scores import status_of
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.significance.nulls import pooled_log_p
from xiscan.scoring.tiles import Sorter, Source

# The arrays that have one entry for each gene. The others are genes × classes.
ABOUT_VALUES = ("smallest", "largest", "is_whole", "n_values", "n_zeros")
# Two samples can be placed among so many groups in more ways than are ever enumerated.
_MANY_GROUPS = math.ceil(math.sqrt(2 * POOLED.max_promising_tables))
# The groups in one call's tables of pairs, and the memory of a case and a segment in such groups.
_TILE_GROUPS, _CASE_GROUPS, _SEGMENT_GROUPS = 1_000_000, 40, 8


class ClassScores:
    """Measures each class of a comparison in turn. An instance serves one block.

    The classes of a paired comparison are only described: `paired.py` tests them.
    """

    cost = 2  # of a gene, as a multiple of measuring all classes at once

    @staticmethod
    def cells_per_gene(comparison: Comparison, stratum_sizes: np.ndarray) -> int:
        """Against the rest, all the classes' two-class scans are in memory together. Against a
        reference, only their results are."""
        if comparison.reference is not None:
            return stratum_sizes.size + 2 * stratum_sizes.shape[1]
        return stratum_sizes.shape[1] * (2 * len(stratum_sizes) + 8)

    def __init__(self, comparison: Comparison, codes: np.ndarray, context: Context) -> None:
        self._codes, self._context = codes, context
        self._contrasts = None if comparison.paired else contrasts_in(context, comparison.reference)
        self._reference = REST if comparison.reference is None else comparison.reference
        self._placed = np.empty((context.n_genes, context.stratum_sizes.shape[1]), PLACEMENT)
        self._extent = np.empty(context.n_genes, EXTENT)
        of_test = ["sum_pooled_ranks"] if named_test(context.settings.test).takes_rank_sums else []
        self._fusing = Fusing(context, (*ClassSteps._fields[:-1], *of_test))

    def likely_kernels(self, has_rare_genes: bool, is_alone: bool, in_strata: bool) -> list[str]:
        """Return names from `kernel_calls`."""
        test = named_test(self._context.settings.test)(replace(self._context, against_rest=True))
        names = [*test.likely_kernels(has_rare_genes), "tabulate", "count_matches"]
        names += ["place_classes", "measure_extent"]
        if self._reference == REST:
            return [*names, "count_against_rest"]
        names += ["locate_classes", "tabulate_pairs"]
        return [*names, "sum_against_reference"] if test.takes_rank_sums else names

    @property
    def can_fuse(self) -> bool:
        test = named_test(self._context.settings.test)
        is_against_rest = self._contrasts is not None and self._reference == REST
        needs_entries = test.needs_class_counts and not test.takes_rank_sums
        return is_against_rest and not needs_entries and self._fusing.is_possible

    def add_fused(self, genes: slice, tile: Tile, source: Source, sorter: Sorter) -> None:
        """Sort the tile and `add` it, to the same numbers but faster."""
        assert isinstance(self._contrasts, AgainstRest)
        placed = self._placed[genes]
        excess, totals = np.zeros(placed.shape), np.zeros(placed.size, TOTALS)
        out = Measures(np.zeros(len(placed), TOTALS), excess, np.empty(0, KNN_VARIANCE), excess[:0])
        sums = np.zeros(placed.shape, RANK_SUM)
        of_classes = ClassMeasures(placed, self._extent[genes], totals, sums, np.empty(0, LINKS))
        groups = self._fusing.measure(tile, source, sorter, out, of_classes)
        self._contrasts.add_counted(genes, groups, totals, sums.reshape(-1, 1))

    def add(self, genes: slice, as_given: Sorted, ties_broken: Sorted | None) -> None:
        tabulate = self._context.tabulate
        groups = tabulate("marker groups", as_given, self._codes)
        place_classes(groups, self._reference, self._placed[genes])
        measure_extent(groups, self._extent[genes])
        if self._contrasts is not None:
            broken = (
                None if ties_broken is None else tabulate("broken groups", ties_broken, self._codes)
            )
            self._contrasts.add(genes, groups, broken)

    def finish(self, detected: np.ndarray | None) -> Scores:
        """`detected` says which genes pass --min-detected, if that was given."""
        described = {name: self._placed[name] for name in PLACEMENT.names or ()}
        described |= {name: self._extent[name] for name in ABOUT_VALUES}
        described["filtered"] = np.zeros(len(self._placed), bool) if detected is None else ~detected
        if self._contrasts is None:
            return described
        return with_tests(described, self._contrasts.finish())


def with_tests(described: Scores, tested: Scores) -> Scores:
    """Join the classes' tests to their description, and empty what could not be tested."""
    scores = described | tested
    scores["pattern"] = pattern_of(scores["auc"], scores.pop("spread"), scores["xi"])
    scores["status"][scores.pop("filtered")] = Status.filtered
    untested = np.nonzero(scores["status"] != Status.ok)
    for name in ("xi", "log_p", "auc", "score", "pattern", "p_method"):
        scores[name][untested] = np.nan if scores[name].dtype.kind == "f" else NO_CODE
    return scores


def contrasts_in(context: Context, reference: int | None) -> AgainstRest | AgainstReference:
    return AgainstRest(context) if reference is None else AgainstReference(context, reference)


class AgainstRest:
    """Tests each class against the rest. It is given a block's tiles, then asked for numbers."""

    def __init__(self, context: Context) -> None:
        self._shape = n_genes, n_classes = context.n_genes, context.stratum_sizes.shape[1]
        seeds = np.repeat(context.seeds, n_classes)
        self._cases = _Cases(
            replace(context, n_genes=n_genes * n_classes, seeds=seeds, against_rest=True)
        )

    def add(self, genes: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        self._cases.add(self._cases_of(genes), as_given, ties_broken)

    def add_counted(
        self, genes: slice, groups: Groups, totals: np.ndarray, rank_sums: np.ndarray
    ) -> None:
        """As `add`, from each case's TOTALS and RANK_SUM. `groups` needs no entries."""
        self._cases.describe(self._cases_of(genes), totals, totals)
        self._cases.test.add_with_rank_sums(self._cases_of(genes), groups, totals, rank_sums)

    def finish(self) -> Scores:
        """Return arrays of genes × classes."""
        return {name: values.reshape(self._shape) for name, values in self._cases.finish().items()}

    def _cases_of(self, genes: slice) -> slice:
        return slice(genes.start * self._shape[1], genes.stop * self._shape[1])


class AgainstReference:
    """Tests each class against one of them, in the same way as AgainstRest."""

    def __init__(self, context: Context, reference: int) -> None:
        self._context, self._reference = context, reference
        self._shape = context.n_genes, context.stratum_sizes.shape[1]
        self._alike = _alike_classes(context.stratum_sizes, reference)
        self._numbers: Scores = {
            "status": np.full(self._shape, Status.single_class, np.int8),
            "xi": np.full(self._shape, np.nan),
            "log_p": np.full(self._shape, np.nan),
            "p_method": np.full(self._shape, NO_CODE, np.int8),
        }

    def add(self, genes: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        forms = [self._locate("as given", as_given)]
        is_left = np.ones((genes.stop - genes.start, self._shape[1]), bool)
        if ties_broken is not None:
            forms.append(self._locate("ties broken", ties_broken))
        elif named_test(self._context.settings.test).takes_rank_sums:
            is_left = ~self._add_rank_sums(genes, forms[0])
        for strata, classes in self._alike:
            # Class by class, since the kernels keep what they know of the last case's class sizes.
            columns, rows = np.nonzero(is_left[:, classes].T)
            if len(rows):
                n_strata = len(self._context.stratum_sizes)
                pairs = Pairs(rows.copy(), classes[columns], strata, n_strata, self._reference)
                self._add_tables(genes.start, pairs, forms)

    def finish(self) -> Scores:
        """Return arrays of genes × classes. The reference's own column is `single_class`."""
        return self._numbers

    def _locate(self, name: str, groups: Groups) -> Located:
        (n_segments, n_classes), buffers = groups.class_sizes.shape, self._context.buffers
        capacity = int(groups.first_entry[groups.first_group[-1]]) + 2 * LANES
        lists = buffers.array(f"{name} located", 3 * capacity, np.uint32).reshape(3, -1)
        ends = buffers.array(f"{name} ends", 2 * n_segments * n_classes, np.uint32)
        starts, stops = ends.reshape(2, n_segments, n_classes)
        first, n_tied = np.empty(n_segments + 1, np.int64), np.empty(n_segments, np.int64)
        located = Located(groups.class_sizes, first, n_tied, lists[0], starts, stops, *lists[1:])
        locate_classes(groups, self._reference, located)
        return located

    def _add_rank_sums(self, genes: slice, located: Located) -> np.ndarray:
        """Test the cases that need no table, and return their mask."""
        wanted = self._keep_their_fitted_tails(located)
        if wanted.any():
            totals, sums = np.zeros(wanted.shape, TOTALS), np.zeros(wanted.shape, RANK_SUM)
            sum_against_reference(located, self._reference, wanted, totals, sums)
            with np.errstate(divide="ignore", invalid="ignore"):
                found = {"status": status_of(totals.ravel()), "xi": coefficient.xi(totals)}
            found["log_p"] = pooled_log_p(sums.reshape(-1, 1), np.empty(0, LINKS))
            for name, values in found.items():
                np.copyto(self._numbers[name][genes], values.reshape(wanted.shape), where=wanted)
            self._numbers["p_method"][genes][wanted] = PMethod.saddlepoint
        return wanted

    def _keep_their_fitted_tails(self, located: Located) -> np.ndarray:
        """Return the mask of the cases whose rank sums surely get no exact or bounded p-value.

        They have too many tables to enumerate, too many labellings to count, and either ties or no
        small class.
        """
        sizes = located.class_sizes.reshape(-1, *self._context.stratum_sizes.shape)
        is_varied = np.diff(located.first) >= _MANY_GROUPS
        wanted: Any = (is_varied.reshape(*sizes.shape[:2], 1) & (sizes >= 2)).any(axis=1)
        wanted[:, self._reference] = False
        if wanted.any():
            is_tied = located.n_tied.reshape(len(sizes), -1).any(axis=1, keepdims=True)
            if (sizes == sizes[0]).all():
                sizes = sizes[:1]
            others = sizes[:, :, [self._reference]]
            log_ways = gammaln(sizes + others + 1) - gammaln(sizes + 1) - gammaln(others + 1)
            wanted &= log_ways.sum(axis=1) > LOG_COUNTABLE_STUDY + 1
            wanted &= is_tied | (np.minimum(sizes, others).sum(axis=1) > SMALL_CLASS)
        return wanted

    def _add_tables(self, first_gene: int, pairs: Pairs, forms: list[Located]) -> None:
        """Test these cases as so many genes of two classes, a tile's worth at a time."""
        context, n_strata = self._context, len(pairs.strata)
        sizes = context.stratum_sizes[pairs.strata]
        # The class with the largest stratum stands for them all.
        together = sizes[:, pairs.classes] + sizes[:, [pairs.reference]]
        largest = pairs.classes[together.max(axis=0).argmax()]
        sizes = np.ascontiguousarray(sizes[:, [largest, pairs.reference]])
        n_groups = forms[-1].stop - forms[-1].start + np.diff(forms[-1].first)[:, None]  # at most
        n_groups = n_groups.reshape(-1, *context.stratum_sizes.shape).sum(axis=1)
        n_groups = n_groups[pairs.genes, pairs.classes]
        tiles = np.cumsum(n_groups + _CASE_GROUPS + _SEGMENT_GROUPS * n_strata) // _TILE_GROUPS
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(tiles)) + 1, len(tiles)]):
            own = pairs._replace(genes=pairs.genes[start:stop], classes=pairs.classes[start:stop])
            n_cases, genes = len(own.genes), first_gene + own.genes
            groups = context.buffers.groups(
                "pairs", n_cases * n_strata, 2, n_groups[start:stop].sum()
            )
            totals = np.zeros((len(forms), n_cases), TOTALS)
            for located, of_form in zip(forms, totals, strict=True):  # the last table is tested
                tabulate_pairs(located, own, groups, of_form)
            seeds = context.seeds[genes] if len(context.seeds) else context.seeds
            named = own.classes, own.reference
            cases = _Cases(
                replace(context, n_genes=n_cases, stratum_sizes=sizes, seeds=seeds, pairs=named)
            )
            cases.describe(slice(None), totals[0], totals[-1])
            cases.test.add(slice(0, n_cases), groups._replace(value=groups.value[:0]), totals[-1])
            places = genes * self._shape[1] + own.classes
            for name, values in cases.finish().items():
                if name not in self._numbers:
                    self._numbers[name] = np.zeros(self._shape, values.dtype)
                self._numbers[name].put(places, values)


def _alike_classes(sizes: np.ndarray, reference: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the strata and the classes, smallest first, of each set that can be tested together.

    Beside the reference, such classes have samples in the same strata. Their largest strata lie
    between the same two powers of two, which is all that a test may adapt to.
    """
    together = sizes + sizes[:, [reference]]
    keys = np.vstack([together > 0, np.frexp(together.max(axis=0))[1]]).T.astype(np.uint8, "C")
    kinds = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.lexsort([sizes.sum(axis=0), kinds])
    order = order[order != reference]
    alike = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if len(order) else []
    return [(np.flatnonzero(together[:, classes[0]]), classes) for classes in alike]


class _Cases:
    """ξ′ and its test for the cases of one Context."""

    def __init__(self, context: Context) -> None:
        self._context, self.test = context, named_test(context.settings.test)(context)
        self._status, self._xi = np.empty(context.n_genes, np.int8), np.empty(context.n_genes)

    def add(self, cases: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        groups, totals = as_given, (of_given := self._context.totals(as_given))
        if ties_broken is not None:
            groups, totals = ties_broken, self._context.totals(ties_broken)
        self.describe(cases, of_given, totals)
        self.test.add(cases, groups, totals)

    def describe(self, cases: slice, as_given: np.ndarray, totals: np.ndarray) -> None:
        """From the TOTALS before and after any breaking of ties."""
        self._status[cases] = status_of(as_given)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._xi[cases] = coefficient.xi(totals)

    def finish(self) -> Scores:
        """Return an entry for each case. `with_tests` empties those that could not be tested."""
        return {"status": self._status, "xi": self._xi, **self.test.columns_found()}


_ROUNDING = 1e-9  # a class on a boundary gets the same word whatever the order of the sums


def pattern_of(auc: np.ndarray, spread: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Codes of Pattern. `spread` is that of kernels.measures.placements.

    Against the others' own samples, a class reaches further above their median by
    (spread/2 + shift)/2, and further below it by (spread/2 − shift)/2. The two signs give the word.
    """
    shift = 2 * auc - 1
    level, width = np.abs(shift), np.abs(spread)
    pattern = np.where(
        2 * level + _ROUNDING >= width,
        np.where(shift > 0, np.int8(Pattern.up), np.int8(Pattern.down)),
        np.where(spread > 0, np.int8(Pattern.ends), np.int8(Pattern.middle)),
    )
    # A class that has one band of values to itself has ξ′ = 1 and level + width of a half or more.
    pattern[level + width < np.maximum(xi / 2 - _ROUNDING, _ROUNDING)] = Pattern.mixed
    return pattern
