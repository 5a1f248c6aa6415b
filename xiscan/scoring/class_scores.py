"""One block's numbers for each class against the rest, or against a reference class."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xiscan.columns import NO_CODE, Scores, Status
from xiscan.design import Comparison
from xiscan.kernels.fused import ClassMeasures, ClassSteps, Measures
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.extent import EXTENT, measure_extent
from xiscan.kernels.measures.neighbours import KNN_VARIANCE
from xiscan.kernels.measures.placements import PLACEMENT, REST, place_classes
from xiscan.kernels.measures.pooled_ranks import LINKS, RANK_SUM
from xiscan.kernels.measures.totals import TOTALS
from xiscan.kernels.sorting.regroup import keep_two_classes
from xiscan.kernels.sorting.sort import Sorted, Tile
from xiscan.scoring.formulas import coefficient
from xiscan.scoring.formulas.pattern import pattern_of
from xiscan.scoring.fusing import Fusing
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import Sorter
from xiscan.scoring.status import status_of
from xiscan.scoring.tiles import Source

# The arrays that have one entry for each gene. The others are genes × classes.
ABOUT_VALUES = ("smallest", "largest", "is_whole", "n_values", "n_zeros")


class ClassScores:
    """Measures each class of a comparison in turn. An instance serves one block.

    The classes of a paired comparison are only described: `paired.py` tests them.
    """

    cost = 2  # of a gene, as a multiple of measuring all classes at once

    @staticmethod
    def cells_per_gene(comparison: Comparison, stratum_sizes: np.ndarray) -> int:
        """Against the rest, all the classes' two-class scans are in memory together. Against a
        reference they take turns."""
        if comparison.reference is not None:
            return stratum_sizes.size + 8
        return stratum_sizes.shape[1] * (2 * len(stratum_sizes) + 8)

    def __init__(self, comparison: Comparison, codes: np.ndarray, context: Context) -> None:
        self._codes, self._context = codes, context
        self._contrasts = None if comparison.paired else Contrasts(context, comparison.reference)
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
        return [*names, "count_against_rest"] if self._reference == REST else names

    @property
    def can_fuse(self) -> bool:
        test = named_test(self._context.settings.test)
        is_against_rest = self._contrasts is not None and self._reference == REST
        needs_entries = test.needs_class_counts and not test.takes_rank_sums
        return is_against_rest and not needs_entries and self._fusing.is_possible

    def add_fused(self, genes: slice, tile: Tile, source: Source, sorter: Sorter) -> None:
        """Sort the tile and `add` it, to the same numbers but faster."""
        assert self._contrasts is not None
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


class Contrasts:
    """An instance serves one block and one label: it is given tiles, then asked for numbers."""

    def __init__(self, context: Context, reference: int | None) -> None:
        self._context, self._reference = context, reference
        sizes = context.stratum_sizes
        self._shape = n_genes, n_classes = context.n_genes, sizes.shape[1]
        self._strata: dict[int, np.ndarray] = {}  # those that have the class or the reference
        self._against_reference: dict[int, _Cases] = {}
        if reference is None:
            seeds = np.repeat(context.seeds, n_classes)
            self._against_rest = _Cases(
                replace(context, n_genes=n_genes * n_classes, seeds=seeds, against_rest=True)
            )
            return
        for j in set(range(n_classes)) - {reference}:
            self._strata[j] = np.flatnonzero(sizes[:, j] + sizes[:, reference])
            own = np.ascontiguousarray(sizes[self._strata[j]][:, [j, reference]])
            runs = context.runs.of_two(j, reference)
            self._against_reference[j] = _Cases(replace(context, stratum_sizes=own, runs=runs))

    def add(self, genes: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        n_classes = self._shape[1]
        if self._reference is None:
            cases = slice(genes.start * n_classes, genes.stop * n_classes)
            self._against_rest.add(cases, as_given, ties_broken)
            return
        forms = [groups for groups in (as_given, ties_broken) if groups is not None]
        entries = [_entries_by_class(groups) for groups in forms]
        first_segments = np.arange(0, len(as_given.n_tied), len(self._context.stratum_sizes))
        for j, contrast in self._against_reference.items():
            segments = (first_segments[:, None] + self._strata[j]).ravel()
            classes, pairs = np.array([j, self._reference]), []
            for form, (groups, by_class) in enumerate(zip(forms, entries, strict=True)):
                own, other = by_class[j], by_class[self._reference]
                room = len(segments), 2, len(own) + len(other)
                pairs.append(self._context.buffers.groups(f"two classes {form}", *room))
                keep_two_classes(groups, segments, classes, own, other, pairs[-1])
            contrast.add(genes, pairs[0], None if ties_broken is None else pairs[1])

    def add_counted(
        self, genes: slice, groups: Groups, totals: np.ndarray, rank_sums: np.ndarray
    ) -> None:
        """Against the rest, from each case's TOTALS and RANK_SUM. `groups` needs no entries."""
        cases = slice(genes.start * self._shape[1], genes.stop * self._shape[1])
        self._against_rest.describe(cases, totals, totals)
        self._against_rest.test.add_with_rank_sums(cases, groups, totals, rank_sums)

    def finish(self) -> dict[str, np.ndarray]:
        """Arrays of genes × classes. The reference's own column is `single_class` and empty."""
        if self._reference is None:
            numbers = self._against_rest.finish()
            return {name: values.reshape(self._shape) for name, values in numbers.items()}
        numbers = {
            "status": np.full(self._shape, Status.single_class, np.int8),
            "xi": np.full(self._shape, np.nan),
            "log_p": np.full(self._shape, np.nan),
            "p_method": np.full(self._shape, NO_CODE, np.int8),
        }
        for j, contrast in self._against_reference.items():
            for name, values in contrast.finish().items():
                numbers[name][:, j] = values
        return numbers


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

    def finish(self) -> dict[str, np.ndarray]:
        tested = self._status == Status.ok
        return {
            "status": self._status,
            "xi": np.where(tested, self._xi, np.nan),
            "log_p": np.where(tested, self.test.log_p, np.nan),
            "p_method": np.where(tested, self.test.method, NO_CODE).astype(np.int8),
        }


def _entries_by_class(groups: Groups) -> list[np.ndarray]:
    n_classes = groups.class_sizes.shape[1]
    classes = groups.entry_class[: groups.first_entry[groups.first_group[-1]]]
    order = np.argsort(classes.astype(np.min_scalar_type(n_classes)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(classes, minlength=n_classes))[:-1])
