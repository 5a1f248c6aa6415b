"""Score one block of genes for markers: sort each gene once, then compare every class."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from xiscan.blocks import Block
from xiscan.columns import NO_CODE, Pattern, Status
from xiscan.design import Design, Label
from xiscan.errors import OptionError, did_you_mean
from xiscan.kernels.fused import ClassMeasures, ClassSteps, Measures
from xiscan.kernels.measures.extent import EXTENT, measure_extent
from xiscan.kernels.measures.neighbours import KNN_VARIANCE
from xiscan.kernels.measures.placements import PLACEMENT, REST, place_classes
from xiscan.kernels.measures.pooled_ranks import LINKS, RANK_SUM
from xiscan.kernels.measures.totals import TOTALS
from xiscan.kernels.sorting.sort import Sorted, Tile
from xiscan.phrases import counted, some
from xiscan.scoring.cautions import USEFUL_P
from xiscan.scoring.contrasts import Contrasts
from xiscan.scoring.formulas.pattern import pattern_of
from xiscan.scoring.fusing import Fusing
from xiscan.scoring.paired_contrasts import PairedContrasts
from xiscan.scoring.scorer import CELLS_AT_ONCE, Scorer, Scores, join_scores
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import Sorter
from xiscan.scoring.tiles import Source
from xiscan.settings import MarkerSettings

# The arrays of a Scores that have one entry for each gene. The others are genes × classes.
ABOUT_VALUES = ("smallest", "largest", "is_whole", "n_values", "n_zeros")


class MarkerScorer(Scorer):
    def __init__(self, design: Design, settings: MarkerSettings, kept_bytes: int = 0) -> None:
        """`kept_bytes` is memory that the table needs however few the genes are."""
        super().__init__(design, settings)
        self._kept_bytes = kept_bytes
        self._references = [_reference_in(label, settings.reference) for label in design.labels]
        for of_label in zip(design.labels, self._sizes, self._references, strict=True):
            self.warnings += _about_small_classes(*of_label)
        if design.paired and not self._apart:
            self._paired_contrasts = PairedContrasts(design, settings, self._references[0])

    @property
    def cost(self) -> float:
        # The engine sizes a part by this. At the second figure, its genes × classes stay under
        # half a million if a twentieth of the values are stored.
        return max(2 * super().cost, 160 * self._cases_per_gene() / len(self._codes[0]))

    def _cases_per_gene(self) -> int:
        return sum(len(label.classes) for label in self.design.labels)

    def _likely_kernels(self, context: Context, has_rare_genes: bool) -> list[str]:
        of_test = self.test(replace(context, against_rest=True)).likely_kernels(has_rare_genes)
        own = ["tabulate", "count_matches", "place_classes", "measure_extent"]
        return [*of_test, *own, *["count_against_rest"] * (self._references[0] is None)]

    def working_bytes(self) -> int:
        return super().working_bytes() + self._kept_bytes

    def _cells_per_gene(self) -> int:
        """Against the rest, all the classes' two-class scans are in memory together. Against a
        reference they take turns."""
        if self._references[0] is not None:
            return super()._cells_per_gene()
        return sum(sizes.shape[1] * (2 * len(sizes) + 8) for sizes in self._sizes)

    def _counts_in_strata(self) -> bool:
        return False

    def _label_scores(self, number: int, context: Context) -> _LabelMarkers:
        reference = self._references[number]
        contrasts = None if self.design.paired else Contrasts(context, reference)
        codes = self._sorter.codes_to_look_up(self._codes[number])
        return _LabelMarkers(codes, context, reference, contrasts)

    def _score_paired(self, block: Block, gene_ids: Sequence[str]) -> Scores:
        step, parts = max(CELLS_AT_ONCE // self._cells_per_gene(), 1), []
        for start in range(0, len(block), step):
            genes, ids = block[start : start + step], gene_ids[start : start + step]
            (described,) = self._score(genes, ids)
            parts.append([_joined(described, self._paired_contrasts.score(genes, ids))])
        (scores,) = join_scores(parts)
        # Pairs are tested for a shift alone, so that is what a marker has.
        shifted = np.abs(np.nan_to_num(scores["score"])) > 0
        scores["pattern"][shifted] = np.where(
            scores["score"][shifted] > 0, Pattern.up, Pattern.down
        )
        return scores


class _LabelMarkers:
    """One block's numbers for one label, gathered tile by tile."""

    def __init__(
        self,
        codes: np.ndarray,
        context: Context,
        reference: int | None,
        contrasts: Contrasts | None,
    ) -> None:
        """Without `contrasts`, it only describes the classes, and the caller joins on the tests."""
        self._codes, self._context, self._contrasts = codes, context, contrasts
        self._reference = REST if reference is None else reference
        self._placed = np.empty((context.n_genes, context.stratum_sizes.shape[1]), PLACEMENT)
        self._extent = np.empty(context.n_genes, EXTENT)
        of_test = ("sum_pooled_ranks",) * named_test(context.settings.test).takes_rank_sums
        self._fusing = Fusing(context, (*ClassSteps._fields[:-1], *of_test))

    @property
    def can_fuse(self) -> bool:
        test = named_test(self._context.settings.test)
        is_against_rest = self._contrasts is not None and self._reference == REST
        needs_entries = test.needs_class_counts and not test.takes_rank_sums
        return is_against_rest and not needs_entries and self._fusing.is_possible

    def add_fused(self, genes: slice, tile: Tile, source: Source, sorter: Sorter) -> None:
        """Sort the tile and `add` it, to the same numbers but faster."""
        assert self._contrasts is not None
        placed = self._placed[genes]
        excess, totals = np.zeros(placed.shape), np.zeros(placed.size, TOTALS)
        out = Measures(np.zeros(len(placed), TOTALS), excess, np.empty(0, KNN_VARIANCE), excess[:0])
        sums = np.zeros(placed.shape, RANK_SUM)
        of_classes = ClassMeasures(placed, self._extent[genes], totals, sums, np.empty(0, LINKS))
        groups = self._fusing.measure(tile, source, sorter, out, of_classes)
        self._contrasts.add_counted(genes, groups, totals, sums.reshape(-1, 1))

    def add(self, genes: slice, as_given: Sorted, ties_broken: Sorted | None) -> None:
        tabulate = self._context.tabulate
        groups = tabulate("marker groups", as_given, self._codes)
        place_classes(groups, self._reference, self._placed[genes])
        measure_extent(groups, self._extent[genes])
        if self._contrasts is not None:
            broken = (
                None if ties_broken is None else tabulate("broken groups", ties_broken, self._codes)
            )
            self._contrasts.add(genes, groups, broken)

    def finish(self, detected: np.ndarray | None) -> Scores:
        """`detected` says which genes pass --min-detected, if that was given."""
        described = {name: self._placed[name] for name in PLACEMENT.names or ()}
        described |= {name: self._extent[name] for name in ABOUT_VALUES}
        described["filtered"] = np.zeros(len(self._placed), bool) if detected is None else ~detected
        return (
            described if self._contrasts is None else _joined(described, self._contrasts.finish())
        )


def _joined(described: Scores, tested: Scores) -> Scores:
    scores = described | tested
    scores["pattern"] = pattern_of(scores["auc"], scores.pop("spread"), scores["xi"])
    scores["status"][scores.pop("filtered")] = Status.filtered
    untested = np.nonzero(scores["status"] != Status.ok)
    for name in ("xi", "log_p", "auc", "score", "pattern", "p_method"):
        scores[name][untested] = np.nan if scores[name].dtype.kind == "f" else NO_CODE
    return scores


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


def _about_small_classes(label: Label, sizes: np.ndarray, reference: int | None) -> Iterator[str]:
    """`sizes` are strata × classes."""
    others = (
        sizes.sum(axis=1, keepdims=True) - sizes if reference is None else sizes[:, [reference]]
    )
    log_ways = (gammaln(sizes + others + 1) - gammaln(sizes + 1) - gammaln(others + 1)).sum(axis=0)
    is_small = np.exp(-log_ways) > USEFUL_P
    if small := [label.classes[j] for j in np.flatnonzero(is_small) if j != reference]:
        yield (
            f"For {counted(len(small), 'class')} of {label.name} ({some(small)}) there are so few "
            f"samples that no valid p-value can be below {USEFUL_P:g}. Expect few markers or none."
        )
