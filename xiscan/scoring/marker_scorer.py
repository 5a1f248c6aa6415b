"""Score one block of genes for markers: sort each gene once, then compare every class."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE, Status
from xiscan.design import UNUSED, Design, Label
from xiscan.errors import OptionError, did_you_mean
from xiscan.io.phrases import counted, some
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.extent import EXTENT, measure_extent
from xiscan.kernels.measures.placements import PLACEMENT, REST, place_classes
from xiscan.kernels.sorting.sort import Sorted
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.contrasts import Contrasts
from xiscan.scoring.detection import detected_enough
from xiscan.scoring.formulas.pattern import pattern_of
from xiscan.scoring.scorer import Scorer, Scores
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import random_keys
from xiscan.scoring.tiles import cut_into_tiles
from xiscan.settings import MarkerSettings

# The arrays of a Scores that have one entry for each gene. The others are genes × classes.
ABOUT_VALUES = ("smallest", "largest", "is_whole", "n_values", "n_zeros")
_DESCRIPTIVE = ("mean_in", "mean_out", "detected_in", "detected_out", "n_in", "n_out")
_USEFUL_P = 1e-3  # as for a scan: short of this, next to nothing survives the adjustment


class MarkerScorer(Scorer):
    def __init__(self, design: Design, settings: MarkerSettings, kept_bytes: int = 0) -> None:
        """`kept_bytes` is memory that the table needs however few the genes are."""
        super().__init__(design, settings)
        self._kept_bytes = kept_bytes
        self._references = [_reference_in(label, settings.reference) for label in design.labels]
        for label, reference in zip(design.labels, self._references, strict=True):
            self.warnings += _about_small_classes(label, reference)

    @property
    def cost(self) -> float:
        n_classes = sum(len(label.classes) for label in self.design.labels)
        # The engine sizes a part by this. At the second figure, its genes × classes stay under
        # half a million if a twentieth of the values are stored.
        return max(2 * super().cost, 160 * n_classes / len(self._codes[0]))

    def working_bytes(self) -> int:
        return super().working_bytes() + self._kept_bytes

    def _cells_per_gene(self) -> int:
        """Each class is a scan of its own, with two classes."""
        return sum(sizes.shape[1] * (2 * len(sizes) + 8) for sizes in self._sizes)

    def _score(self, block: Block, gene_ids: Sequence[str]) -> list[Scores]:
        buffers = self._per_thread.__dict__.setdefault("buffers", Buffers())
        keys = random_keys(gene_ids if self._draws else (), self.settings.seed, b"gene")
        labels = [
            _LabelMarkers(codes, Context(self.settings, len(block), sizes, runs, keys, buffers), j)
            for codes, sizes, runs, j in zip(
                self._codes, self._sizes, self._runs, self._references, strict=True
            )
        ]
        overhead = max(sizes.size for sizes in self._sizes)
        if self.settings.ties == "random" and isinstance(block, SparseBlock):
            overhead += block.n_samples  # its zeros are put in order too
        for genes, tile in cut_into_tiles(block, overhead, buffers):
            as_given, ties_broken = self._sorter.sort(tile, keys[genes], buffers)
            for label in labels:
                label.add(genes, as_given, ties_broken)
        least = self.design.min_detected
        return [
            label.finish(detected_enough(block, codes != UNUSED, least) if least else None)
            for label, codes in zip(labels, self._codes, strict=True)
        ]


class _LabelMarkers:
    """One block's numbers for one label, gathered tile by tile."""

    def __init__(self, codes: np.ndarray, context: Context, reference: int | None) -> None:
        self._codes, self._context = codes, context
        self._reference = REST if reference is None else reference
        self._contrasts = Contrasts(context, reference)
        self._placed = np.empty((context.n_genes, context.stratum_sizes.shape[1]), PLACEMENT)
        self._extent = np.empty(context.n_genes, EXTENT)

    def add(self, genes: slice, as_given: Sorted, ties_broken: Sorted | None) -> None:
        groups = self._tabulate("marker groups", as_given)
        place_classes(groups, self._reference, self._placed[genes])
        measure_extent(groups, self._extent[genes])
        broken = None if ties_broken is None else self._tabulate("broken groups", ties_broken)
        self._contrasts.add(genes, groups, broken)

    def _tabulate(self, name: str, segments: Sorted) -> Groups:
        sizes = self._context.stratum_sizes
        groups = self._context.buffers.groups(
            name, len(segments.n_sorted), sizes.shape[1], len(segments.values)
        )
        tabulate(segments, self._codes, sizes, groups)
        return groups

    def finish(self, detected: np.ndarray | None) -> Scores:
        """`detected` says which genes pass --min-detected, if that was given."""
        scores, placed = self._contrasts.finish(), self._placed
        scores |= {name: placed[name] for name in ("auc", "score", *_DESCRIPTIVE)}
        scores["pattern"] = pattern_of(scores["auc"], placed["spread"], scores["xi"])
        if detected is not None:
            scores["status"][~detected] = Status.filtered
        untested = np.nonzero(scores["status"] != Status.ok)
        for name in ("xi", "log_p", "auc", "score", "pattern", "p_method"):
            scores[name][untested] = np.nan if scores[name].dtype.kind == "f" else NO_CODE
        return scores | {name: self._extent[name] for name in ABOUT_VALUES}


def _reference_in(label: Label, reference: str | None) -> int | None:
    if reference is None:
        return None
    if reference not in label.classes:
        offer = did_you_mean(reference, label.classes) or f" It has: {some(label.classes, 20)}."
        raise OptionError(
            f"--reference {reference!r} is no class of {label.name} among the samples that were "
            f"kept.{offer}"
        )
    return label.classes.index(reference)


def _about_small_classes(label: Label, reference: int | None) -> Iterator[str]:
    def least_p(n_in: int, n_out: int) -> float:
        log_ways = math.lgamma(n_in + n_out + 1) - math.lgamma(n_in + 1) - math.lgamma(n_out + 1)
        return math.exp(-log_ways)

    sizes = label.class_sizes.tolist()
    n = sum(sizes)
    small = [
        name
        for j, (name, size) in enumerate(zip(label.classes, sizes, strict=True))
        if j != reference
        and least_p(size, n - size if reference is None else sizes[reference]) > _USEFUL_P
    ]
    if small:
        yield (
            f"For {counted(len(small), 'class')} of {label.name} ({some(small)}) there are so few "
            f"samples that no valid p-value can be below {_USEFUL_P:g}. Expect no markers there."
        )
