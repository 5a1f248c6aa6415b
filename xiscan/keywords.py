"""The keyword arguments that several functions share, spelled out for type checkers and editors.

tests/test_typing.py keeps them equal to the fields of the options and settings.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, TypedDict

if sys.version_info >= (3, 11):
    from typing import Unpack
else:
    from typing_extensions import Unpack

__all__ = ["InspectKeywords", "MatrixKeywords", "ScanKeywords", "StudyKeywords", "Unpack"]

Names = str | Sequence[str]


class MatrixKeywords(TypedDict, total=False):
    genes_in: str
    sample_column: str | None
    gene_column: str | None
    ignore_column: Names
    layer: str | None
    decimal: str
    encoding: str | None
    match: str
    combine: bool
    categorical: bool
    fold_case: bool
    keep: Names | Mapping[str, Any]
    drop_class: Any
    min_class_size: int
    tumours_only: bool
    one_per_patient: bool
    strata: str | None


class StudyKeywords(MatrixKeywords, total=False):
    """With those that prepare the study for scoring."""

    covariate: Names
    depth: str | None
    depth_column: str | None
    paired: str | None
    pool: str | None
    normalise: str | None
    genes: str | PathLike[str] | Iterable[str] | None
    drop_gene: Names
    min_detected: float


class InspectKeywords(StudyKeywords, total=False):
    test: str
    ties: str
    seed: int
    permutations: int
    ci: str | None
    level: float
    knn: int | None


class ScanKeywords(InspectKeywords, total=False):
    """All of `scan`'s but those that choose the label, and order or cut the rows."""

    also: Names
    adjust: str
    threads: int | None
    memory: int | str | None
    scratch: str | PathLike[str] | None
    work_dir: str | PathLike[str] | None
    client: Any
    progress: bool
