"""Each class against the rest, or against a reference class, as so many two-class scans."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xiscan.columns import NO_CODE, Status
from xiscan.kernels.groups import Groups
from xiscan.kernels.sorting.regroup import keep_two_classes
from xiscan.scoring.formulas import coefficient
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.status import status_of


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
