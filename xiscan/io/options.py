"""How to read a matrix and its labels, and which samples to use."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

from xiscan.errors import OptionError, did_you_mean

ORIENTATIONS = ("auto", "rows", "columns")
DECIMAL_MARKS = ("auto", "point", "comma")
MATCH_RULES = ("exact", "tcga-sample", "tcga-patient")


@dataclass(frozen=True)
class InputOptions:
    """Fields mirror the command line's options, and hold only what JSON can."""

    genes_in: str = "auto"
    sample_column: str | None = None
    gene_column: str | None = None
    ignore_column: tuple[str, ...] = ()
    layer: str | None = None
    decimal: str = "auto"
    encoding: str | None = None
    match: str = "exact"
    combine: bool = False
    categorical: bool = False
    fold_case: bool = False
    keep: tuple[str, ...] = ()
    drop_class: tuple[str, ...] = ()
    min_class_size: int = 1
    tumours_only: bool = False
    one_per_patient: bool = False
    strata: str | None = None

    def __post_init__(self) -> None:
        self._choose("genes_in", ORIENTATIONS)
        self._choose("decimal", DECIMAL_MARKS)
        self._choose("match", MATCH_RULES)
        if isinstance(self.keep, Mapping):
            self._set("keep", [f"{k}={v}" for k, vs in self.keep.items() for v in as_names(vs)])
        for name in ("ignore_column", "keep", "drop_class"):
            self._set(name, as_names(getattr(self, name)))
        for rule in self.keep:
            if "=" not in rule:
                raise OptionError(f"keep takes COLUMN=VALUE, such as sex=female; got {rule!r}.")
        if not isinstance(self.min_class_size, Integral) or self.min_class_size < 1:
            raise OptionError(
                f"min_class_size must be a whole number, 1 or more; got {self.min_class_size!r}."
            )
        self._set("min_class_size", int(self.min_class_size))
        if not isinstance(self.strata, str | None):
            raise OptionError(
                "strata must be the name of a column that stands beside the label; "
                f"got a {type(self.strata).__name__}. Pass both in one DataFrame of labels."
            )
        if self.encoding is not None:
            try:
                " ".encode(self.encoding)
                self._set("encoding", codecs.lookup(self.encoding).name)
            except LookupError:
                raise OptionError(
                    f"encoding {self.encoding!r} is unknown. Examples: utf-8, cp1252, mac-roman."
                ) from None

    @property
    def kept_values(self) -> dict[str, list[str]]:
        """For each column of `keep`, the values of which a sample must have one."""
        kept: dict[str, list[str]] = {}
        for rule in self.keep:
            column, _, value = rule.partition("=")
            kept.setdefault(column.strip(), []).append(value.strip())
        return kept

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _choose(self, name: str, choices: tuple[str, ...]) -> None:
        value = getattr(self, name)
        if value not in choices:
            raise OptionError(
                f"{name} must be one of {', '.join(choices)}; got {value!r}."
                + did_you_mean(str(value), choices)
            )


def as_names(given: object) -> tuple[str, ...]:
    """None, one name or several, as a tuple of trimmed strings."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given).strip(),)
    return tuple(str(name).strip() for name in given)
