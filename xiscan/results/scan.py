"""A scan's table: a row for each label and gene."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from xiscan.columns import HIT_Q, Column, PMethod, Status
from xiscan.design import Comparison
from xiscan.phrases import counted
from xiscan.results.decoding import decode
from xiscan.results.kind import CELL_BYTES, Record, Result, ResultTable
from xiscan.results.ranking import Genes, cut, ranked_order
from xiscan.results.rows import Rows, Text, stacked
from xiscan.results.summary import about_label, aligned, printable, two_digits
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.scorer import Scores, join_scores
from xiscan.scoring.significance import named_test
from xiscan.settings import TESTS, Settings

DEFAULT_COLUMNS = (
    Column("rank", int, "Position among the tested genes of this label"),
    Column("gene", str, "The gene's id, exactly as in the input"),
    Column("gene_name", str, "The gene's symbol, if the input has one"),
    Column("label", str, "The label that was scanned"),
    Column("xi", float, "The coefficient ξ′"),
    Column("ci_low", float, "Lower end of the interval for ξ′"),
    Column("ci_high", float, "Upper end of the interval for ξ′"),
    Column("p_value", float, "P-value of the chosen test"),
    Column("q_value", float, "P-value adjusted over the tested genes of this label"),
    Column("neg_log10_p", float, "−log10 of p_value; finite where that underflows"),
    Column("neg_log10_q", float, "−log10 of q_value; finite where that underflows"),
    Column("p_method", str, "How p_value was obtained", PMethod),
    Column("se", float, "Standard error of ξ′"),
    Column("z", float, "The centred Wald statistic"),
    Column("p_wald", float, "Upper normal tail of z"),
    Column("top_class", str, "The class with the largest contribution"),
    Column("n", int, "Samples with a value and a label"),
    Column("n_classes", int, "Classes among those samples"),
    Column("tie_fraction", float, "Share of those samples whose value another one has too"),
    Column("status", str, "ok, or why the gene cannot be tested", Status),
)
# By the name that --also takes. Contributions come last, with a column for each class.
EXTRA_COLUMNS = {
    "weighted": (Column("xi_weighted", float, "The prevalence-weighted coefficient ξ″"),),
    "eta2": (
        Column("eta2", float, "Share of the variance that lies between classes"),
        Column("p_eta2", float, "P-value of the one-way ANOVA F-test"),
    ),
    "kruskal": (
        Column("kruskal", float, "The Kruskal–Wallis statistic, corrected for ties"),
        Column("p_kruskal", float, "Its chi-squared p-value"),
    ),
    "chatterjee": (Column("chatterjee", float, "Chatterjee's ξ, classes coded in sorted order"),),
    "dcor": (Column("dcor", float, "Distance correlation with the one-hot label"),),
    "direction": (
        Column("highest_class", str, "The class with the highest mean rank"),
        Column("lowest_class", str, "The class with the lowest mean rank"),
    ),
    "position": (Column("position", int, "The gene's place in the input, from 1"),),
}
CONTRIBUTION_PREFIX = "contribution_"  # followed by the class name

TOP_GENES = 10
MULTISCALE_HINT = (
    "This test sees fine structure well, but is weak on plain shifts in level or spread.\n"
    "If those matter too, as in differential expression, --test multiscale adds them."
)


class ScanTable(ResultTable):
    key = ("label", "gene")
    summary_needs = ("direction",)

    def __init__(self, genes: Genes, record: Record, settings: Settings) -> None:
        super().__init__(genes, record, settings)
        self._parts: dict[int, list[Scores]] = {}

    @classmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        tests, extras = ([settings.test], settings.also) if settings else (TESTS, EXTRA_COLUMNS)
        added = [named_test(test).columns for test in tests]
        added += [columns for name, columns in EXTRA_COLUMNS.items() if name in extras]
        return [*DEFAULT_COLUMNS, *(column for columns in added for column in columns)]

    @classmethod
    def type_of(cls, name: str) -> type:
        return float if name.startswith(CONTRIBUTION_PREFIX) else super().type_of(name)

    @classmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        n_columns = len(cls.columns(settings))
        if "contributions" in settings.also:
            n_columns += sum(len(c.label.classes) for c in comparisons)
        return len(comparisons) * n_columns * CELL_BYTES

    def add(self, genes: range, scores: list[Scores]) -> None:
        self._parts[genes.start] = scores

    def finish(self) -> Result:
        scores = join_scores(self._parts[start] for start in sorted(self._parts))
        labels, settings = self.record["labels"], self.settings
        classes = {label["name"]: list(label["class_sizes"]) for label in labels}
        with_all = replace(settings, also=(*settings.also, *self.summary_needs))
        shown = rank_genes(self.genes, classes, scores, with_all)
        unasked = {x.name for x in self.columns(with_all)} - {
            x.name for x in self.columns(settings)
        }
        table = {name: cells for name, cells in shown.items() if name not in unasked}
        is_hit = np.asarray(table["neg_log10_q"]) >= -math.log10(HIT_Q)
        hits = is_hit.reshape(len(labels), -1).sum(axis=1).tolist()
        cautions = named_test(settings.test).cautions(
            settings, np.asarray(table["p_value"]), is_hit
        )
        record = self.record | {
            "labels": [
                label | findings(numbers["status"], numbers["p_method"], n_hits)
                for label, numbers, n_hits in zip(labels, scores, hits, strict=True)
            ],
            "warnings": list(cautions),
        }
        return Result(table, cut(table, len(self.genes.ids), settings), record, shown)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        settings, n_genes = result.record["settings"], result.record["matrix"]["n_genes"]
        for number, label in enumerate(result.record["labels"]):
            yield from ("", about_label(label))
            hits = (
                f"{label['hits']:,} of {counted(label['tested'], 'tested gene')} with "
                f"q <= {label['hit_q']} (--test {settings['test']}, --adjust {settings['adjust']})"
            )
            untested = ", ".join(f"{n:,} {status}" for status, n in label["untested"].items())
            yield f"{hits}; not testable: {untested}" if untested else hits
            rows = range(number * n_genes, number * n_genes + min(label["tested"], TOP_GENES))
            yield from aligned([_summary_cells(result.for_summary, row) for row in rows])
        yield ""
        is_paired = result.record["input_options"].get("paired")
        if not (named_test(settings["test"]).sees_shifts or is_paired):
            yield MULTISCALE_HINT


TABLE = ScanTable


def rank_genes(
    genes: Genes, labels: dict[str, list[str]], scores: Sequence[Scores], settings: Settings
) -> Rows:
    """One row for each label and gene. `labels` gives each label's classes, in `scores`' order."""
    tables = [
        _rank_label(genes, label, classes, label_scores, settings)
        for (label, classes), label_scores in zip(labels.items(), scores, strict=True)
    ]
    names = [column.name for column in ScanTable.columns(settings) if column.name in tables[0]]
    names += [name for table in tables for name in table if name.startswith(CONTRIBUTION_PREFIX)]
    return {name: stacked(tables, name) for name in dict.fromkeys(names)}


def findings(status: np.ndarray, p_method: np.ndarray, hits: int) -> dict[str, Any]:
    """What the run record says of one ranking, counted before any cut."""
    tested = status == Status.ok
    return {
        "tested": int(tested.sum()),
        "hits": hits,
        "hit_q": HIT_Q,
        "p_methods": count_codes(p_method[tested], PMethod),
        "untested": count_codes(status[~tested], Status),
    }


def _rank_label(
    genes: Genes, label: str, classes: Sequence[str], scores: Scores, settings: Settings
) -> Rows:
    order = ranked_order(genes, scores, settings.sort_by)
    ranked = {name: values.take(order, axis=0) for name, values in scores.items()}
    if "position" in settings.also:
        ranked["position"] = genes.places_in_input(order)
    ranked["log_q"] = adjust_log_p(ranked["log_p"], settings.adjust)
    table: Rows = {
        "rank": np.ma.masked_array(np.arange(1, len(order) + 1), ranked["status"] != Status.ok),
        "label": Text([label], np.zeros(len(order), np.intp)),
        **genes.cells(order),
        **decode(ranked, ScanTable.columns(settings), classes),
    }
    if "contributions" in ranked:
        for class_name, column in zip(classes, ranked["contributions"].T, strict=True):
            table[CONTRIBUTION_PREFIX + class_name] = column
    return table


def count_codes(codes: np.ndarray, words: type[IntEnum]) -> dict[str, int]:
    counts = np.bincount(codes[codes >= 0]).tolist()
    return {words(code).name: count for code, count in enumerate(counts) if count}


def _summary_cells(table: Rows, row: int) -> dict[str, str]:
    value: dict[str, Any] = {name: column[row] for name, column in table.items()}
    interval = f"[{value['ci_low']:.3f}, {value['ci_high']:.3f}]"
    return {
        "rank": str(value["rank"]),
        "gene": printable(value["gene"]),
        "gene_name": printable(value.get("gene_name") or ""),
        "xi": f"{value['xi']:.4f}",
        "interval": "" if np.isnan(value["ci_low"]) else interval,
        "p_value": two_digits(value["neg_log10_p"]),
        "q_value": two_digits(value["neg_log10_q"]),
        "top_class": printable(value["top_class"] or ""),
        "highest_class": printable(value.get("highest_class") or ""),
    }
