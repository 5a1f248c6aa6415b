"""How to read a matrix and its labels, and which samples to use."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from xiscan.errors import OptionError
from xiscan.settings import Declared, option
from xiscan.settings import as_names as as_names

READING, SAMPLES = "Reading the matrix", "Labels and samples"  # headings in --help


@dataclass(frozen=True)
class InputOptions(Declared):
    """Fields hold only what JSON can."""

    genes_in: str = option(
        "auto", READING, ("auto", "rows", "columns"), "Where a table has its genes."
    )
    sample_column: str | None = option(
        None,
        READING,
        str,
        "The column of sample ids, in either file; or MATRIX_COLUMN=LABELS_COLUMN.",
        "NAME",
    )
    gene_column: str | None = option(None, READING, str, "The column of gene ids.", "NAME")
    ignore_column: tuple[str, ...] = option(
        (), READING, str, "A column of the matrix that is neither a gene nor a sample.", "NAME"
    )
    layer: str | None = option(
        None,
        READING,
        str,
        "Which matrix in the file: a layer or 'raw', a measure such as TPM, a sheet.",
        "NAME",
    )
    decimal: str = option(
        "auto", READING, ("auto", "point", "comma"), "The decimal mark of a text matrix."
    )
    encoding: str | None = option(
        None, READING, str, "The encoding of text that is not Unicode.", "NAME"
    )
    match: str = option(
        "exact", SAMPLES, ("exact", "tcga-sample", "tcga-patient"), "How sample ids are joined."
    )
    combine: bool = option(False, SAMPLES, bool, "Scan the cross of the labels as one label.")
    categorical: bool = option(
        False, SAMPLES, bool, "Accept a label that looks like a measurement."
    )
    fold_case: bool = option(False, SAMPLES, bool, "Merge classes that differ only in case.")
    keep: tuple[str, ...] = option(
        (),
        SAMPLES,
        str,
        "Use only the samples that have one of these values, in each column that is named.",
        "COLUMN=VALUE",
        in_python='Use only these samples, as in {"sex": "female", "stage": ["I", "II"]}.',
    )
    drop_class: tuple[str, ...] = option((), SAMPLES, str, "Leave this class out.", "NAME")
    min_class_size: int = option(
        1, SAMPLES, int, "Leave out classes with fewer samples.", "N", least=1
    )
    tumours_only: bool = option(False, SAMPLES, bool, "Leave out TCGA normals and controls.")
    one_per_patient: bool = option(False, SAMPLES, bool, "Use one sample of each TCGA patient.")
    strata: str | None = option(
        None, SAMPLES, str, "Compare samples only within these groups.", "COLUMN"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if hasattr(self.keep, "items"):  # a mapping, or a Series
            self._set("keep", _as_rules(self.keep))
        for name in ("ignore_column", "keep", "drop_class"):
            self._set(name, as_names(getattr(self, name)))
        for name in ("sample_column", "gene_column", "layer", "encoding"):
            if isinstance(value := getattr(self, name), Integral):  # a DataFrame's may be numbers
                self._set(name, str(value))
            elif not isinstance(value, str | None):
                raise OptionError(f"{name} must be one name; got {repr(value)[:40]}.")
        for rule in self.keep:
            if "=" not in rule or not rule.partition("=")[0].strip():
                raise OptionError(f"keep takes COLUMN=VALUE, such as sex=female; got {rule!r}.")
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


def _as_rules(keep: Any) -> list[str]:
    """Turn a mapping from columns to values into COLUMN=VALUE rules."""
    rules = []
    for column, given in keep.items():
        if not (values := as_names(given)):
            raise OptionError(
                f"keep gives no value for {column!r}, so no sample would be kept. "
                "Name the values to keep, or leave that column out."
            )
        rules += [f"{column}={value}" for value in values]
    return rules
