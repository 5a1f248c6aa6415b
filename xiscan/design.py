"""Which samples a scan compares, and under which classes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xiscan.blocks import Block

UNUSED = -1
# Scales or thins a block, given its genes' ids. It can be pickled, and holds no matrix.
ValueChange = Callable[[Block, Sequence[str]], Block]


@dataclass(frozen=True)
class Label:
    """One categorical label. `classes` is sorted, so that sample order changes nothing."""

    name: str
    classes: tuple[str, ...]
    codes: np.ndarray  # int32, one for each sample of the matrix: an index into classes, or UNUSED

    @property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes != UNUSED], minlength=len(self.classes))


@dataclass(frozen=True)
class Design:
    """The labels of a scan, aligned with the matrix's samples."""

    labels: tuple[Label, ...]
    sample_ids: Sequence[str] | None = None  # None: samples are named by position
    strata: Label | None = None  # a sample without a stratum is UNUSED in every label too
    paired: bool = False  # the strata are matched blocks, such as a patient's tumour and normal
    min_detected: float = 0  # the non-zeros that a tested gene needs; below 1, a share of samples
