"""Each sample's sequencing depth, as the whole matrix gives it or a column does."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix
from xiscan.phrases import as_option
from xiscan.study.depth_estimate import DepthEstimate
from xiscan.study.scale import CountScale, as_counts, scale_of
from xiscan.study.sums import sums_by_sample
from xiscan.study.wrapped import EveryGene


class Depths:
    """Each figure is worked out when it is first asked for, once for all labels."""

    def __init__(self, matrix: Matrix, given: np.ndarray | None, scale: CountScale | None = None):
        self.matrix, self.given, self._known_scale = matrix, given, scale

    @cached_property
    def estimate(self) -> DepthEstimate:
        return DepthEstimate(self.matrix, self._known_scale)

    @cached_property
    def scale(self) -> CountScale:
        return self._known_scale or scale_of(EveryGene(self.matrix))

    @cached_property
    def of_matrix(self) -> np.ndarray | None:
        """The total count or, for scaled values, a number in proportion to it. NaN if unclear."""
        if self.scale.is_counts or self.scale.is_unscaled:
            return sum(map(sums_by_sample, self.counts()), np.zeros(self.matrix.n_samples))
        one_count, is_usable = self.scale.one_count, self.scale.is_exact and self.scale.is_finite
        return 1 / one_count if one_count is not None and is_usable else None

    def counts(self) -> Iterator[Block]:
        """The whole matrix as counts, if its scale `has_counts`."""
        return (as_counts(block, self.scale) for block in EveryGene(self.matrix))

    def require_counts(self, option: str, whole: bool = False) -> None:
        scale = self.scale
        if scale.kind == "counts" or (scale.is_counts and not whole):
            return
        remedy = "Give the matrix of raw counts; in an h5ad file, --layer may find it."
        if self.matrix.layer_of_counts not in (None, self.matrix.layer):
            remedy = f"Give {as_option('--layer', str(self.matrix.layer_of_counts))}."
        elif scale.is_counts:
            remedy = "Round them to whole numbers first."
        elif not scale.is_finite:
            remedy = "Correct it, or leave it empty."
        elif scale.kind == "linear":
            remedy += " If these are estimated counts, round them first."
        raise XiscanError(
            f"{option} needs {'whole ' * scale.is_counts}counts, and {self.matrix.name} holds "
            f"{scale.description}. {remedy}"
        )
