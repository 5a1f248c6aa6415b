"""The one protocol behind which every format is read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from xiscan.blocks import Block
from xiscan.io.factor import Factor
from xiscan.io.workspace import TemporaryFolder

# Called now and then during a long `prepare` with the share done, from 0 to 1.
OnProgress = Callable[[float], None]


class Matrix(ABC):
    """Genes by samples, read a block of genes at a time.

    `dtype` is final only after `prepare`: integers turn out to need floats when one is missing.
    """

    gene_names: Sequence[str] | None = None
    sample_ids: Sequence[str] | None = None  # None: samples are named by position
    annotation_names: Sequence[str] = ()  # columns about samples, where labels may be looked up
    numbered_samples = False  # by pandas' default index, which labels may refer to
    verbatim = False  # set it to refuse, not shift, integers beyond 2^53 that stand among floats
    id_column_names: Sequence[str] = ()  # what --sample-column may name
    numbered_genes = False  # named by position
    layer: str | None = None  # the one chosen, where the source has several
    layer_of_counts: str | None = None  # where its format says which that is
    other_layers: Sequence[str] = ()  # an AnnData's other matrices, as --layer takes them
    # The base with which scanpy's log1p was run, if the source records it. The record does not
    # say which matrix was logged, or what was done afterwards, so it holds only for logged values.
    log_base: float | None = None
    in_memory = False
    ids_may_repeat = False  # as is common among cells, and harmless where nothing is joined
    sparse = False
    n_samples: int
    dtype: np.dtype
    gene_ids: Sequence[str]

    def __init__(self, name: str) -> None:
        self.name = name  # what messages call it
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.temporary = TemporaryFolder()

    @property
    def stored_per_gene(self) -> float:
        return self.n_samples

    def stored_in(self, start: int, stop: int) -> int:
        """How many values these genes store; exact once they are prepared."""
        return int((stop - start) * self.stored_per_gene)

    def annotation(self, name: str) -> Factor:
        """One of `annotation_names`, with a value for each sample."""
        raise KeyError(name)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:  # noqa: B027
        """Do any one-off parsing or staging that reading these genes needs."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """These genes over all samples. Thread-safe; the result must not be modified."""

    def read_bytes(self, n_genes: int) -> int:
        """The peak memory of reading so many genes."""
        per_value = self.dtype.itemsize + (8 if self.sparse else 0)
        return int(2 * n_genes * self.stored_per_gene * per_value)

    def close(self) -> None:
        self.temporary.close()

    def __enter__(self) -> Matrix:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
