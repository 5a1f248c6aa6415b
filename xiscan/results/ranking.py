"""From every gene's numbers to a table: gather, calibrate across genes, adjust, rank and cut.

This happens once for a run, when all its parts are in, whichever threads, shards or workers
scored them. A *family* is the genes of one comparison, or of one class in it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from xiscan.columns import HIT_Q, Column, PMethod, Scores, Status
from xiscan.design import Comparison
from xiscan.io.workspace import Workspace
from xiscan.results.gathering import Gathered
from xiscan.results.kind import Record, Result, ResultTable
from xiscan.results.rows import Genes, LongTable, Rows, Text, decode, joined
from xiscan.scoring.calibration import calibrate, cautions_after, learns_across_genes
from xiscan.scoring.cautions import limits_of
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.significance import named_test
from xiscan.settings import Settings

SUBSET = Column("subset", str, "The value of --by within which the row was tested and ranked")
POSITION = Column("position", int, "The gene's place in the input, from 1")

_CELLS_AT_ONCE = 2**16  # genes × families
_ROWS_KEPT_UNCUT = 500_000  # so that a report can show more than --top leaves
_LEADING_ROWS = 100_000  # what is kept for it of a longer table
_LEAST_LEADING = 10  # of each family
_UNTESTED = 2.0**40  # a sort key beyond any that a tested gene has
_ROUNDING = 1 + 1e-12  # a q-value that prints as the limit is within it

# Gives the sort key of some cells, which are flat positions in an array of families × genes.
SortKey = Callable[[np.ndarray], np.ndarray]
Outcome = TypeVar("Outcome")


@dataclass
class Ranked:
    """Some families of one comparison. All arrays but the scores are in the order of ranks."""

    comparison: int  # its place in the record's labels
    families: range
    scores: Scores  # families × genes
    learnt: list[dict[str, Any] | None]  # across each family's genes
    cells: np.ndarray  # flat positions in the scores
    log_q: np.ndarray
    is_listed: np.ndarray  # whether it has a row, before any cut

    def in_order(self, name: str) -> np.ndarray:
        return self.scores[name].take(self.cells)

    def passes(self, max_q: float) -> np.ndarray:
        return np.exp(self.log_q) <= max_q * _ROUNDING

    def put_first(self, chosen: np.ndarray) -> None:
        order = np.argsort(~chosen, axis=1, kind="stable")
        self.cells, self.log_q, self.is_listed = (
            np.take_along_axis(x, order, axis=1) for x in (self.cells, self.log_q, self.is_listed)
        )


class RankedTable(ResultTable):
    """A table with a row for every gene of every family."""

    def __init__(
        self, genes: Genes, record: Record, settings: Settings, workspace: Workspace | None = None
    ) -> None:
        super().__init__(genes, record, settings, workspace)
        self._gathered = Gathered(len(genes.ids), self.workspace)

    @abstractmethod
    def n_families(self, comparison: int) -> int:
        """Return how many families of that comparison the table shows."""

    @abstractmethod
    def by_family(self, comparison: int, scores: Scores) -> Scores:
        """Return a part's arrays as families × genes, as `Gathered` takes them."""

    @abstractmethod
    def own_cells(
        self, ranked: Ranked, numbers: Scores, families: np.ndarray, names: Sequence[str]
    ) -> Rows:
        """Return the columns of some rows that are not simply among their numbers."""

    @abstractmethod
    def describe(self, comparison: int, families: list[dict[str, Any]]) -> dict[str, Any]:
        """Return what the record says of a comparison, from its families' `findings`."""

    def column_names(self, settings: Settings) -> list[str]:
        names = [column.name for column in self.columns(settings)]
        names = [name for name in names if name != "gene_name" or self.genes.names is not None]
        return [SUBSET.name, *names] if "subsets" in self.record else names

    def sort_keys(self, scores: Scores) -> list[SortKey]:
        """Return the keys of the ranking, the deciding one first. Ids settle what they leave."""
        keys: list[SortKey] = [scores["log_p"].take, lambda cells: -scores["xi"].take(cells)]
        return keys[::-1] if self.settings.sort_by == "xi" else keys

    def arrange(self, ranked: Ranked) -> None:
        """Reorder or leave out rows, once their q-values are known."""

    def leading(self, ranked: Ranked, count: int) -> np.ndarray:
        """Return which rows the summary and the report may want, if they cannot have all."""
        return _first(ranked.is_listed, count)

    def findings(self, ranked: Ranked) -> list[dict[str, Any]]:
        """Return what the record says of each family, counted before any cut."""
        status = ranked.scores["status"]
        is_tested = status == Status.ok
        found = {
            "tested": is_tested.sum(axis=1).tolist(),
            "hits": ranked.passes(HIT_Q).sum(axis=1).tolist(),
            "hit_q": [HIT_Q] * len(status),
            "p_methods": count_codes(ranked.scores["p_method"], is_tested, PMethod),
            "untested": count_codes(status, ~is_tested, Status),
            **({"learnt": ranked.learnt} if any(ranked.learnt) else {}),
        }
        return [dict(zip(found, own, strict=True)) for own in zip(*found.values(), strict=True)]

    @classmethod
    def limits_of(cls, comparison: Comparison) -> dict[str, Any]:
        return limits_of(comparison)

    @classmethod
    def bytes_of_rows(
        cls, comparisons: Sequence[Comparison], settings: Settings, n_genes: int
    ) -> int:
        n_families = sum(comparison.n_families for comparison in comparisons)
        n_rows = n_families * min(settings.top or n_genes, n_genes) * (settings.max_q is None)
        return n_rows * _row_bytes(len(cls.columns(settings)))

    def add(self, genes: range, scores: list[Scores]) -> None:
        self._gathered.add(genes, [self.by_family(*own) for own in enumerate(scores)])

    def finish(self) -> Result:
        settings, entries = self.settings, self.record["labels"]
        names = self.column_names(settings)
        for_summary = self.column_names(
            replace(settings, also=(*settings.also, *self.summary_needs))
        )
        n_families = sum(map(self.n_families, range(len(entries))))
        n_cells = n_families * len(self.genes.ids)
        most_rows = (self.workspace.memory - self._gathered.bytes_held) // _row_bytes(len(names))
        most_rows = max(most_rows, _LEADING_ROWS)
        is_cut = settings.top is not None or settings.max_q is not None
        keeps_all = n_cells <= (min(most_rows, _ROWS_KEPT_UNCUT) if is_cut else most_rows)
        n_leading = max(_LEADING_ROWS // n_families, _LEAST_LEADING)

        def rows_of(ranked: Ranked) -> tuple[int, list[dict[str, Any]], Rows, int, Rows]:
            shown = ranked.is_listed if keeps_all else self.leading(ranked, n_leading)
            kept = self._cut(ranked)
            return (
                ranked.comparison,
                self.findings(ranked),
                self._rows(ranked, shown, for_summary),
                int(np.count_nonzero(kept)),
                self._rows(ranked, kept, names) if is_cut and n_rows <= most_rows else {},
            )

        found: list[list[dict[str, Any]]] = [[] for _ in entries]
        uncut, cut, n_rows = [], [], 0
        for comparison, findings, shown, n_kept, kept in self._for_each_ranked(rows_of):
            found[comparison] += findings
            uncut.append(shown)
            cut.append(kept)
            n_rows += n_kept
        shown_rows = joined(uncut)
        rows = {name: shown_rows[name] for name in names}
        table: Rows | LongTable
        if is_cut and n_rows <= most_rows:
            table = joined(cut)
        elif keeps_all:
            table = rows
        else:
            table = LongTable(lambda: self._pieces(names), n_rows)

        entries = [entry | self.describe(at, found[at]) for at, entry in enumerate(entries)]
        is_hit = np.asarray(rows["q_value"]) <= HIT_Q * _ROUNDING
        warnings = [
            *named_test(settings.test).cautions(settings, np.asarray(rows["p_value"]), is_hit),
            *cautions_after(entries, settings),
        ]
        record = self.record | {"labels": entries, "notes": [], "warnings": warnings}
        return Result(table, record, shown_rows)

    def _pieces(self, names: Sequence[str]) -> Iterator[Rows]:
        return self._for_each_ranked(lambda ranked: self._rows(ranked, self._cut(ranked), names))

    def _for_each_ranked(self, work: Callable[[Ranked], Outcome]) -> Iterator[Outcome]:
        """Rank some families at a time, on threads, and yield what `work` makes of them in turn."""
        batches = []
        for comparison in range(len(self.record["labels"])):
            families = range(self.n_families(comparison))
            count = math.ceil(len(families) * len(self.genes.ids) / _CELLS_AT_ONCE)
            step = math.ceil(len(families) / count)
            batches += [(comparison, families[at : at + step]) for at in families[::step]]
        threads = min(self.workspace.threads, len(batches))
        if threads == 1:
            yield from (work(self._rank(*batch)) for batch in batches)
            return
        with ThreadPoolExecutor(threads) as pool:
            running: deque[Future[Outcome]] = deque()
            for batch in batches:
                running.append(pool.submit(lambda own: work(self._rank(*own)), batch))
                if len(running) > threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)

    def _rank(self, comparison: int, families: range) -> Ranked:
        scores = self._gathered.families(comparison, families)
        learnt: list[dict[str, Any] | None] = [None] * len(families)
        if learns_across_genes(self.settings):
            is_paired = bool(self.record["labels"][comparison].get("paired"))
            each = [{name: x[j].copy() for name, x in scores.items()} for j in range(len(families))]
            learnt = [calibrate(own, self.settings, is_paired) for own in each]
            scores = {name: np.stack([own[name] for own in each]) for name in each[0]}
        is_tested = scores["status"] == Status.ok
        cells = ranked_cells(self.sort_keys(scores), is_tested, self.genes.place_by_id)
        log_q = adjust_log_p(scores["log_p"].take(cells), self.settings.adjust)
        ranked = Ranked(comparison, families, scores, learnt, cells, log_q, np.ones_like(is_tested))
        self.arrange(ranked)
        return ranked

    def _cut(self, ranked: Ranked) -> np.ndarray:
        """Return which rows `max_q`, and then `top`, leave of each family."""
        kept, settings = ranked.is_listed, self.settings
        if settings.max_q is not None:
            kept = kept & ranked.passes(settings.max_q)
        return kept if settings.top is None else _first(kept, settings.top)

    def _rows(self, ranked: Ranked, kept: np.ndarray, names: Sequence[str]) -> Rows:
        entry, chosen = self.record["labels"][ranked.comparison], np.flatnonzero(kept)
        cells = ranked.cells.take(chosen)
        families, genes = np.divmod(cells, len(self.genes.ids))
        numbers = {
            name: values.reshape(-1, *values.shape[2:]).take(cells, axis=0)
            for name, values in ranked.scores.items()
            if name in names or name in ("log_p", "contributions")
        }
        numbers["log_q"] = ranked.log_q.take(chosen)
        if POSITION.name in names:
            numbers[POSITION.name] = self.genes.places(genes)
        ranks, same = ranked.is_listed.cumsum(axis=1).take(chosen), np.zeros(len(cells), np.int32)
        rows: Rows = {
            "subset": Text([entry.get("subset", "")], same),
            "label": Text([entry["name"]], same),
            "rank": np.ma.masked_array(ranks, numbers["status"] != Status.ok),
            **self.genes.cells(genes),
            **decode(numbers, self.columns(), list(entry["class_sizes"])),
            **self.own_cells(ranked, numbers, families + ranked.families.start, names),
        }
        return {name: rows[name] for name in names if name in rows}


