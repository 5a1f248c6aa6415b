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
    """All its arrays are classes × genes, with the classes in the scorer's order."""

    def __init__(self, genes: Genes, n_classes: int, settings: MarkerSettings) -> None:
        self._genes, self._n_classes, self._settings = genes, n_classes, settings
        n_genes = len(genes.ids)
        self.of_every_gene = {
            name: np.empty((n_classes, n_genes), kind) for name, kind in OF_EVERY_GENE.items()
        }
        self._kept = genes_kept(settings, n_classes) or n_genes
        # Room for as many newcomers as leaders, so that choosing among them is seldom needed.
        self._room = min(2 * self._kept, n_genes)
        self._holds_all = self._room == n_genes  # and then each gene has its own place
        self._held: Scores = dict(self.of_every_gene) if self._holds_all else {}
        self._n_held = n_genes if self._holds_all else 0

    def add(self, genes: range, scores: Scores) -> None:
        part = {name: values.T for name, values in scores.items() if name not in ABOUT_VALUES}
        if not self._holds_all:
            part["gene"] = np.broadcast_to(np.arange(genes.start, genes.stop), part["xi"].shape)
        for name in part.keys() - self._held.keys():
            self._held[name] = np.empty((self._n_classes, self._room), part[name].dtype)
        for name, values in (self._held if self._holds_all else self.of_every_gene).items():
            values[:, genes.start : genes.stop] = part[name]
        start = 0
        while start < len(genes) and not self._holds_all:
            if self._n_held == self._room:
                self._keep_leaders()
            count = min(len(genes) - start, self._room - self._n_held)
            for name, held in self._held.items():
                held[:, self._n_held : self._n_held + count] = part[name][:, start : start + count]
            start, self._n_held = start + count, self._n_held + count

    def finish(self, classes: Sequence[int]) -> tuple[Scores, np.ndarray]:
        """The ranked rows of these classes in turn, with `class`, `gene` and `rank`; and the log
        q-value of every gene."""
        orders = []
        for j in classes:
            order, n_wanted = self._order(j)
            orders.append(order[: min(self._kept, n_wanted)])
        cells = np.concatenate([j * self._room + x for j, x in zip(classes, orders, strict=True)])
        rows = {name: self._held.pop(name).take(cells) for name in list(self._held)}
        if self._holds_all:
            rows["gene"] = np.concatenate(orders)
        rows["class"] = np.repeat(classes, [len(order) for order in orders])
        rows["rank"] = np.concatenate([np.arange(1, len(order) + 1) for order in orders])

        log_q = self.of_every_gene.pop("log_p")  # changed in place, as it is the largest array
        for j, order in zip(classes, orders, strict=True):
            # Adjusting sorts the p-values, which takes no time if they come in order.
            every = order if len(order) == log_q.shape[1] else slice(None)
            log_q[j, every] = adjust_log_p(log_q[j, every], self._settings.adjust)
        rows["log_q"] = log_q.take(rows["class"] * log_q.shape[1] + rows["gene"])
        return rows, log_q

    def _keep_leaders(self) -> None:
        leaders = np.array([self._order(j)[0][: self._kept] for j in range(self._n_classes)])
        for held in self._held.values():
            held[:, : self._kept] = np.take_along_axis(held, leaders, axis=1)
        self._n_held = self._kept

    def _order(self, j: int) -> tuple[np.ndarray, int]:
        """The genes held for one class, best first; and how many come before those that --only
        leaves out."""
        held = {name: values[j, : self._n_held] for name, values in self._held.items()}
        order = ranked_order(self._genes, held, self._settings.sort_by, among=held.get("gene"))
        if self._settings.only is None:
            return order, len(order)
        is_wanted = held["pattern"][order] == Pattern[self._settings.only]
        return np.concatenate([order[is_wanted], order[~is_wanted]]), int(is_wanted.sum())
