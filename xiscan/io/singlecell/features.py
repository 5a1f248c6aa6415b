"""A pipeline's list of features, which may mix genomes, or genes with antibodies and guides."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import factor_of_texts
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.pieces import Piece, without_repeats
from xiscan.io.options import InputOptions
from xiscan.io.singlecell.annotations import Annotations, annotate
from xiscan.phrases import as_option

_MOST_GROUPS = 20  # a column with more values than this is about something else


class Features(NamedTuple):
    ids: list[str]
    names: list[str] | None = None
    kinds: list[str] | None = None
    genomes: list[str] | None = None


def with_features(
    matrix: ArrayMatrix,
    cells: Annotations,
    features: Features,
    given: str | None,
    options: InputOptions,
) -> ArrayMatrix:
    """The annotated matrix, of only the genome or the kind of feature that `given` names."""
    if given is not None and len(features.ids) == matrix.n_genes:
        rows = _rows_of(matrix.name, features, given)
        note = f"{matrix.name}: {len(rows):,} of {matrix.n_genes:,} features are of {given!r}."
        matrix = ChosenFeatures(matrix, np.array(rows))
        matrix.notes.append(note)
        features = Features(*(column and [column[row] for row in rows] for column in features))  # type: ignore[arg-type]
    for what, column in (("kind of feature", features.kinds), ("genome", features.genomes)):
        if len(groups := _groups(column)) > 1:
            listed = ", ".join(f"{count:,} {group}" for group, count in groups.items())
            matrix.warnings.append(
                f"{matrix.name}: every {what} is scanned ({listed}). To scan one, give it as in "
                f"{as_option('--layer', next(iter(groups)))}."
            )
    named = {"id": features.ids, "gene_name": features.names}
    columns = {name: partial(factor_of_texts, c) for name, c in named.items() if c is not None}
    return annotate(matrix, cells, Annotations(features.ids, columns, "gene_id"), options)


def _groups(column: list[str] | None) -> Counter[str]:
    groups = Counter(filter(None, column or ()))
    return groups if len(groups) < _MOST_GROUPS else Counter()


def _rows_of(name: str, features: Features, given: str) -> list[int]:
    columns = [column for column in (features.genomes, features.kinds) if column]
    candidates = [Candidate(group, column) for column in columns for group in _groups(column)]
    if not candidates:
        raise XiscanError(f"{name} holds only one matrix. Leave out --layer.")
    question = Question(name, "the matrix", "--layer", "genome or kind of feature")
    column = choose(question, candidates, given).value
    return [row for row, group in enumerate(column) if group == given]


class ChosenFeatures(ArrayMatrix):
    """Some rows, in rising order, of a sparse matrix that is stored by sample."""

    sparse = True

    def __init__(self, whole: ArrayMatrix, rows: np.ndarray) -> None:
        super().__init__(whole.name, (whole.n_samples, len(rows)), whole.dtype, whole.workspace)
        self._whole, self._rows = whole, rows

    @property
    def stored_per_gene(self) -> float:
        return self._whole.stored_per_gene

    def selection(self) -> object:
        return self._whole.selection(), self._rows.tolist()

    def read(self, start: int, stop: int) -> Block:
        block = super().read(start, stop)
        assert isinstance(block, SparseBlock)
        return without_repeats(block)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        rows = self._rows[start:stop]
        first, last = int(rows[0]), int(rows[-1]) + 1
        is_chosen = np.isin(np.arange(first, last), rows)
        for _, _, block, share_done in self._whole.pieces(first, last):
            assert isinstance(block, SparseBlock)
            counts = np.diff(block.offsets)
            kept = np.repeat(is_chosen, counts)
            offsets = np.append(0, np.cumsum(counts[is_chosen], dtype=np.int64))
            chosen = SparseBlock(offsets, block.samples[kept], block.values[kept], self.n_samples)
            yield Piece(start, 0, chosen, share_done)
