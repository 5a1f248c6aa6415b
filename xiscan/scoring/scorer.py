"""Score one block of genes: sort each gene once, then measure it against every label."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE, Status
from xiscan.design import UNUSED, Design, Label
from xiscan.errors import OptionError
from xiscan.kernels.compiler.calls import Call
from xiscan.kernels.measures.neighbours import room_to_slide
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.cautions import about_strata, draws_at_random
from xiscan.scoring.detection import detected_enough
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.kernel_calls import calls_named
from xiscan.scoring.label_scores import COMPARATORS, LabelScores
from xiscan.scoring.paired import PairedScores
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import NO_CODES, Sorter, random_keys
from xiscan.scoring.tiles import (
    LOADED_TYPES,
    PANEL_VALUES,
    TILE_VALUES,
    cut_for_fusing,
    cut_into_tiles,
)
from xiscan.settings import Settings

# Arrays with an entry for each gene. They are named as the table's columns, but for `log_p`, the
# natural logarithm of the p-value, and `contributions`, which is genes × classes. The columns
# `status`, `p_method`, `scale` and `top_class` hold codes.
Scores = dict[str, np.ndarray]

_BYTES_PER_TILE_VALUE = 72  # sorted values, tie groups and bins, for each form of the gene
_BYTES_PER_SAMPLE = 120  # inside the kernels
CELLS_AT_ONCE = 500_000  # genes × strata × classes
_BYTES_PER_CELL = 100


class Scorer:
    """Turns blocks into per-gene numbers, which never depend on the block that a gene is in.

    It can be pickled, and shared between threads.
    """

    def __init__(self, design: Design, settings: Settings, *, aligned: bool = False) -> None:
        """`aligned` is for `PairedScores`: the values are ranks, and the strata their blocks."""
        self.design, self.settings, self._aligned = design, settings, aligned
        self.test = named_test(settings.test)
        random_ties = settings.ties == "random"
        self._sorter = Sorter(design, settings.seed if random_ties else None)
        self._sizes = [self._stratum_sizes(label) for label in design.labels]
        self._runs = [RunsNull(sizes) for sizes in self._sizes]
        self._codes = [np.array(label.codes, np.int32) for label in design.labels]
        self._strata = [
            self._sorter.strata_of(*of_label)
            for of_label in zip(self._codes, self._sizes, strict=True)
            if self._counts_in_strata()
        ]
        self._draws = draws_at_random(settings)
        self._per_thread = threading.local()
        self._refuse_what_cannot_be_done()
        self.warnings = list(dict.fromkeys(about_strata(design, settings)))
        # Labels share a sort only if they have the same strata; else one would change another.
        self._apart: list[Scorer] = []
        is_shared = not design.paired and all(sizes.any(axis=1).all() for sizes in self._sizes)
        if len(design.labels) > 1 and not is_shared:
            alone = (replace(design, labels=(label,)) for label in design.labels)
            self._apart = [type(self)(one, settings) for one in alone]
        elif design.paired:
            self._paired = PairedScores(design, settings, Scorer)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.settings)

    def warm_up(self, dtype: np.dtype, sparse: bool) -> None:
        """Load or compile the kernels that every such block needs, before threads start."""
        n_samples = len(self._codes[0])
        no_values = SparseBlock(
            np.zeros(2, np.int64), np.empty(0, np.int32), np.empty(0), n_samples
        )
        block = no_values if sparse else np.zeros((1, n_samples), dtype)
        self.score(block, ["gene"] * len(block))

    @property
    def cost(self) -> float:
        """The work on a gene, as a multiple of sorting it and measuring it against one label."""
        subsamples = 30 * (self.settings.ci == "subsample")
        return (1 + self.test.cost(self.settings) + subsamples) * len(self.design.labels)

    def work_per_gene(self, n_stored: float) -> float:
        """In values that could be sorted meanwhile. For a rare gene, most of it is the p-values."""
        return n_stored * self.cost + self._cases_per_gene() * self.test.cost_of_tail

    def _cases_per_gene(self) -> int:
        return len(self.design.labels)

    def likely_calls(self, dtype: np.dtype, sparse: bool) -> list[Call]:
        """The kernels that such blocks will probably need. A wrong guess costs only time."""
        sizes, no_keys = self._sizes[0], np.empty(0, np.uint64)
        context = Context(self.settings, 0, sizes, self._runs[0], no_keys, Buffers())
        is_loaded = not sparse and dtype in LOADED_TYPES
        names = ["sort_genes", *["load_genes"] * is_loaded]
        names += self._likely_kernels(context, has_rare_genes=sparse or dtype.kind != "f")
        slides = room_to_slide(sizes.shape[1]) is not None
        return calls_named(names, slides, dtype if is_loaded else np.float64)

    def _likely_kernels(self, context: Context, has_rare_genes: bool) -> list[str]:
        names = list(self.test(context).likely_kernels(has_rare_genes))
        if self._strata:
            return [*names, "count_in_strata"]
        is_plain = self._sorter.n_strata == 1
        wanted = {
            "knn_variance": is_plain and self.settings.ci == "knn",
            "add_rank_sums": "direction" in self.settings.also,
            "sort_and_count": len(self._sizes) == 1 and LabelScores(NO_CODES, context).is_simple,
        }
        return [*names, "tabulate", "count_matches", *(name for name in wanted if wanted[name])]

    def working_bytes(self) -> int:
        """What one call of `score` may allocate, besides its block and its result."""
        n_samples = len(self._codes[0])
        forms = 1 + (self.settings.ties == "random")
        tile = (
            max(TILE_VALUES, n_samples)
            * _BYTES_PER_TILE_VALUE
            * (forms + (self._sorter.n_strata > 1))
        )
        cells = max(CELLS_AT_ONCE, self._cells_per_gene()) * _BYTES_PER_CELL
        return (
            tile + cells + 9 * max(PANEL_VALUES, n_samples) + _BYTES_PER_SAMPLE * forms * n_samples
        )

    def score(self, block: Block, gene_ids: Sequence[str]) -> list[Scores]:
        """One Scores for each label."""
        if self._apart:
            return [scorer.score(block, gene_ids)[0] for scorer in self._apart]
        if self.design.paired:
            return [self._score_paired(block, gene_ids)]
        cells = self._cells_per_gene() // (self._sorter.n_strata if self._strata else 1)
        step = max(CELLS_AT_ONCE // max(cells, 8), 1)
        if len(block) <= step:
            return self._score(block, gene_ids)
        parts = [
            self._score(block[start : start + step], gene_ids[start : start + step])
            for start in range(0, len(block), step)
        ]
        return join_scores(parts)

    def _score_paired(self, block: Block, gene_ids: Sequence[str]) -> Scores:
        """For the one label of a paired design."""
        (scores,) = join_scores([part] for part in self._paired.score(block, gene_ids))
        if least := self.design.min_detected:
            detected = detected_enough(block, self._codes[0] != UNUSED, least)
            scores["status"][~detected] = Status.filtered
        for name in set(scores) - {"status", "n", "n_classes", "tie_fraction"}:
            empty = np.nan if scores[name].dtype.kind == "f" else NO_CODE
            scores[name][scores["status"] != Status.ok] = empty
        return scores

    def _counts_in_strata(self) -> bool:
        """Whether genes need not be split into their strata."""
        needs_tables = self.test.needs_class_counts or self.settings.ties == "random"
        return self._sorter.n_strata > 1 and not needs_tables

    def _label_scores(self, number: int, context: Context) -> Any:
        """What gathers one label's numbers; see LabelScores."""
        return LabelScores(self._sorter.codes_to_look_up(self._codes[number]), context)

    def _score(self, block: Block, gene_ids: Sequence[str]) -> list[Scores]:
        buffers = self._per_thread.__dict__.setdefault("buffers", Buffers())
        keys = random_keys(gene_ids if self._draws else (), self.settings.seed, b"gene")
        contexts = (
            Context(self.settings, len(block), sizes, runs, keys, buffers, aligned=self._aligned)
            for sizes, runs in zip(self._sizes, self._runs, strict=True)
        )
        labels = [self._label_scores(number, context) for number, context in enumerate(contexts)]
        overhead = max(sizes.size for sizes in self._sizes)
        if self.settings.ties == "random" and isinstance(block, SparseBlock):
            overhead += block.n_samples  # its zeros are put in order too
        if len(labels) == 1 and labels[0].can_fuse:
            for genes, tile, source in cut_for_fusing(block, overhead, buffers):
                labels[0].add_fused(genes, tile, source, self._sorter)
        elif self._strata:
            for genes, tile in cut_into_tiles(block, self._sorter.n_strata, buffers, is_lean=True):
                whole = self._sorter.sort_whole(tile, buffers)
                for label, strata in zip(labels, self._strata, strict=True):
                    label.add_in_strata(genes, whole, strata)
        else:
            for genes, tile in cut_into_tiles(block, overhead, buffers):
                as_given, ties_broken = self._sorter.sort(tile, keys[genes], buffers)
                for label in labels:
                    label.add(genes, as_given, ties_broken)
        least = self.design.min_detected
        return [
            label.finish(detected_enough(block, codes != UNUSED, least) if least else None)
            for label, codes in zip(labels, self._codes, strict=True)
        ]

    def _cells_per_gene(self) -> int:
        """A gene's other numbers weigh about as much as eight classes."""
        return sum(sizes.size + 8 for sizes in self._sizes)

    def _stratum_sizes(self, label: Label) -> np.ndarray:
        used, shape = label.codes != UNUSED, (self._sorter.n_strata, len(label.classes))
        cells = np.ravel_multi_index((self._sorter.stratum_of[used], label.codes[used]), shape)
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def _refuse_what_cannot_be_done(self) -> None:
        unstratified = ",".join(name for name in COMPARATORS if name in self.settings.also)
        if self.design.paired and not self.test.serves_pairs:
            raise OptionError(
                f"--test {self.test.name} takes the samples as independent, so it cannot be used "
                "with --paired. Use --test shift."
            )
        if unstratified and self._sorter.n_strata > 1 and not self.design.paired:
            raise OptionError(
                f"--also {unstratified} cannot be used with --strata, --covariate or --depth "
                "match: it would compare samples across strata. Run it as a scan of its own."
            )


def join_scores(pieces: Iterable[Sequence[Scores]]) -> list[Scores]:
    """Each label's scores over consecutive runs of genes."""
    return [
        {name: np.concatenate([scores[name] for scores in label]) for name in label[0]}
        for label in zip(*pieces, strict=True)
    ]
