"""Score a batch of comparisons: sort each gene once, then measure it under each of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import Scores
from xiscan.design import UNUSED, Comparison, Label
from xiscan.kernels.compiler.jit import Call
from xiscan.kernels.measures.variance import sliding_counts
from xiscan.scoring.cautions import draws_at_random
from xiscan.scoring.class_scores import ClassScores
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.kernel_calls import calls_named
from xiscan.scoring.label_scores import LabelScores, detected_enough
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.tiles import (
    LOADED_TYPES,
    STRIP_VALUES,
    TILE_VALUES,
    Buffers,
    Sorter,
    cut_for_fusing,
    cut_into_tiles,
    random_keys,
)
from xiscan.settings import Settings

_BYTES_PER_TILE_VALUE = 72  # sorted values, tie groups and bins, for each form of the gene
_BYTES_PER_SAMPLE = 120  # inside the kernels
CELLS_AT_ONCE = 500_000  # genes × strata × classes
_BYTES_PER_CELL = 100


class SharedSort:
    """For comparisons of one kind that have the same values and strata."""

    def __init__(
        self, comparisons: Sequence[Comparison], settings: Settings, *, aligned: bool = False
    ) -> None:
        """`aligned` says that the values are aligned ranks, and the strata their blocks."""
        self._comparisons, self._settings, self._aligned = comparisons, settings, aligned
        first, labels = comparisons[0], tuple(comparison.label for comparison in comparisons)
        self._test = named_test(settings.test)
        self._measure: Any = ClassScores if first.per_class else LabelScores
        tie_seed = settings.seed if settings.ties == "random" else None
        self._sorter = Sorter(replace(first.design, labels=labels), tie_seed)
        self.n_strata = self._sorter.n_strata
        self._sizes = [self._stratum_sizes(label) for label in labels]
        self._runs = [RunsNull(sizes) for sizes in self._sizes]
        self._codes = [np.array(label.codes, np.int32) for label in labels]
        self._strata = [
            self._sorter.strata_of(*of_label)
            for of_label in zip(self._codes, self._sizes, strict=True)
            if self._counts_in_strata()
        ]

    def score(self, block: Block, gene_ids: Sequence[str], buffers: Buffers) -> list[Scores]:
        """Return one Scores for each comparison."""
        cells = self._cells_per_gene() // (self.n_strata if self._strata else 1)
        step = max(CELLS_AT_ONCE // max(cells, 8), 1)
        if len(block) <= step:
            return self._score(block, gene_ids, buffers)
        return join_scores(
            self._score(block[start : start + step], gene_ids[start : start + step], buffers)
            for start in range(0, len(block), step)
        )

    @property
    def cost(self) -> float:
        """The work on a gene, as a multiple of sorting it and measuring it against one label."""
        subsamples = 30 * (self._settings.ci == "subsample")
        each = (1 + self._test.cost(self._settings) + subsamples) * self._measure.cost
        return each * len(self._comparisons)

    def working_bytes(self) -> int:
        n_samples = len(self._codes[0])
        forms = 1 + (self._settings.ties == "random")
        tile = max(TILE_VALUES, n_samples) * _BYTES_PER_TILE_VALUE * (forms + (self.n_strata > 1))
        if self._comparisons[0].reference is not None:  # the tables of pairs
            tile += max(TILE_VALUES, n_samples) * _BYTES_PER_TILE_VALUE
        cells = max(CELLS_AT_ONCE, self._cells_per_gene()) * _BYTES_PER_CELL
        return (
            tile + cells + 9 * max(STRIP_VALUES, n_samples) + _BYTES_PER_SAMPLE * forms * n_samples
        )

    def likely_calls(self, dtype: np.dtype, sparse: bool) -> list[Call]:
        measure = self._measures(0, np.empty(0, np.uint64), Buffers())[0]
        is_loaded = not sparse and dtype in LOADED_TYPES
        names = ["sort_genes", "load_genes"] if is_loaded else ["sort_genes"]
        names += measure.likely_kernels(
            has_rare_genes=sparse or dtype.kind != "f",
            is_alone=len(self._comparisons) == 1,
            in_strata=bool(self._strata),
        )
        slides = sliding_counts(self._sizes[0].shape[1]) is not None
        return calls_named(names, slides, dtype if is_loaded else np.float64)

    def _counts_in_strata(self) -> bool:
        """Return whether genes need not be split into their strata."""
        needs_tables = self._test.needs_class_counts or self._settings.ties == "random"
        return self.n_strata > 1 and not needs_tables and self._measure is LabelScores

    def _measures(self, n_genes: int, keys: np.ndarray, buffers: Buffers) -> list[Any]:
        """Return what gathers each comparison's numbers for so many genes."""
        return [
            self._measure(
                comparison,
                self._sorter.codes_to_look_up(codes),
                Context(self._settings, n_genes, sizes, runs, keys, buffers, aligned=self._aligned),
            )
            for comparison, codes, sizes, runs in zip(
                self._comparisons, self._codes, self._sizes, self._runs, strict=True
            )
        ]

    def _score(self, block: Block, gene_ids: Sequence[str], buffers: Buffers) -> list[Scores]:
        settings = self._settings
        keys = random_keys(gene_ids if draws_at_random(settings) else (), settings.seed, b"gene")
        measures = self._measures(len(block), keys, buffers)
        overhead = max(sizes.size for sizes in self._sizes)
        if settings.ties == "random" and isinstance(block, SparseBlock):
            overhead += block.n_samples  # its zeros are put in order too
        if len(measures) == 1 and measures[0].can_fuse:
            for genes, tile, source in cut_for_fusing(block, overhead, buffers):
                measures[0].add_fused(genes, tile, source, self._sorter)
        elif self._strata:
            for genes, tile in cut_into_tiles(block, self.n_strata, buffers, is_lean=True):
                whole = self._sorter.sort_whole(tile, buffers)
                for measure, strata in zip(measures, self._strata, strict=True):
                    measure.add_in_strata(genes, whole, strata)
        else:
            for genes, tile in cut_into_tiles(block, overhead, buffers):
                as_given, ties_broken = self._sorter.sort(tile, keys[genes], buffers)
                for measure in measures:
                    measure.add(genes, as_given, ties_broken)
        least = self._comparisons[0].min_detected
        return [
            measure.finish(detected_enough(block, codes != UNUSED, least) if least else None)
            for measure, codes in zip(measures, self._codes, strict=True)
        ]

    def _cells_per_gene(self) -> int:
        return sum(map(self._measure.cells_per_gene, self._comparisons, self._sizes))

    def _stratum_sizes(self, label: Label) -> np.ndarray:
        used, shape = label.codes != UNUSED, (self.n_strata, len(label.classes))
        cells = np.ravel_multi_index((self._sorter.stratum_of[used], label.codes[used]), shape)
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def join_scores(pieces: Iterable[Sequence[Scores]]) -> list[Scores]:
    """Return each comparison's scores over consecutive runs of genes."""
    return [
        {name: np.concatenate([scores[name] for scores in own]) for name in own[0]}
        for own in zip(*pieces, strict=True)
    ]
