"""Several rows of the labels for one sample: one for each lane, visit or treatment."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels import gdc
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.matching import Join
from xiscan.phrases import as_option, counted, quoted

_FEW_VALUES = 12  # of a column that may tell a sample's rows apart


def merged_codes(
    factor: Factor, join: Join, kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's value among its kept rows, and whether they disagree. A gap agrees with all."""
    if join.firsts is None:
        return factor.take(join.rows).codes, np.zeros(len(join.rows), bool)
    rows = np.flatnonzero((factor.codes != MISSING) & (True if kept is None else kept))
    # One more place at the end, for the samples without a row.
    highest = np.full(len(factor) + 1, MISSING)
    np.maximum.at(highest, join.firsts[rows], factor.codes[rows])
    lowest = highest.copy()
    np.minimum.at(lowest, join.firsts[rows], factor.codes[rows])
    return highest[join.rows], (highest != lowest)[join.rows]


class JoinedLabels:
    """The columns of a label table in the matrix's order.

    Only the `kept` rows count, and only those of the `judged` samples must agree.
    """

    def __init__(self, table: LabelTable, join: Join, kept: np.ndarray, judged: np.ndarray) -> None:
        self._table, self._join, self._kept, self._judged = table, join, kept, judged
        self._rows = join.rows
        if join.firsts is not None:
            first_kept = np.append(np.arange(len(table)), MISSING)
            groups, at = np.unique(join.firsts[kept], return_index=True)
            first_kept[groups] = np.flatnonzero(kept)[at]
            self._rows = first_kept[join.rows]

    def first_value(self, factor: Factor) -> Factor:
        """For a column of --keep, in which a sample's rows may well differ."""
        return factor.take(self._rows)

    def column(self, name: str, factor: Factor) -> Factor:
        codes, disagree = merged_codes(factor, self._join, self._kept)
        if (disagree & self._judged).any():
            raise self._disagreement(name, factor, disagree & self._judged)
        is_left_out = ~np.append(self._kept, True)[self._rows]
        return replace(factor, codes=np.where(is_left_out, factor.take(self._rows).codes, codes))

    def _disagreement(self, name: str, factor: Factor, samples: np.ndarray) -> XiscanError:
        join, ids = self._join, self._join.theirs.cells
        same_id = join.firsts == join.rows[samples.argmax()]
        rows = np.flatnonzero(same_id & self._kept & (factor.codes != MISSING))
        one, other = rows[0], rows[(factor.codes[rows] != factor.codes[rows[0]]).argmax()]
        values = " and ".join(quoted(factor.levels[factor.codes[row]]) for row in (one, other))
        if ids[one] == ids[other]:
            cause = f"the rows of {quoted(ids[one])}"
            remedy = "Correct or remove one of them."
        else:
            both = f"{quoted(ids[one])} and {quoted(ids[other])}"
            cause = f"{both} are one sample under this --match, but"
            remedy = "Use a finer --match, or remove one row."
        if name in self._table.wanted and (rule := self._rule_that_settles(name, factor)):
            remedy += f" Or choose among each sample's rows, as with {as_option('--keep', rule)}."
        return XiscanError(
            f"{self._table.name}: {cause} differ in {name!r} ({values}). "
            f"This concerns {counted(int(samples.sum()), 'sample')}. {remedy}"
        )

    def _rule_that_settles(self, name: str, factor: Factor) -> str | None:
        """The rule for --keep that leaves the most samples, in two classes or more."""
        best, most = None, int((self._join.rows != MISSING).sum()) // 2
        names = [n for n in self._table.names if n and "=" not in n and n not in self._table.wanted]
        for other in sorted(names[:500], key=lambda n: not gdc.marks_primary_diagnosis(n)):
            with suppress(XiscanError):
                column = self._table.column(other).cleaned()
                for code, value in enumerate(column.levels[:_FEW_VALUES]):
                    kept = self._kept & (column.codes == code)
                    codes, disagree = merged_codes(factor, self._join, kept)
                    left = codes[(codes != MISSING) & self._judged]
                    settles = not (disagree & self._judged).any()
                    if settles and len(left) > most and left.min() < left.max():
                        best, most = f"{other}={value}", len(left)
            if best and gdc.marks_primary_diagnosis(other):
                break
        return best
