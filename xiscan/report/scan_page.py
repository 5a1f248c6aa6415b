"""The page about a scan: each label's findings, its plots, and what they cannot show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from xiscan.columns import HIT_Q
from xiscan.errors import XiscanError
from xiscan.phrases import counted, gene_title, listed, natural_order, probability
from xiscan.report import heat_maps, methods, scan_plots, style, subsets
from xiscan.report.gene_plot import gene_figure
from xiscan.report.page import Block, ClassSizes, Heading, Page, Plot, Plots, Section, Text
from xiscan.report.run import (
    LabelKey,
    Run,
    about_interval,
    about_run,
    facts_of_test,
    remarks_on_test,
    rows_by_key,
    title_of,
)
from xiscan.report.source import Source, Unavailable
from xiscan.report.table import NOT_IN_RUN, NOT_IN_TABLE, Table, filters_for, hits_in, titles_of
from xiscan.results.one_gene import BELOW_INTERVAL, ScoredGene
from xiscan.results.scan import ScanTable
from xiscan.scoring.formulas.coefficient import moves_in_large_steps
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings

_NEEDED = (
    *("rank", "gene", "label", "xi", "ci_low", "ci_high", "p_value", "q_value"),
    *("neg_log10_p", "neg_log10_q", "p_method", "top_class", "n", "tie_fraction", "status"),
)
_GENES_IN_HEAT_MAP = 40
_DEPTH_BASES = {
    "column": "from the column given",
    "counts": "from the counts",
    "steps": "from what one count is worth in each sample",
    "detected": "as the number of rarer genes detected",
}
NO_RECORD = (
    "The table has no run record, so this report lacks the options, the samples, the gene plots "
    "and the methods, and cannot tell whether the table was cut. If it was, the p-value plots "
    "mislead. Keep OUT.run.json beside OUT."
)
_ABOUT_SHIFTS = (
    "This test sees fine structure well, but is weak on plain shifts in level or spread. If those "
    "matter too, as in differential expression, --test multiscale adds them, and xiscan analyse "
    "chooses a test for the study."
)
_ABOUT_GENE_PLOTS = (
    "ξ′ is high when samples that are neighbours in value share a class, which shows as runs of "
    "one colour in the strip. A class's contribution is its part of that excess over chance."
)


@dataclass(frozen=True, eq=False)
class LabelRows:
    """One label's rows in rank order, and what the record knows beyond them."""

    key: LabelKey
    rows: pd.DataFrame
    run: Run | None

    @property
    def name(self) -> str:
        return title_of(self.key)

    @property
    def recorded(self) -> dict[str, Any]:
        return self.run.by_key.get(self.key, {}) if self.run else {}

    @cached_property
    def tested(self) -> pd.DataFrame:
        return self.rows[self.rows["status"] == "ok"]

    @property
    def class_sizes(self) -> dict[str, int]:
        return self.recorded.get("class_sizes", {})

    @property
    def n_tested(self) -> int | None:
        return self.recorded.get("tested")

    @property
    def hits(self) -> int:
        return self.recorded.get("hits", int((self.tested["q_value"] <= HIT_Q).sum()))

    @property
    def has_every_test(self) -> bool:
        """Without a record this is unknown; then only gaps in the ranks rule it out."""
        return self._starts_at_the_top and self.n_tested in (None, len(self.tested))

    @property
    def has_smallest_p(self) -> bool:
        return self._starts_at_the_top and self.run is not None and self.run.settings.sort_by == "p"

    @property
    def _starts_at_the_top(self) -> bool:
        ranks = self.tested["rank"].to_numpy(float)
        return np.array_equal(ranks, np.arange(1, len(ranks) + 1))

    def cut_warning(self) -> str | None:
        if self.run is None or len(self.rows) == self.run.n_genes:
            return None
        cause = f"by {listed(self.run.cuts)}" if self.run.cuts else "after the scan"
        return (
            f"The table was cut {cause}: it has {len(self.rows):,} of the "
            f"{counted(self.run.n_genes, 'gene')} for {self.name}. The number of hits and the "
            "q-values are still those of the whole scan."
        )


