"""Put genes in order, name them, and cut the ranking."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xiscan.columns import NO_CODE, Status
from xiscan.ordering import stable_order
from xiscan.results.rows import Rows, Text, take_rows
from xiscan.settings import Settings

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scores

_RADIX_SORT_BYTES = 48


@dataclass(frozen=True)
class Genes:
    ids: Sequence[str]
    names: Sequence[str] | None
    positions: Sequence[int] | None = None  # in the input, from 0, if some of its genes are gone

    def places_in_input(self, order: np.ndarray) -> np.ndarray:
        return 1 + (order if self.positions is None else np.asarray(self.positions)[order])

    def cells(self, order: np.ndarray) -> Rows:
        """The columns that name the genes at these positions."""
        if self.names is None:
            return {"gene": Text(self.ids, order)}
        named = np.where(self._has_name[order], order, NO_CODE)
        return {"gene": Text(self.ids, order), "gene_name": Text(self.names, named)}

    @cached_property
    def _has_name(self) -> np.ndarray:
        return np.fromiter(map(bool, () if self.names is None else self.names), bool)

    @cached_property
    def by_id(self) -> np.ndarray:
        """Positions in order of id (by code point, so no locale matters), then of position."""
        text = np.frombuffer("\0".join([*self.ids, ""]).encode(errors="surrogatepass"), np.uint8)
        ends = np.flatnonzero(text == 0)
        starts = np.concatenate([[0], ends[:-1] + 1])
        width = int((ends - starts).max())
        if len(ends) != len(self.ids) or not 0 < width <= _RADIX_SORT_BYTES:
            return np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__))
        # UTF-8 sorts as its code points do, and NumPy sorts single bytes in linear time.
        return np.lexsort([text[np.minimum(starts + at, ends)] for at in reversed(range(width))])

    @cached_property
    def place_by_id(self) -> np.ndarray:
        """Each gene's place in `by_id`."""
        places = np.empty(len(self.ids), np.intp)
        places[self.by_id] = np.arange(len(places))
        return places


def ranked_order(
    genes: Genes, scores: Scores, sort_by: str, among: np.ndarray | None = None
) -> np.ndarray:
    """The scores' positions, best first, and then those that could not be tested.

    `among` are the genes that the scores belong to, unless those are all, in order.
    """
    by_id = genes.by_id if among is None else np.argsort(genes.place_by_id[among])
    tested = scores["status"].take(by_id) == Status.ok
    order, by_p, by_xi = by_id[tested], scores["log_p"], -scores["xi"]
    for key in (by_xi, by_p) if sort_by == "p" else (by_p, by_xi):  # the deciding one comes last
        order = order.take(stable_order(key.take(order)))
    return np.concatenate([order, by_id[~tested]])


def cut(table: Rows, n_genes: int, settings: Settings) -> Rows:
    """The rows that `max_q`, and then `top`, leave of each ranking of `n_genes`."""
    if settings.top is None and settings.max_q is None:
        return table
    q_values = np.asarray(table["q_value"]).reshape(-1, n_genes)
    kept = np.ones(q_values.shape, bool) if settings.max_q is None else q_values <= settings.max_q
    if settings.top is not None:
        kept &= kept.cumsum(axis=1) <= settings.top
    return take_rows(table, np.flatnonzero(kept))
