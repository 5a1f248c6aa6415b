"""From columns of text to the classes that a scan compares, and the samples that it uses."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.errors import XiscanError, did_you_mean
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels import tcga
from xiscan.io.limits import MAX_CLASSES, check_limit
from xiscan.io.options import InputOptions
from xiscan.io.text.numbers import plain_number
from xiscan.phrases import as_option, counted, quoted, some

_PLACEHOLDER = re.compile(
    r"unknown|unk|missing|pending|discrepancy|not.(evaluated|known|done|assessed|specified)"
    r"|\?+|-(666|888|99+)(\.0)?",
    re.IGNORECASE,
)
CROSS = "/"  # between the names of combined labels, and of their classes


def _groups(levels: Sequence[str], key: Callable[[str], object]) -> list[list[str]]:
    alike: dict[object, list[str]] = {}
    for level in sorted(levels):
        alike.setdefault(key(level), []).append(level)
    return [group for group in alike.values() if len(group) > 1]


def fold_case(factor: Factor) -> Factor:
    """Merge classes that differ only in case, under their commonest spelling."""
    counts = np.bincount(factor.codes[factor.codes != MISSING], minlength=len(factor.levels))
    spelling: dict[str, str] = {}
    for _, level in sorted(zip((-counts).tolist(), factor.levels, strict=True)):
        spelling.setdefault(level.casefold(), level)
    return factor.renamed(spelling[level.casefold()] for level in factor.levels)


def spelling_warnings(label: Label) -> list[str]:
    """Warn of classes that differ only in case or spacing, or are one number written twice."""

    def listed(groups: list[list[str]]) -> str:
        return "; ".join(some(group, 6) for group in groups[:5])

    def without_gaps(level: str) -> object:
        number = plain_number(level)
        return " ".join(level.split()) if number is None else number

    warnings = []
    if groups := _groups(label.classes, str.casefold):
        warnings.append(
            f"{label.name!r} has classes that differ only in case, and they are kept apart: "
            f"{listed(groups)}. To merge them, give --fold-case."
        )
    if groups := _groups(label.classes, without_gaps):
        warnings.append(
            f"{label.name!r} has classes that look alike, and they are kept apart: "
            f"{listed(groups)}. If they are one class, spell them alike."
        )
    return warnings


def placeholder_warnings(label: Label) -> list[str]:
    """Warn of classes that may only say that the class is not known."""
    found = list(filter(_PLACEHOLDER.fullmatch, label.classes))
    if not found or len(label.classes) - len(found) < 2:
        return []
    ways = " ".join(as_option("--drop-class", name) for name in found)
    return [
        f"{label.name!r}: what may stand for a missing value is scanned as a class: {some(found)}. "
        f"To leave those samples out, give {ways}."
    ]


def has_value(factor: Factor, values: Sequence[str], any_case: bool) -> dict[str, np.ndarray]:
    """For each of these values that occurs, the rows that have it. '1' also finds '1.0'."""
    found = {}
    for value in values:
        number = plain_number(value)
        equal = [
            v == value or (any_case and v.casefold() == value.casefold()) for v in factor.levels
        ]
        if not any(equal) and number is not None:
            equal = [plain_number(level) == number for level in factor.levels]
        if any(equal):
            found[value] = np.array([*equal, False])[factor.codes]
    return found


def no_such_value(option: str, value: str, factors: Mapping[str, Factor]) -> XiscanError:
    levels = sorted({level for factor in factors.values() for level in factor.levels})
    offer = did_you_mean(value, levels) or f" The values are {some(levels, 12)}."
    return XiscanError(f"{option}: no sample has {quoted(value)} in {some(factors)}.{offer}")


def cross(factors: Sequence[Factor]) -> Factor:
    """Make a class of each combination that occurs. It is missing where any part is."""
    codes = np.stack([factor.codes for factor in factors], axis=1)
    complete = (codes != MISSING).all(axis=1)
    combinations, inverse = np.unique(codes[complete], axis=0, return_inverse=True)
    parts = [[f.levels[c] for f, c in zip(factors, row, strict=True)] for row in combinations]
    names = [CROSS.join(part) for part in parts]
    if len(set(names)) < len(names):  # 'a/b' with 'c' is not 'a' with 'b/c'
        names = [CROSS.join(map(repr, part)) for part in parts]
    crossed = np.full(len(codes), MISSING)
    crossed[complete] = inverse.ravel()
    return Factor(names, crossed, declared=True)


def as_label(name: str, factor: Factor, used: np.ndarray) -> Label:
    """Make a Label of the used samples, with its classes sorted as numbers or else as text."""
    codes = np.where(used, factor.codes, MISSING)
    present = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:]).tolist()
    check_limit(f"Label {name!r}", len(present), "classes", MAX_CLASSES)
    present.sort(key=factor.levels.__getitem__)
    numbers = {code: plain_number(factor.levels[code]) for code in present}
    if None not in numbers.values():
        present.sort(key=lambda code: numbers[code] or 0)
    recode = np.full(len(factor.levels) + 1, UNUSED, np.int32)
    recode[present] = np.arange(len(present))
    return Label(name, tuple(factor.levels[code] for code in present), recode[codes])


def check_categorical(label: Label, place: str) -> None:
    """Refuse a measurement or an id: either could be scanned, and would mean nothing."""
    n_classes, n_samples = len(label.classes), int((label.codes != UNUSED).sum())
    numbers = [plain_number(level.replace(",", ".")) for level in label.classes]
    known = [number for number in numbers if number is not None]
    summary = (
        f"{place}: {label.name!r} has {n_classes:,} different values among "
        f"{counted(n_samples, 'sample')} ({some(label.classes)})"
    )
    if known and len(known) >= 0.9 * n_classes:
        whole = all(number.is_integer() for number in known)
        numbered = whole and -1 <= min(known) <= 1 and max(known) < 1.25 * n_classes
        crowded = n_classes > max(n_samples / 2, 5)
        if crowded or (not numbered and n_classes > (20 if whole else 10)):
            raise XiscanError(
                f"{summary}, so it looks continuous, and a label must be categorical. Cut it into "
                "groups first; if these really are classes, give --categorical."
            )
    if n_classes == n_samples > 3:
        raise XiscanError(
            f"{summary}, so it looks like an id. Choose a column that groups the samples; "
            "if these really are classes, give --categorical."
        )


class Selection:
    """Builds a Design from columns that are in the matrix's order."""

    def __init__(
        self, ids: Sequence[str] | None, n_samples: int, options: InputOptions, place: str
    ) -> None:
        self._ids, self._options, self._place = ids, options, place
        self._used = np.ones(n_samples, bool)
        self.dropped: dict[str, list[str]] = {}
        self.warnings: list[str] = []

    @property
    def used(self) -> np.ndarray:
        """The mask of the samples that no option leaves out of every label."""
        return self._used

    def drop(self, unwanted: np.ndarray, reason: str, used: np.ndarray | None = None) -> None:
        """Leave samples out of every label, or only out of the one with this `used` mask."""
        used = self._used if used is None else used
        rows = np.flatnonzero(used & unwanted).tolist()
        if rows:
            names = map(str, rows) if self._ids is None else (self._ids[row] for row in rows)
            self.dropped.setdefault(reason, []).extend(names)
            used[rows] = False

    def design(self, names: Sequence[str], columns: Mapping[str, Factor]) -> Design:
        """Apply the options that choose samples, in the order that docs/labels.md gives."""
        options = self._options
        if options.fold_case:
            columns = {name: fold_case(factor) for name, factor in columns.items()}
        self._columns = columns
        self._keep(columns)
        if options.strata is not None:
            self.drop(columns[options.strata].codes == MISSING, f"no value in {options.strata}")
        flags = {
            "--tumours-only": options.tumours_only,
            "--one-per-patient": options.one_per_patient,
        }
        self._barcodes = tcga.barcodes_of(self._ids, next((f for f in flags if flags[f]), None))
        if self._barcodes and options.tumours_only:
            self.drop(tcga.normals(self._barcodes), "not a tumour (--tumours-only)")
        self._parts = {name: columns[name] for name in names}
        self._factors = dict(self._parts)
        if options.combine and len(names) > 1:
            self._factors = {CROSS.join(names): cross(list(self._parts.values()))}
        self._unwanted = self._unwanted_classes({**self._parts, **self._factors})
        return self._design_of(list(self._factors))

    def within(self, rows: np.ndarray, name: str) -> tuple[Design, dict[str, list[str]], list[str]]:
        """Choose one label's samples again, among these rows only, as --keep would.

        Returns the design, the samples that this leaves out besides, and its warnings.
        """
        subset = copy(self)
        subset._used, subset.dropped, subset.warnings = self._used & rows, {}, []
        return subset._design_of([name]), subset.dropped, subset.warnings

    def _design_of(self, names: Sequence[str]) -> Design:
        labels = tuple(map(self._choose_samples, names))
        name, strata = self._options.strata, None
        if name is not None:
            strata = as_label(name, self._columns[name], self._used)
            self._check(name, self._columns[name], self._used, is_label=False)
        return Design(labels, self._ids, strata)

    def _choose_samples(self, name: str) -> Label:
        """Leave out the samples that this label cannot use, and return it."""
        options, barcodes, factor = self._options, self._barcodes, self._factors[name]
        sources = {name: factor} if name in self._parts else self._parts
        used = self._used.copy()
        suffix = f" in {name}" if len(self._factors) > 1 else ""
        self.drop(factor.codes == MISSING, f"no value in {name}", used)
        for source in dict.fromkeys([*sources, name]):
            for value, rows in self._unwanted[source].items():
                self.drop(rows, f"class {value}{suffix} (--drop-class)", used)
        if barcodes and self._ids and options.one_per_patient:
            repeats = tcga.repeats(barcodes, self._ids, used)
            self.drop(repeats, f"another sample of a patient{suffix} (--one-per-patient)", used)
        for source, part in sources.items():
            self._check(source, part, used)
        label = self._label(name, factor, used, suffix)
        if barcodes:
            self.warnings += tcga.design_warnings(barcodes, label, options.match == "tcga-patient")
        return label

    def _keep(self, columns: Mapping[str, Factor]) -> None:
        for name, values in self._options.kept_values.items():
            found = has_value(columns[name], values, self._options.fold_case)
            for value in values:
                if value not in found:
                    raise no_such_value("--keep", value, {name: columns[name]})
            kept = np.logical_or.reduce(list(found.values()))
            self.drop(~kept, f"{name} is not {' or '.join(values)} (--keep)")

    def _unwanted_classes(self, factors: Mapping[str, Factor]) -> dict[str, dict[str, np.ndarray]]:
        values, any_case = self._options.drop_class, self._options.fold_case
        found = {name: has_value(f, values, any_case) for name, f in factors.items()}
        for value in values:
            if not any(value in rows for rows in found.values()):
                raise no_such_value("--drop-class", value, factors)
        return found

    def _check(self, name: str, factor: Factor, used: np.ndarray, is_label: bool = True) -> None:
        label = as_label(name, factor, used)
        self.warnings += spelling_warnings(label)
        if is_label and not factor.literal:
            self.warnings += placeholder_warnings(label)
        # Strata may well be many and small, as matched pairs are.
        may_be_many = not is_label and 2 * len(label.classes) <= used.sum()
        if not (self._options.categorical or factor.declared or may_be_many):
            check_categorical(label, self._place)

    def _label(self, name: str, factor: Factor, used: np.ndarray, suffix: str) -> Label:
        label = as_label(name, factor, used)
        least = self._options.min_class_size
        if least > 1:
            small = np.append(label.class_sizes < least, False)[label.codes]
            self.drop(
                small, f"class of fewer than {least} samples{suffix} (--min-class-size)", used
            )
            label = as_label(name, factor, used)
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