def _split_by_label(table: pd.DataFrame, run: Run | None) -> list[LabelRows]:
    """Split a scan's table, and refuse one that cannot be this record's."""
    if absent := [name for name in _NEEDED if name not in table]:
        raise XiscanError(
            f"The result table has no column {absent[0]!r}. Give it with all that the scan wrote."
        )
    present = rows_by_key(table)
    labels = [
        LabelRows(key, present.get(key, table[:0]).sort_values("rank", kind="stable"), run)
        for key in dict.fromkeys([*(run.by_key if run else ()), *present])
    ]
    for label in labels:
        if run and not _agrees(label, run):
            raise XiscanError(
                f"The table's rows for {label.name!r} are not those that its run record "
                "describes, so the two come from different scans. Scan again."
            )
    return labels


def _agrees(label: LabelRows, run: Run) -> bool:
    if not label.recorded or len(label.rows) > run.n_genes:
        return False
    tested = label.tested
    return (
        len(tested) <= label.recorded["tested"]
        and bool((tested["n"] <= label.recorded["n"]).all())
        and set(tested["top_class"].dropna()) <= set(label.class_sizes)
        and set(tested["p_method"]) <= set(label.recorded["p_methods"])
    )


def scan_page(table: pd.DataFrame, run: Run | None, source: Source | None, top_genes: int) -> Page:
    """Lay out a scan. The first `top_genes` of each label get a plot; subsets share them."""
    if run and "direction" not in run.settings.also:  # a scan may pass it on from its summary
        table = table.drop(columns="lowest_class", errors="ignore")
    labels = _split_by_label(table, run)
    names = list(dict.fromkeys(label.key[1] for label in labels))
    page = Page(
        f"Genes ranked by {listed(names) or 'ξ′'}", [], [], [] if run else [NO_RECORD], None
    )
    detailed = labels
    if "subset" in table:
        found = [subsets.Found(x.key, None, x.recorded, x.hits, x.tested) for x in labels]
        keys = subsets.add_overview(page, found, run)
        detailed = [label for label in labels if label.key in keys]
    else:
        page.findings = [(x.name if len(labels) > 1 else None, _summary(x)) for x in labels]

    n_top = top_genes // max(len(detailed), 1) if "subset" in table else top_genes
    is_by_model = run is not None and run.test == "moderated"
    highest: dict[int, str] = {}
    anchors: dict[int, str] = {}
    for label in labels:
        genes: dict[int, ScoredGene] = {}
        depth: list[Block] = []
        if source and top_genes and not label.tested.empty:
            try:
                if n_top and label in detailed:
                    genes = source.scored_genes(label.key, _rows_to_read(label, n_top))
                    depth = list(_depth_plot(source, label))
                if "highest_class" not in table:
                    if not is_by_model:
                        highest |= {row: x.scores["highest_class"] for row, x in genes.items()}
                    highest |= source.highest_classes(label.key, label.tested)
            except Unavailable as reason:
                page.warnings.append(f"The report has no gene panels: {str(reason).rstrip('.')}.")
        if label in detailed:
            top = label.tested.head(n_top)
            if highest:
                top = top.assign(highest_class=top.index.map(highest))
            anchors |= {row: f"gene-{row}" for row in top.index if row in genes}
            blocks = [*_class_sizes(label), *depth, *_plots(label, top, genes)]
            link = label.name if len(names) > 1 else label.key[0] or label.name
            page.parts.append(Section(f"Genes by {label.name}", link, blocks))
    page.warnings += filter(None, (label.cut_warning() for label in labels))

    if highest and "highest_class" not in table:
        table = table.assign(highest_class=pd.Series(highest, dtype=object))
    page.parts.append(_table(table, labels, anchors, is_by_model))
    if run:
        facts = facts_of_test(run) | {"Interval for ξ′": about_interval(run)}
        page.about = about_run(run, facts, methods.of_scan(run, table))
        page.remarks += remarks_on_test(run)
        if not named_test(run.test).sees_shifts:
            page.remarks.append(_ABOUT_SHIFTS)
    return page


