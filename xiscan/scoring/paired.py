"""Matched samples: each value is measured from its own block's mean, and all are ranked by size.

For pairs, the shift test on those aligned ranks (Hodges and Lehmann 1962) is the signed-rank test.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

import numpy as np
from scipy.special import ndtri_exp

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE, Pattern, Scores, Status
from xiscan.design import UNUSED, Comparison, Label
from xiscan.errors import XiscanError
from xiscan.scoring.class_scores import with_tests
from xiscan.scoring.label_scores import detected_enough
from xiscan.scoring.shared_sort import SharedSort, join_scores
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.moderated import ModeratedTest
from xiscan.scoring.significance.shift import ShiftTest
from xiscan.scoring.significance.wald import WaldTest
from xiscan.scoring.tiles import Buffers
from xiscan.settings import Settings

_VALUES_AT_ONCE = 200_000
_FOR_INDEPENDENT_SAMPLES = {"z", "p_wald", "p_eta2", "p_kruskal"}
_OF_EVERY_GENE = {"status", "n", "n_classes", "tie_fraction"}
_LARGEST = 1e150  # stands for infinity, from which no mean can be taken
_CLASS, _OTHERS = 0, 1


class PairedLabel:
    """Scores a comparison's samples that have a sample of another class in their block.

    ξ′ and the other measures are those of the aligned values, all blocks together.
    """

    def __init__(self, comparison: Comparison, settings: Settings) -> None:
        self._comparison = comparison
        label, strata, all_ids = comparison.label, comparison.strata, comparison.sample_ids
        assert strata is not None
        blocks, used = strata.codes, np.flatnonzero(label.codes != UNUSED)
        pairs = np.unique(np.column_stack([blocks[used], label.codes[used]]), axis=0)
        used = used[np.bincount(pairs[:, 0], minlength=1)[blocks[used]] > 1]
        if len(used) == 0:
            raise XiscanError(
                f"No value of {strata.name} has samples of two classes of {label.name}, so "
                "--paired has nothing to compare. If each donor has one class, use --pool."
            )
        sizes = np.bincount(blocks[used])[blocks[used]]
        # Blocks of one size lie together, so that they can be taken as one array.
        self.samples = used[np.lexsort((blocks[used], sizes))]
        self._sizes, self._n_samples = np.unique(sizes, return_counts=True)
        own = replace(label, codes=label.codes[self.samples])
        ids = [str(at if all_ids is None else all_ids[at]) for at in self.samples.tolist()]
        untested = replace(settings, test=WaldTest.name, ci=None)
        self.measures = SharedSort([Comparison(own, ids)], untested)
        plain = replace(settings, test=ShiftTest.name, ties="average", ci=None, also=())
        in_blocks = Comparison(own, strata=replace(strata, codes=blocks[self.samples]))
        self._test = SharedSort([in_blocks], plain, aligned=True)
        self._blank = named_test(settings.test).columns
        self._needs_test = settings.test != ModeratedTest.name

    def score(self, block: Block, gene_ids: Sequence[str], buffers: Buffers) -> list[Scores]:
        (scores,) = join_scores(
            [self._score_aligned(values, gene_ids[genes], buffers)]
            for genes, values in self.aligned(block)
        )
        if least := self._comparison.min_detected:
            detected = detected_enough(block, self._comparison.label.codes != UNUSED, least)
            scores["status"][~detected] = Status.filtered
        for name in set(scores) - _OF_EVERY_GENE:
            empty = np.nan if scores[name].dtype.kind == "f" else NO_CODE
            scores[name][scores["status"] != Status.ok] = empty
        return [scores]

    def _score_aligned(self, values: np.ndarray, ids: Sequence[str], buffers: Buffers) -> Scores:
        (scores,) = self.measures.score(values, ids, buffers)
        if self._needs_test:
            (tested,) = self._test.score(signed_ranks(values), ids, buffers)
            scores |= {name: tested[name] for name in ("status", "log_p", "p_method")}
        scores |= {column.name: np.full(len(values), NO_CODE, np.int8) for column in self._blank}
        for name in _FOR_INDEPENDENT_SAMPLES & set(scores):
            scores[name][:] = np.nan
        return scores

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


class PairedClasses:
    """Scores each class against the others as a paired comparison of its own, since the aligned
    ranks differ from class to class."""

    def __init__(self, comparison: Comparison, settings: Settings) -> None:
        label, reference = comparison.label, comparison.reference
        assert comparison.strata is not None
        blocks = comparison.strata.codes
        self.measures = SharedSort([comparison], settings)
        of_scan = {field.name: getattr(settings, field.name) for field in fields(Settings)}
        of_scan.update(also=("direction",), sort_by="p")
        with_direction = Settings(**of_scan)
        self._contrasts: dict[int, PairedLabel] = {}
        others = label.codes != UNUSED if reference is None else label.codes == reference
        for j in range(len(label.classes)):
            sides = np.where(label.codes == j, _CLASS, np.where(others, _OTHERS, UNUSED))
            if np.isin(blocks[sides == _CLASS], blocks[sides == _OTHERS]).any():
                two = Label(label.name, ("class", "others"), sides.astype(np.int32))
                contrast = Comparison(two, comparison.sample_ids, comparison.strata, paired=True)
                self._contrasts[j] = PairedLabel(contrast, with_direction)

    def score(self, block: Block, gene_ids: Sequence[str], buffers: Buffers) -> list[Scores]:
        (described,) = self.measures.score(block, gene_ids, buffers)
        shape = described["auc"].shape
        tested: Scores = {
            "status": np.full(shape, Status.single_class, np.int8),
            "p_method": np.full(shape, NO_CODE, np.int8),
            **{name: np.full(shape, np.nan) for name in ("xi", "log_p", "score")},
        }
        for j, contrast in self._contrasts.items():
            (scores,) = contrast.score(block, gene_ids, buffers)
            # The paired test is one of shift. Ranks within pairs would give only the sign test.
            z = 0.0 - ndtri_exp(scores["log_p"] - math.log(2))
            scores["score"] = np.where(scores["highest_class"] == _CLASS, z, 0.0 - z)
            for name, values in tested.items():
                values[:, j] = scores[name]
        scores = with_tests(described, tested)
        # Pairs are tested for a shift alone, so that is what a marker has.
        shifted = np.abs(np.nan_to_num(scores["score"])) > 0
        is_up = scores["score"][shifted] > 0
        scores["pattern"][shifted] = np.where(is_up, Pattern.up, Pattern.down)
        return [scores]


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
