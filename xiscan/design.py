"""Which samples are compared, and under which classes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import OptionError, did_you_mean
from xiscan.phrases import some

UNUSED = -1
# Scales or thins a block, given its genes' ids. It can be pickled, and holds no matrix.
ValueChange = Callable[[Block, Sequence[str]], Block]


class Model(Protocol):
    """Measures a block's values themselves, where all else measures their order."""

    def measure(self, block: Block, gene_ids: Sequence[str]) -> dict[str, np.ndarray]:
        """Return further arrays for the comparison's scores, from the block as it was read."""

    def digest(self) -> str:
        """Return a text that differs if the model does."""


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
class Comparison:
    """A set of samples with their classes and strata. Every run scores a list of these.

    Its p-values are adjusted as one family or, with `per_class`, as a family for each class.
    """

    label: Label
    sample_ids: Sequence[str] | None = None  # None: samples are named by position
    strata: Label | None = None  # a sample without a stratum is UNUSED in the label too
    paired: bool = False  # the strata are matched blocks, such as a patient's tumour and normal
    min_detected: float = 0  # the non-zeros that a tested gene needs; below 1, a share of samples
    per_class: bool = False  # each class in turn against the others, rather than all at once
    reference: int | None = None  # the class that stands for those others; None for the rest
    subset: str | None = None  # the value of --by that its samples have
    changes: tuple[ValueChange, ...] = ()  # from a block as read to the values that are ranked
    model: Model | None = None

    @property
    def name(self) -> str:
        return name_in_subset(self.label.name, self.subset)

    @property
    def n_families(self) -> int:
        """The reference counts as one, though it is left empty."""
        return len(self.label.classes) if self.per_class else 1

    @property
    def design(self) -> Design:
        return Design((self.label,), self.sample_ids, self.strata, self.paired, self.min_detected)


@dataclass(frozen=True)
class Design:
    """Labels that share their samples and strata. It iterates as a comparison for each."""

    labels: tuple[Label, ...]
    sample_ids: Sequence[str] | None = None
    strata: Label | None = None
    paired: bool = False
    min_detected: float = 0

    def __iter__(self) -> Iterator[Comparison]:
        for label in self.labels:
            yield Comparison(label, self.sample_ids, self.strata, self.paired, self.min_detected)

    def each_class(self, reference: str | None = None) -> list[Comparison]:
        """Return comparisons of each class with the rest, or with the class of that name."""
        return [
            replace(whole, per_class=True, reference=reference_in(whole.label, reference))
            for whole in self
        ]


def name_in_subset(label: str, subset: str | None) -> str:
    return label if subset is None else f"{label} in {subset}"


def reference_in(label: Label, reference: str | None) -> int | None:
    """Return the code of the reference class, or refuse one that the label lacks."""
    if reference is None:
        return None
    if reference not in label.classes:
        offer = did_you_mean(reference, label.classes) or f" It has: {some(label.classes, 20)}."
        raise OptionError(
            f"--reference {reference!r} is no class of {label.name} among the samples that were "
            f"kept.{offer}"
        )
    return label.classes.index(reference)