def _rows_to_read(label: LabelRows, top_genes: int) -> pd.DataFrame:
    """Return the rows that get a plot, and the hits of the heat map."""
    is_hit = hits_in(label.tested)
    is_top = np.arange(len(is_hit)) < top_genes
    return label.tested[is_top | (is_hit & (is_hit.cumsum() <= _GENES_IN_HEAT_MAP))]


def _table(
    table: pd.DataFrame, labels: list[LabelRows], anchors: dict[int, str], is_by_model: bool
) -> Table:
    columns = subsets.with_subset(ScanTable.columns())
    # Readers take the first class that they meet for the one in which the gene is high.
    highest = next(column for column in columns if column.name == "highest_class")
    columns.remove(highest)
    if is_by_model:
        highest = replace(highest, meaning="The class that is highest in the linear model")
    columns.insert([column.name for column in columns].index("xi"), highest)

    notes = ["top_class contributes most to ξ′. The gene may be high, low or narrow in it."]
    if "highest_class" not in table or table["highest_class"][table["rank"].notna()].isna().any():
        notes[0] += " To see where every gene is highest, scan with --also direction."
    if (table["xi"] < table["ci_low"]).any():
        notes.append(BELOW_INTERVAL)
    menus = {
        "subset": "All subsets",
        "label": "All labels",
        "highest_class": "Highest in any class",
    }
    is_whole = all(label.run and not label.cut_warning() for label in labels)
    return Table(
        "scan",
        table,
        columns,
        hits_in(table),
        n_hits_in_run=sum(label.hits for label in labels),
        download_only=["label"] if table["label"].nunique() < 2 else [],
        filters=filters_for(table, menus),
        anchors=anchors,
        notes=notes,
        if_absent=NOT_IN_RUN if is_whole else NOT_IN_TABLE,
    )


def _class_sizes(label: LabelRows) -> Iterator[Block]:
    colours = style.colours_of(label.class_sizes)
    if names := sorted(colours, key=natural_order):
        yield ClassSizes([(name, label.class_sizes[name], colours[name]) for name in names])


def _depth_plot(source: Source, label: LabelRows) -> Iterator[Block]:
    """Show depth by class, if the scan was warned about it or allowed for it."""
    check, option = source.study.depth_checks.get(label.name), source.study.options.depth
    if check is None or not (option or check.warning) or check.profile is None:
        return
    caption = f"Depth {_DEPTH_BASES[check.profile.basis]}"
    caption += ", in a sample of the genes." if check.reads_genes else "."
    caption += " Dark lines mark the median and the middle half of each class. "
    if option:
        caption += f"The scan allowed for these depths, with --depth {option}."
    else:
        caption += "The scan did not allow for these differences: see the warning above."
    draw = partial(scan_plots.depth_figure, check.profile, check.label)
    yield Plots([Plot(draw, f"depth {label.name}", f"Sequencing depth by {label.name}", caption)])


def _plots(label: LabelRows, top: pd.DataFrame, genes: dict[int, ScoredGene]) -> Iterator[Block]:
    if label.tested.empty:
        return
    settings = label.run.settings if label.run else None
    yield from _p_value_plots(label, settings)
    if not top.empty:
        colours, titles = style.colours_of(label.class_sizes), list(_titles(top))
        shades = [colours.get(name, style.MUTED) for name in top["top_class"]]
        draw = partial(scan_plots.top_genes_plot, top, titles, shades, settings and settings.level)
        description = f"ξ′ of the top genes: {', '.join(titles)}"
        caption = _top_caption(top, settings)
        yield Plots([Plot(draw, f"top genes {label.name}", description, caption)])
    if genes:
        yield from _heat_map(label, genes)
    if "eta2" in label.tested and label.tested["eta2"].notna().any():
        yield Plots([_eta_plot(label, settings)])
    if genes:
        yield from (Heading("Why the top genes scored"), Text(_ABOUT_GENE_PLOTS, "muted"))
        yield Plots([_gene_plot(top, row, genes[row]) for row in top.index], "panel")


