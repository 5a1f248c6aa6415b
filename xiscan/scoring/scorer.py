"""Score a block of genes under a list of comparisons."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import Scores
from xiscan.design import UNUSED, Comparison, ValueChange
from xiscan.errors import OptionError
from xiscan.kernels.compiler.jit import Call
from xiscan.scoring.cautions import about_strata
from xiscan.scoring.label_scores import COMPARATORS
from xiscan.scoring.paired import PairedClasses, PairedLabel
from xiscan.scoring.shared_sort import SharedSort, join_scores
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.moderated import ModeratedTest, follow_the_model
from xiscan.scoring.tiles import Buffers
from xiscan.settings import Settings

__all__ = ["Scorer", "Scores", "join_scores"]

# Comparisons that share one sort. With more, the sort is a small part of the work already, and
# their working arrays would leave room for fewer genes.
_BATCH_COMPARISONS = 20
_NULL_BYTES = 16_000

Batch = SharedSort | PairedLabel | PairedClasses


class Scorer:
    """Turns blocks into numbers for each gene and comparison.

    The work is tiled: a block's genes by a batch of comparisons. A gene's numbers depend neither
    on its block nor on the other comparisons. It can be pickled, and shared between threads.
    """

    def __init__(self, comparisons: Iterable[Comparison], settings: Settings) -> None:
        self.comparisons, self.settings = list(comparisons), settings
        self.test = named_test(settings.test)
        # By the changes to the values: each batch, with its comparisons' places in the list.
        self._batches: dict[tuple[ValueChange, ...], list[tuple[Batch, list[int]]]] = {}
        for places in _that_can_share(self.comparisons):
            own = [self.comparisons[place] for place in places]
            self._batches.setdefault(own[0].changes, []).append((self._batch_of(own), places))
        self._per_thread = threading.local()
        self.warnings = list(dict.fromkeys(self._warnings()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.comparisons, self.settings)

    def score(self, block: Block, gene_ids: Sequence[str]) -> list[Scores]:
        """Return one Scores for each comparison."""
        buffers = self._per_thread.__dict__.setdefault("buffers", Buffers())
        scores: dict[int, Scores] = {}
        for changes, batches in self._batches.items():
            values = block
            for change in changes:
                values = change(values, gene_ids)
            for batch, places in batches:
                scores.update(zip(places, batch.score(values, gene_ids, buffers), strict=True))
        for place, comparison in enumerate(self.comparisons):
            if comparison.model is not None:
                scores[place] |= comparison.model.measure(block, gene_ids)
                if self.test is ModeratedTest:
                    follow_the_model(scores[place])
        return [scores[place] for place in range(len(scores))]

    join = staticmethod(join_scores)

    def warm_up(self, dtype: np.dtype, sparse: bool) -> None:
        """Load or compile the kernels that every such block needs, before threads start."""
        first = self.comparisons[0]
        n_samples, batch = len(first.label.codes), self._batches[first.changes][0][0]
        block: Block = np.zeros((1, n_samples), float if first.changes else dtype)
        if sparse:
            block = SparseBlock(
                np.zeros(2, np.int64), np.empty(0, np.int32), np.empty(0), n_samples
            )
        batch.score(block, ["gene"], Buffers())

    def likely_calls(self, dtype: np.dtype, sparse: bool) -> list[Call]:
        """Return the kernels that such blocks will probably need. A wrong guess costs only time."""
        is_changed = bool(self.comparisons[0].changes)
        return self._sorts()[0].likely_calls(np.dtype(float) if is_changed else dtype, sparse)

    @property
    def cost(self) -> float:
        """The work of one batch on a gene, as a multiple of sorting and measuring it once."""
        return max(sort.cost for sort in self._sorts())

    def work_per_gene(self, n_stored: float) -> float:
        """Return it in values that could be sorted meanwhile. A rare gene's is mostly p-values."""
        n_families = sum(comparison.n_families for comparison in self.comparisons)
        cost = sum(sort.cost for sort in self._sorts())
        return n_stored * cost + n_families * self.test.cost_of_tail

    def working_bytes(self) -> int:
        """Return what one call of `score` may allocate, besides its blocks and its result."""
        return max(sort.working_bytes() for sort in self._sorts())

    def label_bytes(self) -> int:
        """Return the memory of the labels and strata, in all their forms, and of their nulls."""
        return sum(
            _NULL_BYTES + (8 if own.strata is None else 32) * len(own.label.codes)
            for own in self.comparisons
        )

    def _sorts(self) -> list[SharedSort]:
        batches = (batch for own in self._batches.values() for batch, _ in own)
        return [batch if isinstance(batch, SharedSort) else batch.measures for batch in batches]

    def _batch_of(self, comparisons: list[Comparison]) -> Batch:
        first = comparisons[0]
        if first.paired:
            if not self.test.serves_pairs:
                raise OptionError(
                    f"--test {self.test.name} takes the samples as independent, so it cannot be "
                    "used with --paired. Use --test shift."
                )
            return (PairedClasses if first.per_class else PairedLabel)(first, self.settings)
        batch = SharedSort(comparisons, self.settings)
        unstratified = ",".join(name for name in COMPARATORS if name in self.settings.also)
        if unstratified and batch.n_strata > 1:
            raise OptionError(
                f"--also {unstratified} cannot be used with --strata, --covariate or --depth "
                "match: it would compare samples across strata. Run it as a scan of its own."
            )
        return batch

    def _warnings(self) -> Iterable[str]:
        for comparison in self.comparisons:
            named = replace(comparison, label=replace(comparison.label, name=comparison.name))
            yield from about_strata(named.design, self.settings)


def _that_can_share(comparisons: Sequence[Comparison]) -> Iterable[list[int]]:
    """Yield the places of comparisons that can share a sort without changing each other."""
    alike: dict[Hashable, list[int]] = {}
    for place, comparison in enumerate(comparisons):
        key: Hashable = place
        if not comparison.paired:
            kind = comparison.per_class, comparison.min_detected, id(comparison.sample_ids)
            key = comparison.changes, comparison.subset, kind, _strata_of(comparison)
        alike.setdefault(key, []).append(place)
    for places in alike.values():
        for start in range(0, len(places), _BATCH_COMPARISONS):
            yield places[start : start + _BATCH_COMPARISONS]


def _strata_of(comparison: Comparison) -> Hashable:
    """Return a key that is equal for the same strata, with samples in the same ones of them."""
    if comparison.strata is None:
        return None
    codes = comparison.strata.codes
    return codes.tobytes(), np.unique(codes[comparison.label.codes != UNUSED]).tobytes()
