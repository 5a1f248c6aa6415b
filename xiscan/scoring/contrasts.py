"""Each class against the rest, or against a reference class, as so many two-class scans."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xiscan.columns import NO_CODE, Status
from xiscan.kernels.groups import Groups
from xiscan.kernels.sorting.sort import Sorted
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.label_scores import LabelScores
from xiscan.scoring.significance.base import Context

_SIDES = np.arange(2, dtype=np.int32)  # the class is 0, and what it is compared with is 1


class Contrasts:
    """An instance serves one block and one label: it is given tiles, then asked for numbers."""

    def __init__(self, context: Context, reference: int | None) -> None:
        n_classes = context.stratum_sizes.shape[1]
        self._shape = (context.n_genes, n_classes)
        self._contrasts = {
            j: _Contrast(context, j, reference) for j in range(n_classes) if j != reference
        }

    def add(self, genes: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        for contrast in self._contrasts.values():
            contrast.add(genes, as_given, ties_broken)

    def finish(self) -> dict[str, np.ndarray]:
        """Arrays of genes × classes. The reference's own column is `single_class` and empty."""
        numbers: dict[str, np.ndarray] = {
            "status": np.full(self._shape, Status.single_class, np.int8),
            "xi": np.full(self._shape, np.nan),
            "log_p": np.full(self._shape, np.nan),
            "p_method": np.full(self._shape, NO_CODE, np.int8),
        }
        for j, contrast in self._contrasts.items():
            scores = contrast.scores.finish(None)
            for name, values in numbers.items():
                values[:, j] = scores[name]
        return numbers


class _Contrast:
    def __init__(self, context: Context, own: int, reference: int | None) -> None:
        classes = np.arange(context.stratum_sizes.shape[1])
        others = classes != own if reference is None else classes == reference
        self._members = np.column_stack([classes == own, others]).astype(np.int64)
        sizes = context.stratum_sizes @ self._members
        self._has_stratum = sizes.any(axis=1)
        self._sizes = sizes[self._has_stratum]
        plain = replace(context.settings, ci=None, also=())
        self.scores = LabelScores(
            np.resize(_SIDES, self._sizes.sum() + 2),  # tabulate takes its room from their number
            replace(context, settings=plain, stratum_sizes=self._sizes, runs=RunsNull(self._sizes)),
        )

    def add(self, genes: slice, as_given: Groups, ties_broken: Groups | None) -> None:
        broken = None if ties_broken is None else self._collapse(ties_broken)
        self.scores.add(genes, self._collapse(as_given), broken)

    def _collapse(self, groups: Groups) -> Sorted:
        """The two sides' non-zero values in order, then their missing ones, each by its side."""
        n_segments, n_entries = len(groups.n_tied), groups.first_entry[groups.first_group[-1]]
        group, classes = groups.entry_group[:n_entries], groups.entry_class[:n_entries]
        value = groups.value[group]
        counts = groups.entry_count[:n_entries] * self._members.sum(axis=1)[classes] * (value != 0)
        segment = np.searchsorted(groups.first_group, group, "right") - 1
        kept = np.tile(self._has_stratum, n_segments // len(self._has_stratum))
        n_sorted = np.bincount(segment, counts, n_segments).astype(np.int64)[kept]
        present = (groups.class_sizes @ self._members)[kept]
        missing = np.tile(self._sizes, (len(present) // len(self._sizes), 1)) - present
        n_missing = missing.sum(axis=1)

        is_sorted = np.repeat(
            np.tile([True, False], len(present)), np.column_stack([n_sorted, n_missing]).ravel()
        )
        values, sides = np.full(len(is_sorted), np.nan), np.empty(len(is_sorted), np.uint32)
        values[is_sorted] = np.repeat(value, counts)
        sides[is_sorted] = np.repeat(self._members[classes, 1], counts)
        sides[~is_sorted] = np.repeat(np.tile(_SIDES, len(present)), missing.ravel())
        return Sorted(
            np.append(0, np.cumsum(n_sorted + n_missing)), n_sorted, n_missing, values, sides
        )
