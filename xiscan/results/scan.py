"""A scan's table: a row for each label and gene."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xiscan.columns import HIT_Q, Column, PMethod, Scores, Status
from xiscan.design import Comparison
from xiscan.phrases import counted
from xiscan.results.kind import Record, Result
from xiscan.results.ranking import POSITION, SUBSET, Ranked, RankedTable
from xiscan.results.rows import Rows
from xiscan.results.summary import (
    about_label,
    about_test,
    aligned,
    gene_in,
    one_line_each,
    printable,
    rows_of_families,
    two_digits,
)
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
    "position": (POSITION,),
}
CONTRIBUTION_PREFIX = "contribution_"  # followed by the class name

TOP_GENES = 10
_LABELS_IN_FULL = 4  # the summary gives more than these a line each
_FIRST_HITS = 5
MULTISCALE_HINT = (
    "This test sees fine structure well, but is weak on plain shifts in level or spread.\n"
    "If those matter too, as in differential expression, --test multiscale adds them."
)
ANALYSE_HINT = "To have the test and the other options chosen for this study, run xiscan analyse."


class ScanTable(RankedTable):
    key = ("label", "gene")
    summary_needs = ("direction",)

    @classmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        tests, extras = ([settings.test], settings.also) if settings else (TESTS, EXTRA_COLUMNS)
        added = [named_test(test).columns for test in tests]
        added += [columns for name, columns in EXTRA_COLUMNS.items() if name in extras]
        own = [*DEFAULT_COLUMNS, *(column for columns in added for column in columns)]
        return own if settings else [*dict.fromkeys(own), SUBSET]

    @classmethod
    def type_of(cls, name: str) -> type:
        return float if name.startswith(CONTRIBUTION_PREFIX) else super().type_of(name)

    @classmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        n_numbers = len(comparisons) * len(cls.columns(settings))
        if "contributions" in settings.also:
            n_numbers += sum(len(comparison.label.classes) for comparison in comparisons)
        return 8 * n_numbers

    def n_families(self, comparison: int) -> int:
        return 1

    def by_family(self, comparison: int, scores: Scores) -> Scores:
        return {name: values[np.newaxis] for name, values in scores.items()}

    def column_names(self, settings: Settings) -> list[str]:
        names = super().column_names(settings)
        if "contributions" in settings.also:
            classes = (name for entry in self.record["labels"] for name in entry["class_sizes"])
            names += [CONTRIBUTION_PREFIX + name for name in dict.fromkeys(classes)]
        return names

    def own_cells(
        self, ranked: Ranked, numbers: Scores, families: np.ndarray, names: Sequence[str]
    ) -> Rows:
        """A contribution is empty for a class that only another label has."""
        if "contributions" not in numbers:
            return {}
        classes, empty = self.record["labels"][ranked.comparison]["class_sizes"], len(families)
        own = zip(classes, numbers["contributions"].T, strict=True)
        return {
            name: np.full(empty, np.nan) for name in names if name.startswith(CONTRIBUTION_PREFIX)
        } | {CONTRIBUTION_PREFIX + name: column for name, column in own}

    def describe(self, comparison: int, families: list[dict[str, Any]]) -> dict[str, Any]:
        return families[0]

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        record, table = result.record, result.uncut
        settings, entries = record["settings"], record["labels"]
        rows = rows_of_families(table)
        if "subsets" in record or len(entries) > _LABELS_IN_FULL:
            yield from ("", f"Genes with {about_test(settings)}:")
            yield from one_line_each(record, [_line(table, entry, rows) for entry in entries])
            entries = []
        for entry in entries:
            yield from ("", about_label(entry))
            tested = counted(entry["tested"], "tested gene")
            hits = f"{entry['hits']:,} of {tested} with {about_test(settings)}"
            untested = ", ".join(f"{n:,} {status}" for status, n in entry["untested"].items())
            yield f"{hits}; not testable: {untested}" if untested else hits
            first = rows[None, entry["name"], None][: min(entry["tested"], TOP_GENES)]
            yield from aligned([_summary_cells(table, row) for row in first])
        yield ""

    @classmethod
    def hints(cls, record: Record) -> Iterator[str]:
        is_paired = record["input_options"].get("paired")
        if not (named_test(record["settings"]["test"]).sees_shifts or is_paired):
            yield MULTISCALE_HINT
        yield ANALYSE_HINT


TABLE = ScanTable


def _line(table: Rows, entry: dict[str, Any], rows: dict[Any, range]) -> dict[str, Any]:
    own = rows[entry.get("subset"), entry["name"], None]
    hits = np.flatnonzero(np.asarray(table["q_value"])[own.start : own.stop] <= HIT_Q)
    return {
        "entry": entry,
        "hits": entry["hits"],
        "tested": f"{entry['tested']:,}",
        "first hits": ", ".join(gene_in(table, own[at]) for at in hits[:_FIRST_HITS]),
    }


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
