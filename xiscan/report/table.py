"""A page's result table: the rows that it holds, what its columns mean, and the script's data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xiscan.columns import HIT_Q, Column
from xiscan.phrases import UNTESTABLE, counted, natural_order
from xiscan.results.delimited_output import is_formula

# A row takes about 100 bytes of the page.
MOST_ROWS = 65_000  # every human gene; beyond that, rows that are not hits are left to the file
MOST_HITS = 150_000
ALWAYS_SHOWN_RANKS = 5  # so that a class without hits still has rows

CODES = {
    "status": UNTESTABLE | {"filtered": "too rare, by --min-detected or for the moderated test"},
    "p_method": {
        "exact": "from the exact null distribution",
        "saddlepoint": "from a saddlepoint approximation to the null distribution",
        "scaled_runs": "from the distribution of runs, rescaled for the gene's ties",
        "moments": "from a tail fitted to the exact moments under the gene's ties",
        "monte_carlo": "from random shuffles of the labels",
        "wald": "from the normal tail of the paper's Wald statistic",
        "permutation": "from random permutations of the labels",
        "multiscale": "combined from tests at several scales",
        "adaptive": "combined from several tests, weighted by what the other genes show",
        "moderated": "from a linear model whose variances are shared across genes",
    },
    "scale": {
        "adjacent": "neighbours in value share a class",
        "local": "classes gather in narrow bands of values",
        "broad": "classes differ in spread or overall shape",
        "shift": "classes differ in level",
    },
    "pattern": {
        "up": "above the others",
        "down": "below the others",
        "middle": "between the others, as with a narrower spread",
        "ends": "both above and below the others, as with a wider spread",
        "mixed": "in several bands among the others",
    },
}
_LEFT_TO_THE_FILE = ("neg_log10_p", "neg_log10_q", "se", "z", "p_wald", "n_classes", "tie_fraction")
_LOGARITHM_OF = {"p_value": "neg_log10_p", "q_value": "neg_log10_q"}
NOT_IN_RUN = "Not among the genes of this run"
NOT_IN_TABLE = "Not in this table, which may hold only some of the genes that were tested"
_GENE_COLUMNS = ("gene", "gene_name")
_DECIMALS = {  # on the screen, where 4 are too many
    **dict.fromkeys(("auc", "xi_conditional", "xi_held_out", "accuracy_held_out"), 3),
    **dict.fromkeys(("score", "log2_fold_change", "effect", "effect_low", "effect_high"), 2),
    **dict.fromkeys(("detected_in", "detected_out", "chosen_in"), 2),
}


@dataclass(frozen=True)
class Filter:
    """A menu that keeps the rows with one of some words in a column."""

    column: str
    anything: str  # the entry that keeps every row
    entries: Sequence[tuple[str, Sequence[str]]]  # each one's text and words
    of_hits: bool = False  # the column describes hits only, so choosing keeps only those


@dataclass
class Table:
    """`rows` are all those of the result, in the order in which the page opens."""

    name: str  # of the download
    rows: pd.DataFrame
    columns: Sequence[Column]  # those that the rows lack are passed over
    is_hit: np.ndarray
    heading: str = "Table"
    hits_label: str | None = f"Hits only (q ≤ {HIT_Q})"  # None for no such filter
    shades_hits: bool = False
    n_hits_in_run: int | None = None  # before any cut
    download_only: Sequence[str] = ()
    filters: Sequence[Filter] = ()
    unbounded: dict[str, np.ndarray] = field(default_factory=dict)  # by column: cells shown as ∞
    anchors: dict[int, str] = field(default_factory=dict)  # of gene plots, by the rows' index
    notes: list[str] = field(default_factory=list)
    if_absent: str = NOT_IN_TABLE  # what a search says of a gene that no row has

    @cached_property
    def is_shown(self) -> np.ndarray:
        """Which rows the page holds: the hits, and then the others, each from the best rank."""
        if len(self.rows) <= MOST_ROWS:
            return np.ones(len(self.rows), bool)
        ranks = self.rows["rank"].to_numpy(float, na_value=np.inf)
        count = max(MOST_ROWS, min(int(self.is_hit.sum()), MOST_HITS))
        shown = ranks <= ALWAYS_SHOWN_RANKS
        shown[np.lexsort((ranks, ~self.is_hit))[:count]] = True
        return shown

    @property
    def about_rows(self) -> str:
        """Say which rows and hits the page lacks, if any."""
        n_shown, hits_shown = int(self.is_shown.sum()), int(self.is_hit[self.is_shown].sum())
        n_hits = max(self.n_hits_in_run or 0, int(self.is_hit.sum()))
        sentences = []
        if n_shown < len(self.rows):
            which = "every hit, and the best of the others"
            if hits_shown < self.is_hit.sum():
                which = "the hits of best rank"
            sentences.append(f"This page has {n_shown:,} of the {len(self.rows):,} rows: {which}.")
        if hits_shown < n_hits:
            sentences.append(
                f"The filters count only the {hits_shown:,} of the run's {counted(n_hits, 'hit')} "
                "that are on this page."
            )
        return " ".join(sentences)

    @cached_property
    def data(self) -> dict[str, Any]:
        """The rows in the compact, column-wise form that the page's script reads."""
        places = {row: place for place, row in enumerate(self.rows.index[self.is_shown])}
        return {
            "name": self.name,
            "columns": [self._encode(column) for column in self.columns if self._has(column.name)],
            "hits": "".join("01"[is_hit] for is_hit in self.is_hit[self.is_shown].tolist()),
            "panels": {places[row]: name for row, name in self.anchors.items() if row in places},
            "ifAbsent": self.if_absent,
        }

    @property
    def visible_columns(self) -> list[dict[str, Any]]:
        return [column for column in self.data["columns"] if column["visible"]]

    @property
    def glossary(self) -> list[tuple[str, str]]:
        """Each visible column's meaning, with that of the codes that it holds."""
        meanings = {column.name: column.meaning for column in self.columns}
        entries = []
        for column in self.visible_columns:
            name = column["name"]
            codes = [
                f"{code}: {meaning}."
                for code, meaning in CODES.get(name, {}).items()
                if code in column["words"]
            ]
            entries.append((name, " ".join([f"{meanings[name]}.", *codes])))
        return entries

    def _has(self, name: str) -> bool:
        if name not in self.rows or name in _LEFT_TO_THE_FILE:
            return False
        if name == "status":
            return not (self.rows[name] == "ok").all()
        return name in ("gene", "label") or not self.rows[name].isna().all()

    def _encode(self, column: Column) -> dict[str, Any]:
        name, shown = column.name, self.is_shown
        cells = self.rows[name]
        content: dict[str, Any] = {"name": name, "visible": name not in self.download_only}
        if column.kind is str:
            codes, words = pd.factorize(cells.astype(object).fillna(""))
            content |= {"kind": "text", "values": codes[shown].tolist(), "words": list(words)}
            content["formulas"] = [word for word in words if is_formula(word)]
            if name in _GENE_COLUMNS and not shown.all():
                is_tested = self.rows["rank"].notna().to_numpy()
                content["leftOut"] = np.unique(codes[~shown & is_tested]).tolist()
        elif _LOGARITHM_OF.get(name, "") in self.rows:
            logarithms = self.rows[_LOGARITHM_OF[name]][shown]
            content |= {"kind": "probability", "values": _rounded(logarithms, 6)}
        elif name.startswith(("p_", "q_")):
            content |= {"kind": "tail", "values": _rounded(cells[shown], 7)}
        else:
            content["kind"] = "whole" if column.kind is int else "real"
            content["values"] = _rounded(cells[shown], 4)
            content["decimals"] = _DECIMALS.get(name, 4)
            if name in self.unbounded:
                content["unbounded"] = np.flatnonzero(self.unbounded[name][shown]).tolist()
        return content