def _heat_map(label: LabelRows, genes: dict[int, ScoredGene]) -> Iterator[Block]:
    """Only hits are drawn, since the best genes of pure noise would make a pattern too."""
    hits = label.tested[hits_in(label.tested)].head(_GENES_IN_HEAT_MAP)
    if hits.empty:
        return
    drawn = [genes[row] for row in hits.index]
    yield heat_maps.by_sample(
        label.name,
        drawn[0].design,
        np.array([gene.row for gene in drawn]),
        titles_of(hits),
        [gene.scores["highest_class"] for gene in drawn],
        f"The first {counted(len(hits), 'hit')}, grouped by the class in which each ranks highest.",
    )


def _gene_plot(top: pd.DataFrame, row: int, gene: ScoredGene) -> Plot:
    caption = f"Rank {top['rank'][row]}: {gene.title}, q = {probability(top['neg_log10_q'][row])}"
    name, description = f"gene {gene.gene_name or gene.gene}", f"{gene.title}: {gene.headline}"
    return Plot(partial(gene_figure, gene), name, description, caption, f"gene-{row}")


def _titles(rows: pd.DataFrame) -> pd.Series:
    names = rows["gene_name"] if "gene_name" in rows else rows["gene"]
    return pd.Series(map(gene_title, rows["gene"], names), rows.index, dtype=object)


def _summary(label: LabelRows) -> str:
    if label.n_tested is None:
        rows = counted(len(label.tested), "tested gene")
        return f"{label.hits:,} of the {rows} in this table have q ≤ {HIT_Q}."
    text = (
        f"{label.hits:,} of {counted(label.n_tested, 'tested gene')} "
        f"{'has' if label.hits == 1 else 'have'} q ≤ {HIT_Q}."
    )
    if untested := label.recorded["untested"]:
        reasons = ", ".join(f"{genes:,} {status}" for status, genes in untested.items())
        text += f" Not testable: {reasons}."
    return text


def _p_value_plots(label: LabelRows, settings: Settings | None) -> Iterator[Block]:
    plots = []
    tested = label.tested
    logarithms = tested["neg_log10_p"].to_numpy(float)
    attainable = _attainable_p_values(label, settings)
    if label.has_every_test:
        caption = "Associated genes pile up near zero."
        if attainable is not None:
            caption += " ξ′ takes few distinct values here, so bars end at attainable p-values."
        draw = partial(scan_plots.p_histogram, tested["p_value"].to_numpy(float), attainable)
        plots.append(Plot(draw, f"p-values {label.name}", "Histogram of the p-values", caption))
    if label.has_every_test or (settings and label.has_smallest_p):
        total = label.n_tested or len(tested)
        caption = "The band is for independent genes; correlated genes stray further by chance."
        if not label.has_every_test:
            caption = f"Only the {len(tested):,} smallest of {total:,} p-values. {caption}"
        draw = partial(scan_plots.qq_plot, logarithms, total)
        plots.append(Plot(draw, f"QQ {label.name}", "QQ plot of the p-values", caption))
    yield Plots(plots, "columns")
    if not label.has_every_test:
        absent = "histogram" if plots else "histogram or QQ plot"
        yield Text(f"There is no p-value {absent}: that needs every tested gene.")
    if plots and attainable is None and (why := _why_not_flat(label, settings)):
        yield Text(
            f"Even with no association these p-values need not be uniform, because {listed(why)}. "
            "Gaps, spikes, a pile near 1 or a QQ plot below the line are no sign of a fault."
        )


