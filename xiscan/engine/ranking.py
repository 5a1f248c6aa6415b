"""From every gene's numbers to the adjusted, ranked table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xiscan.columns import CONTRIBUTION_PREFIX, NO_CODE, PMethod, Scale, Status, columns_for
from xiscan.io.results.rows import Rows, Text, take_rows
from xiscan.settings import Settings
from xiscan.stats.adjust import adjust_log_p

if TYPE_CHECKING:
    from xiscan.engine.score import Scores

_VOCABULARIES = {"status": Status, "p_method": PMethod, "scale": Scale}
_RADIX_SORT_BYTES = 48


@dataclass(frozen=True)
class Genes:
    ids: Sequence[str]
    names: Sequence[str] | None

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


def rank_genes(
    genes: Genes, labels: dict[str, list[str]], scores: Sequence[Scores], settings: Settings
) -> Rows:
    """One row for each label and gene. `labels` gives each label's classes, in `scores`' order."""
    names = [column.name for column in columns_for(settings)]
    if genes.names is None:
        names.remove("gene_name")
    tables = [
        _rank_label(genes, label, classes, label_scores, settings)
        for (label, classes), label_scores in zip(labels.items(), scores, strict=True)
    ]
    contributions = (
        name for table in tables for name in table if name.startswith(CONTRIBUTION_PREFIX)
    )
    return {name: _stack(tables, name) for name in [*names, *dict.fromkeys(contributions)]}


def cut(table: Rows, n_genes: int, settings: Settings) -> Rows:
    """The rows that `max_q`, and then `top`, leave of each label."""
    if settings.top is None and settings.max_q is None:
        return table
    q_values = np.asarray(table["q_value"]).reshape(-1, n_genes)
    kept = np.ones(q_values.shape, bool) if settings.max_q is None else q_values <= settings.max_q
    if settings.top is not None:
        kept &= kept.cumsum(axis=1) <= settings.top
    return take_rows(table, np.flatnonzero(kept))


def _rank_label(
    genes: Genes, label: str, classes: Sequence[str], scores: Scores, settings: Settings
) -> Rows:
    order = _order(genes, scores, settings.sort_by)
    ranked = {name: values[order] for name, values in scores.items()}
    log_p = ranked.pop("log_p")
    log_q = adjust_log_p(log_p, settings.adjust)
    table: Rows = {
        "rank": np.ma.masked_array(np.arange(1, len(order) + 1), ranked["status"] != Status.ok),
        "gene": Text(genes.ids, order),
        "label": Text([label], np.zeros(len(order), np.intp)),
        "p_value": np.exp(log_p),
        "q_value": np.exp(log_q),
        "neg_log10_p": 0.0 - log_p / math.log(10),  # not a negation, which would give −0
        "neg_log10_q": 0.0 - log_q / math.log(10),
        "top_class": Text(classes, ranked.pop("top_class")),
    }
    if genes.names is not None:
        named = np.fromiter(map(bool, genes.names), bool, len(order))
        table["gene_name"] = Text(genes.names, np.where(named[order], order, NO_CODE))
    for name, values in ranked.items():
        if name == "contributions":
            for class_name, column in zip(classes, values.T, strict=True):
                table[CONTRIBUTION_PREFIX + class_name] = column
        elif name in _VOCABULARIES:
            table[name] = Text([word.name for word in _VOCABULARIES[name]], values)
        else:
            table[name] = values.astype(float if values.dtype.kind == "f" else np.int64, copy=False)
    return table


def _order(genes: Genes, scores: Scores, sort_by: str) -> np.ndarray:
    tested = scores["status"][genes.by_id] == Status.ok
    candidates = genes.by_id[tested]
    by_p, by_xi = scores["log_p"][candidates], -scores["xi"][candidates]
    # lexsort is stable, and takes the deciding key last.
    order = np.lexsort((by_xi, by_p) if sort_by == "p" else (by_p, by_xi))
    return np.concatenate([candidates[order], genes.by_id[~tested]])


def _stack(tables: list[Rows], name: str) -> np.ndarray | Text:
    """One column of all labels. A contribution is empty for labels without that class."""
    if len(tables) == 1:
        return tables[0][name]
    columns = [table.get(name, np.full(len(table["gene"]), np.nan)) for table in tables]
    texts = [column for column in columns if isinstance(column, Text)]
    if not texts:
        join = np.ma.concatenate if name == "rank" else np.concatenate
        return join([column for column in columns if not isinstance(column, Text)])
    if all(text.words is texts[0].words for text in texts):
        return Text(texts[0].words, np.concatenate([text.codes for text in texts]))
    words: list[str] = []
    codes = []
    for text in texts:
        codes.append(np.where(text.codes == NO_CODE, NO_CODE, text.codes + np.intp(len(words))))
        words += text.words
    return Text(words, np.concatenate(codes))
