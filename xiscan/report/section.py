"""The part of the page about one label: its findings, its plots, and what they cannot show."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xiscan.columns import HIT_Q
from xiscan.phrases import counted
from xiscan.report import scan_plots, style
from xiscan.report.colours import class_colours
from xiscan.report.gene_plot import gene_figure
from xiscan.report.run import LabelRows
from xiscan.results.one_gene import ScoredGene
from xiscan.results.wording import gene_title, listed, natural_order, probability
from xiscan.scoring.formulas.coefficient import moves_in_large_steps
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings

_NO_CLASS = style.MUTED


@dataclass(frozen=True)
class Image:
    """An SVG inside an <img>, where it can neither run a script nor touch the page."""

    source: str
    width: int
    height: int
    description: str
    caption: str

    @classmethod
    def of(cls, figure: Figure, description: str, caption: str) -> Image:
        content = base64.b64encode(style.render(figure, "svg")).decode()
        width, height = (round(96 * inches) for inches in figure.get_size_inches())
        return cls(f"data:image/svg+xml;base64,{content}", width, height, description, caption)


@dataclass
class Section:
    name: str
    summary: str
    classes: list[tuple[str, str, str]]  # name, size, colour
    depth_plot: Image | None = None
    p_value_plots: list[Image] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    wide_plots: list[Image] = field(default_factory=list)
    panels: dict[int, tuple[str, Image]] = field(default_factory=dict)  # by row of the table


def build_section(label: LabelRows, top: pd.DataFrame, genes: dict[int, ScoredGene]) -> Section:
    settings = label.run.settings if label.run else None
    colours = dict(zip(label.class_sizes, class_colours(len(label.class_sizes)), strict=True))
    classes = [
        (name, f"{label.class_sizes[name]:,}", colours[name])
        for name in sorted(colours, key=natural_order)
    ]
    section = Section(label.name, _summary(label), classes)
    if label.tested.empty:
        return section
    _add_p_value_plots(section, label, settings)
    if "highest_class" not in top and genes:
        highest = {row: gene.scores["highest_class"] for row, gene in genes.items()}
        top = top.assign(highest_class=pd.Series(highest, dtype=object))
    if not top.empty:
        shades = [colours.get(name, _NO_CLASS) for name in top["top_class"]]
        level = settings.level if settings else None
        figure = scan_plots.top_genes_plot(top, list(_titles(top)), shades, level)
        description = f"ξ′ of the top genes: {', '.join(_titles(top))}"
        section.wide_plots.append(Image.of(figure, description, _top_caption(top, settings)))
    if "eta2" in label.tested and label.tested["eta2"].notna().any():
        section.wide_plots.append(_eta_image(label, settings))
    for row, gene in genes.items():
        caption = (
            f"Rank {top['rank'][row]}: {gene.title}, q = {probability(top['neg_log10_q'][row])}"
        )
        image = Image.of(gene_figure(gene), f"{gene.title}: {gene.headline}", caption)
        section.panels[row] = (f"gene-{row}", image)
    return section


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


def _add_p_value_plots(section: Section, label: LabelRows, settings: Settings | None) -> None:
    tested = label.tested
    logarithms = tested["neg_log10_p"].to_numpy(float)
    attainable = _attainable_p_values(label, settings)
    if label.has_every_test:
        caption = "Associated genes pile up near zero."
        if attainable is not None:
            caption += " ξ′ takes few distinct values here, so bars end at attainable p-values."
        figure = scan_plots.p_histogram(tested["p_value"].to_numpy(float), attainable)
        section.p_value_plots.append(Image.of(figure, "Histogram of the p-values", caption))
    if label.has_every_test or (settings and label.has_smallest_p):
        total = label.n_tested or len(tested)
        caption = "The band is for independent genes; correlated genes stray further by chance."
        if not label.has_every_test:
            caption = f"Only the {len(tested):,} smallest of {total:,} p-values. {caption}"
        figure = scan_plots.qq_plot(logarithms, total)
        section.p_value_plots.append(Image.of(figure, "QQ plot of the p-values", caption))
    if not label.has_every_test:
        absent = "histogram" if section.p_value_plots else "histogram or QQ plot"
        section.remarks.append(f"There is no p-value {absent}: that needs every tested gene.")
    if section.p_value_plots and attainable is None and (why := _why_not_flat(label, settings)):
        section.remarks.append(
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
        caption += (
            " The top class contributes most to ξ′, and may be high, low or narrow; the highest "
            "class has the highest mean rank."
        )
    if top["ci_low"].notna().any():
        caption += " Genes picked for scoring high tend to score lower in new data."
    return caption


def _eta_image(label: LabelRows, settings: Settings | None) -> Image:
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
    figure = scan_plots.eta_plot(rows[drawn], found, anova, _titles(rows[drawn]))
    return Image.of(figure, "ξ′ against η² for every gene", caption)
