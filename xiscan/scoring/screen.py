"""Score a block of genes against many labels, and keep the pairs whose p-value is small.

No pair with a p-value above --max-q can be a hit, so only the others are kept, beside each label's
number of tests. A filter passes over most pairs. The rest are measured and given the p-values of a
scan, by the scan's own null distributions.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import HIT_Q, Scores, Status
from xiscan.design import UNUSED, Comparison, Label, ValueChange
from xiscan.kernels.compiler.jit import Call
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.measures.matches import TOTALS
from xiscan.kernels.measures.rank_sums import LINKS, RANK_SUM
from xiscan.kernels.nulls import policy
from xiscan.kernels.nulls.fitted import SHAPE
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.screen import filters, pairs
from xiscan.kernels.screen.filters import COLUMNS, Indicators, Level
from xiscan.kernels.screen.pairs import NO_LABEL, Arranged, Measured, Members, Ordered
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.formulas import coefficient
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.label_scores import status_of
from xiscan.scoring.significance.nulls import KRUSKAL_WALLIS, MarginNulls
from xiscan.scoring.tiles import TILE_VALUES, Buffers, cut_into_tiles
from xiscan.settings import Settings

# One record for each pair that is kept. `label` is a place in the list of comparisons.
PAIR = np.dtype(
    [
        *((name, np.int32) for name in ("gene", "label", "n", "highest_class")),
        *((name, np.float64) for name in ("log_p", "xi", "auc")),
    ]
)

_MOST_FILTERED_P = 0.1  # above this level the filters' bounds fail, and would save little
_MOST_FILTERED_CLASSES = 64
_FEWEST_SHARING = 8  # labels for which a layout gets a batch of its own
_FEWEST_FOR_MATCHES = 16  # with fewer, measuring every pair is quicker than M's filter
_WIDEST_ROW = 32
_TILE_PAIRS = 2_000_000
_CELLS_AT_ONCE = 60_000  # cases × strata × classes
_PAIRS_PER_VALUE = 5  # that cost as much as sorting one value
_BYTES_PER_TILE_VALUE, _BYTES_PER_CELL = 80, 400
_BYTES_PER_LABEL = 2500  # its Python objects, and its line in the run record
_NO_ALIASES = np.empty(0, np.uint32)

# Sets each pair of genes × labels that may reach the level.
Filter = Callable[[Arranged, np.ndarray], None]


def kept_level(settings: Settings) -> float:
    """Return the p-value up to which pairs are kept. A merge may ask for any q-value up to it."""
    return 1.0 if settings.max_q is None else max(settings.max_q, HIT_Q)


class ScreenScorer:
    """Turns a block into one Scores: the fields of PAIR for each pair that is kept, `tested` with
    a count for each label, `n_genes` and the `level` of `kept_level`.

    It can be pickled, and shared between threads.
    """

    def __init__(
        self, comparisons: Iterable[Comparison], settings: Settings, *, filtered: bool = True
    ) -> None:
        """Without `filtered`, every pair is measured. That is for checking the filters."""
        self.comparisons, self.settings = list(comparisons), settings
        self.warnings: list[str] = []
        self._batches: dict[tuple[ValueChange, ...], list[_Batch]] = {}
        for places in _batched(self.comparisons):
            batch = _Batch(
                [self.comparisons[place] for place in places], places, settings, filtered
            )
            self._batches.setdefault(self.comparisons[places[0]].changes, []).append(batch)
        self._n_samples = len(self.comparisons[0].label.codes)
        self._per_thread = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.comparisons, self.settings)

    def score(self, block: Block, gene_ids: Sequence[str]) -> list[Scores]:
        buffers = self._per_thread.__dict__.setdefault("buffers", Buffers())
        tested, kept = np.zeros(len(self.comparisons), np.int64), [np.empty(0, PAIR)]
        least = self.comparisons[0].min_detected
        for changes, batches in self._batches.items():
            values = block
            for change in changes:
                values = change(values, gene_ids)
            used = np.any([batch.used for batch in batches], axis=0).astype(np.uint8)
            for genes, ordered in self._ordered_tiles(values, used, buffers):
                detections = _detections(values[genes]) if least else None
                for batch in batches:
                    for found in batch.score(ordered, detections, tested, buffers):
                        found["gene"] += genes.start
                        kept.append(found)
        columns = {name: np.concatenate([some[name] for some in kept]) for name in PAIR.names or ()}
        about = {"n_genes": np.array([len(block)]), "level": np.array([kept_level(self.settings)])}
        return [{**columns, "tested": tested, **about}]

    @staticmethod
    def join(pieces: Iterable[Sequence[Scores]]) -> list[Scores]:
        """Return the scores of consecutive blocks as those of one."""
        blocks, genes, n_genes = [scores for (scores,) in pieces], [], 0
        for scores in blocks:
            genes.append(scores["gene"] + np.int32(n_genes))
            n_genes += int(scores["n_genes"][0])
        joined = {name: np.concatenate([own[name] for own in blocks]) for name in PAIR.names or ()}
        joined |= {"gene": np.concatenate(genes), "n_genes": np.array([n_genes])}
        return [
            {**blocks[0], **joined, "tested": np.sum([own["tested"] for own in blocks], axis=0)}
        ]

    def warm_up(self, dtype: np.dtype, sparse: bool) -> None:
        """Load or compile the kernels that every block needs, before threads start."""
        ScreenScorer(self.comparisons[:_FEWEST_FOR_MATCHES], self.settings).score(
            (np.arange(self._n_samples)[None] % 100).astype(dtype), ["gene"]
        )

    def likely_calls(self, dtype: np.dtype, sparse: bool) -> list[Call]:
        return []

    @property
    def cost(self) -> float:
        """The work on a gene as a multiple of sorting it, such that a part has few enough pairs."""
        n_layouts = sum(batch.n_layouts for own in self._batches.values() for batch in own)
        return 1 + min(n_layouts, 8) / 2 + self._kept_per_gene() * 20 / self._n_samples

    def work_per_gene(self, n_stored: float) -> float:
        """Return it in values that could be sorted meanwhile."""
        return self._n_samples * self.cost + len(self.comparisons) * _PAIRS_PER_VALUE

    def working_bytes(self) -> int:
        """Return what one call of `score` may allocate, besides its block and its result."""
        tile = max(TILE_VALUES, self._n_samples) * _BYTES_PER_TILE_VALUE
        rank_sums = min(policy.SMALL_CLASS * self._n_samples // 4, policy.MAX_RANK_SUMS)
        exact_tables = 8 * policy.SMALL_CLASS * rank_sums
        return tile + 4 * _TILE_PAIRS + _CELLS_AT_ONCE * _BYTES_PER_CELL + exact_tables

    def label_bytes(self) -> int:
        """Return the memory of the labels, in all their forms, and of their null distributions."""
        given = (label for own in self.comparisons for label in (own.label, own.strata) if label)
        codes = sum({id(label.codes): label.codes.nbytes for label in given}.values())
        forms = sum(batch.nbytes for own in self._batches.values() for batch in own)
        return codes + forms + _BYTES_PER_LABEL * len(self.comparisons)

    def _kept_per_gene(self) -> float:
        return len(self.comparisons) * kept_level(self.settings)

    def _ordered_tiles(
        self, block: Block, used: np.ndarray, buffers: Buffers
    ) -> Iterator[tuple[slice, Ordered]]:
        n_used, overhead = int(used.sum()), len(self.comparisons) * TILE_VALUES // _TILE_PAIRS
        overhead += self._n_samples if isinstance(block, SparseBlock) else 0
        for genes, tile in cut_into_tiles(block, overhead, buffers):
            sorted_genes = buffers.sorted("screen", tile.offsets, len(tile.values))
            sort_genes(tile, used, _NO_ALIASES, 0, sorted_genes)
            n_genes = genes.stop - genes.start
            both = buffers.array("ordered", 2 * n_genes * n_used, np.uint32)
            samples, ties = both.reshape(2, n_genes, n_used)
            ordered = Ordered(samples, ties, np.empty(n_genes, np.int64))
            pairs.order_samples(sorted_genes, used, ordered)
            yield genes, ordered


def compile_kernels() -> None:
    """Run every kernel that only a screen uses."""
    samples = np.arange(60, dtype=np.int32)
    for test, n_classes, has_gaps in product(("shift", "auto"), (2, 3), (False, True)):
        classes = tuple(map(str, range(n_classes)))
        codes = (
            np.where(has_gaps & (samples == place), UNUSED, samples % n_classes).astype(np.int32)
            for place in range(_FEWEST_FOR_MATCHES)
        )
        comparisons = [Comparison(Label("label", classes, own)) for own in codes]
        scorer = ScreenScorer(comparisons, Settings(test=test, max_q=HIT_Q))
        scorer.score((samples % 6 * 100.0 + samples)[None], ["gene"])


class _Batch:
    """Labels with as many classes and strata as each other. Either all have one layout, or each
    may have its own."""

    def __init__(
        self, comparisons: list[Comparison], places: list[int], settings: Settings, filtered: bool
    ) -> None:
        self._places, self._is_shift = np.array(places, np.int32), settings.test == "shift"
        p = kept_level(settings)
        self._most_log_p = math.log(p) + 1e-9
        self._min_detected = comparisons[0].min_detected
        layouts: dict[bytes, int] = {}
        self._layout_of = np.array(
            [layouts.setdefault(_layout(own).tobytes(), len(layouts)) for own in comparisons]
        )
        self._layouts = np.array([np.frombuffer(layout, np.int32) for layout in layouts])
        self.n_layouts, self.used = len(layouts), (self._layouts != UNUSED).any(axis=0)
        self._n_strata = int(self._layouts.max()) + 1
        self._n_classes = len(comparisons[0].label.classes)
        self._class_sizes, self._members = self._list_members(comparisons)
        self._runs = None if self._is_shift else RunsNull(self._class_sizes)
        # The layout under which all its labels are filtered, if there is one.
        self._whole = self._layouts if self.n_layouts == 1 else _united(comparisons)
        self.nbytes = self._layouts.nbytes + self._class_sizes.nbytes + self._members.samples.nbytes
        self.nbytes += 0 if self._runs is None else self._runs.nbytes
        self._filter = None
        if filtered and p <= _MOST_FILTERED_P and self._n_classes <= _MOST_FILTERED_CLASSES:
            self._filter = self._filter_at(
                Level(*(-ndtri([p, p / 2, p / 8])).tolist()), comparisons
            )

    def score(
        self, ordered: Ordered, detections: np.ndarray | None, tested: np.ndarray, buffers: Buffers
    ) -> Iterator[np.ndarray]:
        """Yield a tile's kept pairs, and add its tests to each label's count in `tested`."""
        wanted = self._worth_testing(ordered, detections)
        tested[self._places] += wanted.sum(axis=0)[self._layout_of]
        genes = np.flatnonzero(wanted.any(axis=1))
        if not len(genes):
            return
        chosen, whole = np.zeros((len(genes), len(self._places)), bool), None
        if self._whole is not None and (self._filter or self.n_layouts == 1):
            whole = _arrange(ordered, genes, np.zeros_like(genes), self._whole, buffers)
        if whole is not None and self._filter:
            self._filter(whole, chosen)
        else:
            chosen[:] = True
        if whole is not None and self.n_layouts == 1:
            chosen[whole.n_samples.sum(axis=1) < self.used.sum()] = True
            measured = self._in_wide_rows(whole, genes, chosen, buffers)
        else:
            chosen &= wanted[genes][:, self._layout_of]
            measured = self._one_by_one(ordered, genes, chosen, buffers)
        for kept, untested in measured:
            np.subtract.at(tested, self._places[untested], 1)
            yield kept

    def _worth_testing(self, ordered: Ordered, detections: np.ndarray | None) -> np.ndarray:
        """Return genes × layouts: those that are not constant, and pass --min-detected."""
        last = ordered.ties[np.arange(len(ordered.ties)), np.maximum(ordered.n_present - 1, 0)]
        varies = (ordered.n_present > 0) & (ordered.ties[:, 0] != last)
        wanted = np.repeat(varies[:, None], self.n_layouts, axis=1)
        if detections is not None:
            used, least = self._layouts != UNUSED, self._min_detected
            counts = (detections @ used.T.astype(detections.dtype)).astype(np.float64)
            wanted &= counts / (used.sum(axis=1) if least < 1 else 1) >= least
        return wanted

    def _in_wide_rows(
        self, whole: Arranged, genes: np.ndarray, chosen: np.ndarray, buffers: Buffers
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Measure the chosen pairs of one layout, with several labels of a gene in each row."""
        owners, labels = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
        counts = np.bincount(owners, minlength=len(genes))
        width = int(np.clip(2 * math.sqrt(len(labels) / len(genes)), 1, _WIDEST_ROW))
        n_rows = -(-counts // width)
        padding = n_rows * width - counts
        rows = np.full(n_rows.sum() * width, NO_LABEL, np.int64)
        rows[np.arange(len(labels)) + (np.cumsum(padding) - padding)[owners]] = labels
        rows, arrangements = rows.reshape(-1, width), np.repeat(np.arange(len(genes)), n_rows)
        for some in self._chunks(*rows.shape):
            own = arrangements[some]
            yield self._measure(whole, own, genes[own], rows[some], buffers)

    def _one_by_one(
        self, ordered: Ordered, genes: np.ndarray, chosen: np.ndarray, buffers: Buffers
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Measure the chosen pairs, each under an arrangement of its own."""
        labels, owners = np.nonzero(chosen.T)
        for some in self._chunks(len(labels), 1):
            own, rows = genes[owners[some]], np.ascontiguousarray(labels[some])
            arranged = _arrange(ordered, own, self._layout_of[rows], self._layouts, buffers)
            yield self._measure(arranged, np.arange(len(own)), own, rows[:, None].copy(), buffers)

    def _chunks(self, n_rows: int, width: int) -> Iterator[slice]:
        cells = width * self._n_classes * max(self._n_strata // 8, 1)
        step = max(min(_CELLS_AT_ONCE // cells, 2 * TILE_VALUES // len(self.used)), 1)
        return (slice(start, start + step) for start in range(0, n_rows, step))

    def _measure(
        self,
        arranged: Arranged,
        arrangements: np.ndarray,
        genes: np.ndarray,
        rows: np.ndarray,
        buffers: Buffers,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' kept pairs, and the label of each pair that cannot be tested."""
        (n_rows, width), labels = rows.shape, rows.ravel()
        n_groups = np.diff(arranged.first_group[:: self._n_strata])[arrangements].sum()
        margins = Margins(
            np.zeros(n_rows * self._n_strata + 1, np.int64),
            buffers.array("row groups", n_groups + 2 * LANES, np.uint32),
            np.zeros((n_rows, width, self._n_strata, self._n_classes), np.int64),
            np.zeros((n_rows, self._n_strata), np.int64),
        )
        out = Measured(
            np.zeros(len(labels), TOTALS),
            np.zeros((len(labels), self._n_classes)),
            np.zeros(len(labels), np.int32),
            np.zeros(len(labels)),
        )
        pairs.measure_pairs(arranged, self._members, arrangements, rows, margins, out)
        log_p = self._log_p(margins, out, labels, buffers)
        is_tested = status_of(out.totals) == Status.ok
        cases = np.flatnonzero(is_tested & (log_p <= self._most_log_p))
        kept, totals = np.empty(len(cases), PAIR), out.totals.take(cases)
        kept["gene"], kept["label"] = genes[cases // width], self._places[labels[cases]]
        kept["log_p"], kept["xi"], kept["n"] = log_p[cases], coefficient.xi(totals), totals["n"]
        kept["highest_class"], kept["auc"] = out.highest[cases], out.auc[cases]
        return kept, labels[~is_tested & (labels != NO_LABEL)]

    def _log_p(
        self, margins: Margins, found: Measured, labels: np.ndarray, buffers: Buffers
    ) -> np.ndarray:
        """Return each case's log p, by the same steps as the scan's test."""

        def runs_log_tail(
            margins: Margins, matches: np.ndarray, cases: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            assert self._runs is not None
            sizes = margins.class_sizes.reshape(len(labels), self._n_strata, self._n_classes)
            return self._runs.log_tail(sizes[cases], matches[cases], labels[cases])

        def nulls(limits: policy.EnumerationLimits) -> MarginNulls:
            return MarginNulls(margins, found.totals, limits, runs_log_tail, buffers)

        if not self._is_shift:
            return nulls(policy.MATCHES).of_matches()[0]
        has_more = self._n_classes > 2
        if has_more and self._n_strata == 1:
            shapes = np.zeros(len(labels), SHAPE)
            pairs.kruskal_shapes(margins, KRUSKAL_WALLIS, found.rank_sums, shapes)
            return nulls(policy.KRUSKAL).of_shapes(KRUSKAL_WALLIS, shapes)[0]
        sums = np.zeros((len(labels), self._n_classes if has_more else 1), RANK_SUM)
        links = np.empty(len(labels) if has_more else 0, LINKS)
        pairs.add_rank_cumulants(margins, sums, links)
        sums["value"] = found.rank_sums[:, : sums.shape[1]]
        return nulls(policy.POOLED).of_rank_sums(sums, links)[0]

    def _list_members(self, comparisons: list[Comparison]) -> tuple[np.ndarray, Members]:
        """Return the class sizes, labels × strata × classes, and each label's Members."""
        sizes = np.empty((len(comparisons), self._n_strata, self._n_classes), np.int64)
        samples, largest = [], np.empty(len(comparisons), np.int64)
        for i, comparison in enumerate(comparisons):
            codes, strata = comparison.label.codes, self._layouts[self._layout_of[i]]
            cells = (strata * self._n_classes + codes)[codes != UNUSED]
            sizes[i].flat = np.bincount(cells, minlength=sizes[i].size)
            largest[i] = sizes[i].sum(axis=0).argmax()
            minor = np.flatnonzero((codes != UNUSED) & (codes != largest[i]))
            samples.append(minor[np.argsort(codes[minor], kind="stable")].astype(np.uint32))
        listed = sizes.sum(axis=1)
        listed[np.arange(len(listed)), largest] = 0
        return sizes, Members(np.concatenate(samples), np.append(0, np.cumsum(listed)), largest)

    def _filter_at(self, level: Level, comparisons: list[Comparison]) -> Filter | None:
        """Return the filter that suits these labels. M has none where their samples differ."""
        is_shared = self.n_layouts == 1
        if is_shared and self.used.sum() < 3:  # no pair can be tested
            return None
        if is_shared and self._is_shift:
            given = (self._members, self._class_sizes, level)
            return lambda genes, out: filters.filter_rank_sums(genes, *given, out)
        if len(comparisons) < (_FEWEST_SHARING if self._is_shift else _FEWEST_FOR_MATCHES):
            return None
        if is_shared:
            indicators = self._indicators(comparisons)
            self.nbytes += sum(part.nbytes for part in indicators)
            of_labels = (indicators, self._n_classes, level)
            return lambda genes, out: filters.filter_matches(genes, *of_labels, out)
        if not self._is_shift or self._whole is None:
            return None
        shape = (-(-len(comparisons) // COLUMNS), len(self.used), min(len(comparisons), COLUMNS))
        codes = np.full(shape, filters.NO_CLASS, np.uint8)
        self.nbytes += codes.nbytes
        for i, comparison in enumerate(comparisons):
            used = comparison.label.codes != UNUSED
            codes[i // COLUMNS, used, i % COLUMNS] = comparison.label.codes[used]
        return lambda genes, out: filters.filter_rank_sums_with_gaps(
            genes, codes, self._n_classes, level, out
        )

    def _indicators(self, comparisons: list[Comparison]) -> Indicators:
        sizes, n_labels, largest = self._class_sizes, len(comparisons), self._members.largest
        per_chunk = COLUMNS // (self._n_classes if self._n_classes > 2 else 1)
        n_chunks = -(-n_labels // per_chunk)
        rows = np.zeros((n_chunks, len(self.used), COLUMNS), np.uint8)
        for i, comparison in enumerate(comparisons):
            codes, (chunk, place) = comparison.label.codes, divmod(i, per_chunk)
            minor = np.flatnonzero((codes != UNUSED) & (codes != largest[i]))
            rows[chunk, minor, place] = 1
            if self._n_classes > 2:
                columns = codes[minor] + (codes[minor] < largest[i])
                rows[chunk, minor, columns * per_chunk + place] = 1
        n = sizes.sum(axis=2)
        null_mean = (sizes * (sizes - 1)).sum(axis=2) / n
        n_minor = n - sizes[np.arange(n_labels), :, largest]
        offsets = np.zeros(n_chunks * per_chunk)
        offsets[:n_labels] = (n - 1 - 2 * n_minor - null_mean).sum(axis=1)
        multipliers = np.zeros((len(offsets), self._n_strata, filters.N_MOMENTS))
        filters.describe_labels(sizes, multipliers[:n_labels])
        by_chunk = multipliers.reshape(n_chunks, per_chunk, -1).transpose(0, 2, 1)
        return Indicators(rows, offsets.reshape(n_chunks, -1), np.ascontiguousarray(by_chunk))


def _batched(comparisons: Sequence[Comparison]) -> Iterator[list[int]]:
    """Yield the places of each batch's comparisons. A layout with few labels joins others."""
    by_layout: dict[Hashable, list[int]] = {}
    for place, own in enumerate(comparisons):
        key = own.changes, len(own.label.classes), _layout(own).tobytes()
        by_layout.setdefault(key, []).append(place)
    mixed: dict[Hashable, list[int]] = {}
    for places in by_layout.values():
        if len(places) >= _FEWEST_SHARING:
            yield places
        else:
            own = comparisons[places[0]]
            kind = own.changes, len(own.label.classes), int(_layout(own).max())
            mixed.setdefault(kind, []).extend(places)
    yield from mixed.values()


def _layout(comparison: Comparison) -> np.ndarray:
    """Return each sample's stratum, numbered among those that are in use; or UNUSED."""
    is_used = comparison.label.codes != UNUSED
    if comparison.strata is None:
        return is_used.astype(np.int32) - np.int32(1)
    codes = comparison.strata.codes
    numbers = np.cumsum(np.bincount(codes[is_used], minlength=codes.max() + 1) > 0) - 1
    return np.where(is_used, numbers[codes], UNUSED).astype(np.int32)


def _united(comparisons: Sequence[Comparison]) -> np.ndarray | None:
    """Return one layout, as a table of one row, that gives every label's samples their strata;
    or None if the labels' strata disagree."""
    whole = np.full(len(comparisons[0].label.codes), UNUSED, np.int32)
    numbers: dict[str, int] = {}
    for own in comparisons:
        used, strata = own.label.codes != UNUSED, np.zeros(1, np.int32)
        if own.strata is not None:
            recode = [numbers.setdefault(name, len(numbers)) for name in own.strata.classes]
            strata = np.array(recode)[own.strata.codes[used]]
        if ((whole[used] != strata) & (whole[used] != UNUSED)).any():
            return None
        whole[used] = strata
    return whole[None]


def _arrange(
    ordered: Ordered, genes: np.ndarray, layouts: np.ndarray, strata: np.ndarray, buffers: Buffers
) -> Arranged:
    """Arrange each gene under its layout, which is a row of `strata`."""
    n, n_strata = len(genes), int(strata[layouts[0]].max()) + 1
    n_sorted, n_samples = ordered.samples.shape[1], strata.shape[1]
    arranged = Arranged(
        np.empty(n * n_strata + 1, np.int64),
        buffers.array("arranged groups", n * n_sorted + 2 * LANES, np.uint32),
        np.empty((n, n_strata), np.int64),
        buffers.array("arranged samples", n * n_sorted, np.uint32).reshape(n, n_sorted),
        buffers.array("slots", n * n_samples, np.uint32).reshape(n, n_samples),
    )
    pairs.arrange_genes(ordered, genes, layouts, strata, arranged)
    return arranged


def _detections(block: Block) -> np.ndarray:
    """Return genes × samples, with 1 for a value that is neither zero nor missing."""
    values = block.toarray() if isinstance(block, SparseBlock) else block
    is_exact = values.shape[1] < 2**24
    return ((values != 0) & (values == values)).astype(np.float32 if is_exact else np.float64)
