"""The task that a thread, a shard and a Dask worker all run: read a part's genes and score them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xiscan.engine.plan import split
from xiscan.scoring.scorer import Scorer, Scores

if TYPE_CHECKING:
    from xiscan.io.matrices.base import Matrix


@dataclass(frozen=True)
class Job:
    matrix: Matrix
    scorer: Scorer
    block_genes: int  # at most this many are in memory at once

    def blocks(self, genes: range) -> Iterator[range]:
        """Pieces that fit in memory, even where a sparse matrix is far denser than on average."""
        limit = self.block_genes * self.matrix.stored_per_gene + 1
        if len(genes) > self.block_genes:
            pieces = split(genes, self.block_genes)
        elif len(genes) > 1 and self.matrix.stored_in(genes.start, genes.stop) > limit:
            pieces = split(genes, len(genes) - 1)  # in two
        else:
            yield genes
            return
        for piece in pieces:
            yield from self.blocks(piece)

    def score(
        self,
        part: range,
        turn_to_score: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> list[Scores]:
        pieces = []
        for genes in self.blocks(part):
            block = self.matrix.read(genes.start, genes.stop)
            with turn_to_score():
                pieces.append(
                    self.scorer.score(block, self.matrix.gene_ids[genes.start : genes.stop])
                )
            del block  # before the next one is read
        return pieces[0] if len(pieces) == 1 else self.scorer.join(pieces)
