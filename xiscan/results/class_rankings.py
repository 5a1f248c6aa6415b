"""One label's ranking for each class, gathered part by part in bounded memory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xiscan.columns import Pattern
from xiscan.results.ranking import Genes, ranked_order
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.marker_scorer import ABOUT_VALUES
from xiscan.scoring.scorer import Scores
from xiscan.settings import MarkerSettings

# Kept of every gene, for exact q-values and counts. All else is kept only of the leading genes.
OF_EVERY_GENE = {"log_p": np.float64, "pattern": np.int8, "status": np.int8, "p_method": np.int8}
_LARGEST_BOUNDING_TOP = 2000  # a larger --top would save little
_ROWS_ALWAYS_KEPT = 100_000  # so that a report can show more than --top leaves


def genes_kept(settings: MarkerSettings, n_classes: int) -> int | None:
    """How many of each class's leading genes are enough; None if all are needed."""
    if settings.top is None or settings.top > _LARGEST_BOUNDING_TOP:
        return None
    if settings.sort_by == "xi" and settings.max_q is not None:
        return None  # the first that pass --max-q may be anywhere in the order of ξ′
    return max(settings.top, _ROWS_ALWAYS_KEPT // n_classes)


class ClassRankings:
    """All its arrays are classes × genes."""

    def __init__(self, genes: Genes, classes: Sequence[int], settings: MarkerSettings) -> None:
        """`classes` are the scorer's columns that get a ranking, in the order of the table."""
        self._genes, self._classes, self._settings = genes, np.array(classes, np.intp), settings
        self._kept = genes_kept(settings, len(classes))
        shape = (len(classes), len(genes.ids))
        self.of_every_gene = {name: np.empty(shape, kind) for name, kind in OF_EVERY_GENE.items()}
        # Room for as many newcomers as leaders, so that choosing among them is seldom needed.
        self._room = shape[1] if self._kept is None else min(2 * self._kept, shape[1])
        self._held: Scores = {}
        self._n_held = 0

    def add(self, genes: range, scores: Scores) -> None:
        part = {
            name: values.T[self._classes]
            for name, values in scores.items()
            if name not in ABOUT_VALUES
        }
        for name, values in self.of_every_gene.items():
            values[:, genes.start : genes.stop] = part[name]
        part["gene"] = np.broadcast_to(np.arange(genes.start, genes.stop), part["xi"].shape)
        if not self._held:
            shape = (len(self._classes), self._room)
            self._held = {name: np.empty(shape, values.dtype) for name, values in part.items()}
        start = 0
        while start < len(genes):
            if self._n_held == self._room:
                self._keep_leaders()
            count = min(len(genes) - start, self._room - self._n_held)
            for name, held in self._held.items():
                held[:, self._n_held : self._n_held + count] = part[name][:, start : start + count]
            start, self._n_held = start + count, self._n_held + count

    def finish(self) -> tuple[Scores, np.ndarray]:
        """The ranked rows of each class in turn, with `class` and `rank`; and every log q."""
        log_p, adjust = self.of_every_gene["log_p"], self._settings.adjust
        for row in log_p:  # in place, as this is the largest array
            row[:] = adjust_log_p(row, adjust)
        orders = [self._order(j)[: self._kept] for j in range(len(self._classes))]
        if self._settings.only:
            wanted = Pattern[self._settings.only]
            orders = [
                order[patterns[order] == wanted]
                for order, patterns in zip(orders, self._held["pattern"], strict=True)
            ]
        cells = np.concatenate([j * self._room + order for j, order in enumerate(orders)])
        rows = {name: self._held.pop(name).take(cells) for name in list(self._held)}
        rows["class"] = np.repeat(np.arange(len(orders)), [len(order) for order in orders])
        rows["rank"] = np.concatenate([np.arange(1, len(order) + 1) for order in orders])
        rows["log_q"] = log_p.take(rows["class"] * log_p.shape[1] + rows["gene"])
        return rows, log_p

    def _keep_leaders(self) -> None:
        assert self._kept is not None
        leaders = np.array([self._order(j)[: self._kept] for j in range(len(self._classes))])
        for held in self._held.values():
            held[:, : self._kept] = np.take_along_axis(held, leaders, axis=1)
        self._n_held = self._kept

    def _order(self, j: int) -> np.ndarray:
        """Of the genes held for one class, best first. Those that --only leaves out come last."""
        names = ("gene", "status", "log_p", "xi", "pattern")
        held = {name: self._held[name][j, : self._n_held] for name in names}
        order = ranked_order(self._genes, held, self._settings.sort_by, among=held["gene"])
        if self._settings.only:
            is_wanted = held["pattern"][order] == Pattern[self._settings.only]
            return np.concatenate([order[is_wanted], order[~is_wanted]])
        return order
