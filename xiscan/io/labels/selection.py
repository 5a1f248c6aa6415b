"""Choose the samples of a scan, and keep account of every one that is left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels import classes, tcga
from xiscan.io.options import InputOptions
from xiscan.phrases import counted, some


class Selection:
    """Builds a Design from columns that are in the matrix's order."""

    def __init__(
        self, ids: Sequence[str] | None, n_samples: int, options: InputOptions, place: str
    ) -> None:
        self._ids, self._options, self._place = ids, options, place
        self._used = np.ones(n_samples, bool)
        self.dropped: dict[str, list[str]] = {}
        self.warnings: list[str] = []

    def drop(self, unwanted: np.ndarray, reason: str, used: np.ndarray | None = None) -> None:
        """Leave samples out of every label, or only out of the one with this `used` mask."""
        used = self._used if used is None else used
        rows = np.flatnonzero(used & unwanted).tolist()
        if rows:
            names = map(str, rows) if self._ids is None else (self._ids[row] for row in rows)
            self.dropped.setdefault(reason, []).extend(names)
            used[rows] = False

    def design(self, names: Sequence[str], columns: Mapping[str, Factor]) -> Design:
        options = self._options
        if options.fold_case:
            columns = {name: classes.fold_case(factor) for name, factor in columns.items()}
        self._keep(columns)
        if options.strata is not None:
            self.drop(columns[options.strata].codes == MISSING, f"no value in {options.strata}")
        flags = {
            "--tumours-only": options.tumours_only,
            "--one-per-patient": options.one_per_patient,
        }
        barcodes = tcga.barcodes_of(self._ids, next((f for f in flags if flags[f]), None))
        if barcodes and options.tumours_only:
            self.drop(tcga.normals(barcodes), "not a tumour (--tumours-only)")

        parts = {name: columns[name] for name in names}
        factors = dict(parts)
        combined = options.combine and len(names) > 1
        if combined:
            factors = {classes.CROSS.join(names): classes.cross(list(parts.values()))}
        unwanted = self._unwanted_classes({**parts, **factors})
        labels = []
        for name, factor in factors.items():
            sources = parts if combined else {name: factor}
            used = self._used.copy()
            suffix = f" in {name}" if len(factors) > 1 else ""
            self.drop(factor.codes == MISSING, f"no value in {name}", used)
            for source in dict.fromkeys([*sources, name]):
                for value, rows in unwanted[source].items():
                    self.drop(rows, f"class {value}{suffix} (--drop-class)", used)
            if barcodes and self._ids and options.one_per_patient:
                repeats = tcga.repeats(barcodes, self._ids, used)
                self.drop(repeats, f"another sample of a patient{suffix} (--one-per-patient)", used)
            for source, part in sources.items():
                self._check(source, part, used)
            labels.append(self._label(name, factor, used, suffix))
            if barcodes:
                by_patient = options.match == "tcga-patient"
                self.warnings += tcga.design_warnings(barcodes, labels[-1], by_patient)
        strata = None
        if options.strata is not None:
            strata = classes.as_label(options.strata, columns[options.strata], self._used)
            self._check(options.strata, columns[options.strata], self._used, is_label=False)
        return Design(tuple(labels), self._ids, strata)

    def _keep(self, columns: Mapping[str, Factor]) -> None:
        for name, values in self._options.kept_values.items():
            found = classes.has_value(columns[name], values, self._options.fold_case)
            for value in values:
                if value not in found:
                    raise classes.no_such_value("--keep", value, {name: columns[name]})
            kept = np.logical_or.reduce(list(found.values()))
            self.drop(~kept, f"{name} is not {' or '.join(values)} (--keep)")

    def _unwanted_classes(self, factors: Mapping[str, Factor]) -> dict[str, dict[str, np.ndarray]]:
        values, any_case = self._options.drop_class, self._options.fold_case
        found = {name: classes.has_value(f, values, any_case) for name, f in factors.items()}
        for value in values:
            if not any(value in rows for rows in found.values()):
                raise classes.no_such_value("--drop-class", value, factors)
        return found

    def _check(self, name: str, factor: Factor, used: np.ndarray, is_label: bool = True) -> None:
        label = classes.as_label(name, factor, used)
        self.warnings += classes.spelling_warnings(label)
        # Strata may well be many and small, as matched pairs are.
        may_be_many = not is_label and 2 * len(label.classes) <= used.sum()
        if not (self._options.categorical or factor.declared or may_be_many):
            classes.check_categorical(label, self._place)

    def _label(self, name: str, factor: Factor, used: np.ndarray, suffix: str) -> Label:
        label = classes.as_label(name, factor, used)
        least = self._options.min_class_size
        if least > 1:
            small = np.append(label.class_sizes < least, False)[label.codes]
            self.drop(
                small, f"class of fewer than {least} samples{suffix} (--min-class-size)", used
            )
            label = classes.as_label(name, factor, used)
        if len(label.classes) < 2:
            left = int((label.codes != UNUSED).sum())
            has = f"a single class, {some(label.classes)}," if left else "no class"
            losses = "; ".join(f"{len(ids):,}: {why}" for why, ids in self.dropped.items())
            raise XiscanError(
                f"{self._place}: {name!r} has {has} among the {counted(left, 'sample')} in use"
                + (f" (left out, {losses})" if losses else "")
                + ". A scan needs at least two classes: choose another label, or keep more samples."
            )
        return label