def _row_bytes(n_columns: int) -> int:
    """Return the memory of a row, and of a copy while it is joined to others."""
    return 12 * n_columns


def _first(chosen: np.ndarray, count: int) -> np.ndarray:
    return chosen & (chosen.cumsum(axis=1) <= count)


def ranked_cells(keys: Sequence[SortKey], is_tested: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return each family's cells, least key first, and then those that could not be tested.

    `places` gives each gene's place in the order of ids. Only cells that still tie are sorted by
    the next key, so no sort has to be stable, which would take several times as long.
    """
    shape, n_genes = is_tested.shape, len(places)
    every = np.arange(is_tested.size).reshape(shape)
    first = np.where(is_tested, np.fmin(keys[0](every), _UNTESTED / 2), _UNTESTED + places)
    cells = (np.argsort(first, axis=1) + every[:, :1]).ravel()
    values = first.take(cells)
    begins_run = np.append(True, values[1:] != values[:-1])
    begins_run[::n_genes] = True
    for key in (*keys[1:], lambda cells: places.take(cells % n_genes)):
        tied = np.flatnonzero(~(begins_run & np.append(begins_run[1:], True)))
        values = np.fmin(key(cells.take(tied)), _UNTESTED)
        if ((values[1:] == values[:-1]) | begins_run.take(tied[1:])).all():
            continue
        by_value = np.empty(len(tied), np.int64)
        by_value[np.argsort(values)] = np.arange(len(tied))
        order = np.argsort(begins_run.take(tied).cumsum() * len(tied) + by_value)
        cells[tied], values = cells.take(tied.take(order)), values.take(order)
        begins_run[tied[1:]] |= values[1:] != values[:-1]
    return cells.reshape(shape)


def count_codes(codes: np.ndarray, counted: np.ndarray, words: type[IntEnum]) -> list[dict]:
    """Return, for each row, how often each word occurs among the cells that are `counted`."""
    cells = {word.name: (codes == word.value) & counted for word in words}
    counts = {name: own.sum(axis=1).tolist() for name, own in cells.items() if own.any()}
    return [{name: own[j] for name, own in counts.items() if own[j]} for j in range(len(codes))]
