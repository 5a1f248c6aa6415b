"""The result table's columns, declared once, and the words that its coded columns hold."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from xiscan.settings import Settings

NO_CODE = -1  # an empty cell in a coded column
CONTRIBUTION_PREFIX = "contribution_"  # followed by the class name


class Status(IntEnum):
    ok = 0
    constant = 1
    single_class = 2
    too_few = 3


class PMethod(IntEnum):
    """Work directories store these numbers: add to the list, never renumber it."""

    exact = 0
    saddlepoint = 1
    scaled_runs = 2
    moments = 3
    monte_carlo = 4
    wald = 5
    permutation = 6
    multiscale = 7


class Scale(IntEnum):
    """Where the multiscale test found its strongest evidence, finest first."""

    adjacent = 0
    local = 1
    broad = 2
    shift = 3


@dataclass(frozen=True)
class Column:
    name: str
    kind: type  # int, float or str
    meaning: str
    option: str | None = None  # the --also name or --test that adds it


COLUMNS = (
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
    Column("p_method", str, "How p_value was obtained"),
    Column("se", float, "Standard error of ξ′"),
    Column("z", float, "The centred Wald statistic"),
    Column("p_wald", float, "Upper normal tail of z"),
    Column("top_class", str, "The class with the largest contribution"),
    Column("n", int, "Samples with a value and a label"),
    Column("n_classes", int, "Classes among those samples"),
    Column("tie_fraction", float, "Share of those samples whose value another one has too"),
    Column("status", str, "ok, or why the gene cannot be tested"),
    Column("scale", str, "The scale with the strongest evidence", "multiscale"),
    Column("xi_weighted", float, "The prevalence-weighted coefficient ξ″", "weighted"),
    Column("eta2", float, "Share of the variance that lies between classes", "eta2"),
    Column("p_eta2", float, "P-value of the one-way ANOVA F-test", "eta2"),
    Column("kruskal", float, "The Kruskal–Wallis statistic, corrected for ties", "kruskal"),
    Column("p_kruskal", float, "Its chi-squared p-value", "kruskal"),
    Column("chatterjee", float, "Chatterjee's ξ, classes coded in sorted order", "chatterjee"),
    Column("dcor", float, "Distance correlation with the one-hot label", "dcor"),
)


def columns_for(settings: Settings) -> list[Column]:
    """The declared columns of a scan with these settings; contributions follow them."""
    chosen = (None, settings.test, *settings.also)
    return [column for column in COLUMNS if column.option in chosen]
