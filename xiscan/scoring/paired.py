"""Matched samples: each value is measured from its own block's mean, and all are ranked by size.

For pairs, the shift test on those aligned ranks (Hodges and Lehmann 1962) is the signed-rank test.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE
from xiscan.design import UNUSED, Design, Label
from xiscan.errors import XiscanError
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.shift import ShiftTest
from xiscan.scoring.significance.wald import WaldTest
from xiscan.settings import Settings

_VALUES_AT_ONCE = 200_000
_FOR_INDEPENDENT_SAMPLES = {"z", "p_wald", "p_eta2", "p_kruskal"}
_LARGEST = 1e150  # stands for infinity, from which no mean can be taken


class PairedScores:
    """Scores one label's samples that have a sample of another class in their block.

    ξ′ and the other measures are those of the aligned values, all blocks together.
    """

    def __init__(self, design: Design, settings: Settings, scorer: Callable[..., Any]) -> None:
        """`scorer` is the class that scores any design but a paired one."""
        assert design.strata is not None
        (label,) = design.labels
        blocks, used = design.strata.codes, np.flatnonzero(label.codes != UNUSED)
        pairs = np.unique(np.column_stack([blocks[used], label.codes[used]]), axis=0)
        used = used[np.bincount(pairs[:, 0], minlength=1)[blocks[used]] > 1]
        if len(used) == 0:
            raise XiscanError(
                f"No value of {design.strata.name} has samples of two classes of {label.name}, so "
                "--paired has nothing to compare. If each donor has one class, use --pool."
            )
        sizes = np.bincount(blocks[used])[blocks[used]]
        # Blocks of one size lie together, so that they can be taken as one array.
        self.samples = used[np.lexsort((blocks[used], sizes))]
        self._sizes, self._n_samples = np.unique(sizes, return_counts=True)
        own = Label(label.name, label.classes, label.codes[self.samples])
        strata = Label(design.strata.name, design.strata.classes, blocks[self.samples])
        ids = (
            self.samples if design.sample_ids is None else np.array(design.sample_ids)[self.samples]
        )
        together = Design((own,), list(map(str, ids)))
        self._measures = scorer(together, replace(settings, test=WaldTest.name, ci=None))
        plain = replace(settings, test=ShiftTest.name, ties="average", ci=None, also=())
        self._test = scorer(Design((own,), strata=strata), plain, aligned=True)
        self._blank = named_test(settings.test).columns

    def score(self, block: Block, gene_ids: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
        """The Scores of a few genes at a time."""
        for genes, values in self.aligned(block):
            (scores,) = self._measures.score(values, gene_ids[genes])
            (tested,) = self._test.score(signed_ranks(values), gene_ids[genes])
            scores |= {name: tested[name] for name in ("status", "log_p", "p_method")}
            scores |= {
                column.name: np.full(len(values), NO_CODE, np.int8) for column in self._blank
            }
            for name in _FOR_INDEPENDENT_SAMPLES & set(scores):
                scores[name][:] = np.nan
            yield scores

    def aligned(self, block: Block) -> Iterator[tuple[slice, np.ndarray]]:
        """Some genes at a time, over `samples`. A value that is alone in its block is missing."""
        n_samples = block.n_samples if isinstance(block, SparseBlock) else block.shape[1]
        step = max(_VALUES_AT_ONCE // n_samples, 1)
        for start in range(0, len(block), step):
            part = block[start : start + step]
            dense = part.toarray() if isinstance(part, SparseBlock) else part
            values = np.clip(dense[:, self.samples].astype(np.float64), -_LARGEST, _LARGEST)
            pieces = np.split(values, np.cumsum(self._n_samples)[:-1], axis=1)
            centred = map(_from_means, pieces, self._sizes)
            yield slice(start, start + step), np.hstack(list(centred))


def _from_means(values: np.ndarray, size: int) -> np.ndarray:
    blocks = values.reshape(len(values), -1, size)
    # From the least value, and summed in order: then a pair's two values are exact opposites, and
    # the order of the samples changes nothing.
    ordered = np.sort(blocks, axis=2)
    least, counts = ordered[..., :1], np.count_nonzero(ordered == ordered, axis=2, keepdims=True)
    totals = np.nan_to_num(ordered - least).cumsum(axis=2)[..., -1:]
    scaled = counts * (blocks - least) - totals  # exact for counts, so that their ties survive
    return (scaled / np.where(counts > 1, counts, np.nan)).reshape(len(values), -1)


def signed_ranks(values: np.ndarray) -> np.ndarray:
    """For pairs, twice Wilcoxon's: each size occurs twice, and zeros take no rank."""
    n_zeros = np.count_nonzero(values == 0, axis=1, keepdims=True)
    return np.sign(values) * (_midranks(np.abs(values)) - n_zeros + 0.5)


def _midranks(values: np.ndarray) -> np.ndarray:
    """Of each row, from 1. Missing values come last."""
    order = np.argsort(values, axis=1)
    ordered, places = np.take_along_axis(values, order, axis=1), np.arange(1, values.shape[1] + 1)
    differs = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(places * differs[:, :-1], axis=1)
    last = np.where(differs[:, 1:], places, len(places))
    last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, (first + last) / 2, axis=1)
    return ranks