def hits_in(rows: pd.DataFrame) -> np.ndarray:
    return rows["q_value"].to_numpy(float) <= HIT_Q


def filters_for(rows: pd.DataFrame, anything: dict[str, str]) -> list[Filter]:
    """Make a menu for each of these columns in which the rows differ."""
    filters = []
    for column, text in anything.items():
        words = sorted(rows[column].dropna().unique(), key=natural_order) if column in rows else []
        if len(words) > 1:
            filters.append(Filter(column, text, [(word, [word]) for word in words]))
    return filters


def titles_of(rows: pd.DataFrame) -> list[str]:
    """Return each gene's symbol, or else its id."""
    return list(rows["gene_name"].fillna(rows["gene"]) if "gene_name" in rows else rows["gene"])


def _rounded(cells: pd.Series, decimals: int) -> list[float | None]:
    """Return short numbers for JSON, with None for gaps. Small ones keep three digits or more."""
    exact = cells.to_numpy(float, na_value=np.nan)
    with np.errstate(over="ignore"):
        rounded = np.where(np.abs(exact) < 1e15, exact.round(decimals), exact)
    is_small = (np.abs(exact) < 10.0 ** (2 - decimals)) & (exact != 0)
    rounded[is_small] = [float(f"{value:.4g}") for value in exact[is_small].tolist()]
    numbers = rounded.astype(object)
    is_whole = (np.abs(rounded) < 1e15) & (rounded == rounded.round())
    numbers[is_whole] = rounded[is_whole].astype(np.int64).tolist()
    numbers[~np.isfinite(rounded)] = None
    return numbers.tolist()