def _has_coarse_steps(label: LabelRows) -> bool:
    """Whether one more match can move an untied gene's p-value by a histogram bar or more."""
    sizes = np.array(list(label.class_sizes.values()), float)
    return len(sizes) > 0 and moves_in_large_steps(sizes, 1 / 40)


def _attainable_p_values(label: LabelRows, settings: Settings | None) -> np.ndarray | None:
    """The steps of the one discrete null distribution that nearly all genes share, if they do."""
    if settings is None or not named_test(settings.test).follows_null_of_matches:
        return None
    if not _has_coarse_steps(label):
        return None
    tested = label.tested
    alike = (tested["n"] == label.recorded["n"]) & tested["p_method"].isin(["exact", "saddlepoint"])
    if settings.ties == "average":
        alike &= tested["tie_fraction"] == 0
    return (
        tested["p_value"][alike].unique() if len(tested) >= 200 and alike.mean() >= 0.95 else None
    )


def _why_not_flat(label: LabelRows, settings: Settings | None) -> list[str]:
    test = named_test(settings.test) if settings else Test
    averaged = settings is None or settings.ties == "average"
    tied = float((label.tested["tie_fraction"] >= 0.5).mean()) if averaged else 0
    reasons = {
        f"{tied:.0%} of these genes have mostly tied values, such as zeros": tied >= 0.05,
        test.tied_remark: tied >= 0.05,
        "with these class sizes ξ′ takes few distinct values": (
            tied < 0.5 and not test.sees_shifts and _has_coarse_steps(label)
        ),
        test.remark: True,
    }
    return [reason for reason, applies in reasons.items() if reason and applies]


def _top_caption(top: pd.DataFrame, settings: Settings | None) -> str:
    order = {"p": " by p-value", "xi": " by ξ′"}[settings.sort_by] if settings else ""
    passing = int((top["q_value"] <= HIT_Q).sum())
    share = "all" if passing == len(top) > 1 else f"{passing or 'none'}"
    caption = f"The first {counted(len(top), 'gene')}{order}; {share} with q ≤ {HIT_Q}."
    if "highest_class" in top:
        is_by_model = settings and settings.test == "moderated"
        caption += (
            " The top class contributes most to ξ′, and may be high, low or narrow; the highest "
            f"class has the highest {'mean in the model' if is_by_model else 'mean rank'}."
        )
    if top["ci_low"].notna().any():
        caption += " Genes picked for scoring high tend to score lower in new data."
    if (top["xi"] < top["ci_low"]).any():
        caption += f" {BELOW_INTERVAL}"
    return caption


def _eta_plot(label: LabelRows, settings: Settings | None) -> Plot:
    rows = label.tested
    p_anova = rows["p_eta2"].to_numpy(float)
    if label.has_every_test and settings:
        with np.errstate(divide="ignore"):
            p_anova = np.exp(adjust_log_p(np.log(p_anova), settings.adjust))
        rule = "that its p-value, adjusted in the same way, is as small"
    else:
        rule = "that its unadjusted p-value is as small. Only this table's genes are drawn"
    drawn = rows["eta2"].notna().to_numpy()
    found = (rows["q_value"] <= HIT_Q).to_numpy()[drawn]
    anova = p_anova[drawn] <= HIT_Q
    caption = (
        "Genes to the upper left differ between classes in something other than their means. "
        f"Found means q ≤ {HIT_Q}, and for ANOVA {rule}."
    )
    misses_shifts = settings and not named_test(settings.test).sees_shifts
    if misses_shifts and (anova & ~found).sum() > found.sum():
        caption += " ξ′ is weak on plain shifts; --test multiscale looks for those too."
    draw = partial(scan_plots.eta_plot, rows[drawn], found, anova, _titles(rows[drawn]))
    return Plot(draw, f"eta {label.name}", "ξ′ against η² for every gene", caption)
