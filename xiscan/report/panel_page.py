"""The page about a panel: its table, held-out curve, first genes and confusion table."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xiscan.columns import Column
from xiscan.phrases import counted, listed
from xiscan.report import methods, style
from xiscan.report.page import Page, Plot, Plots, Section
from xiscan.report.run import Run, about_run
from xiscan.report.style import class_colours
from xiscan.report.table import Table, titles_of
from xiscan.results.panel import COLUMNS, Panel, about_search, finding
from xiscan.results.rows import to_frame
from xiscan.results.summary import about_label
from xiscan.scoring.panel.settings import PanelSettings

PLOTTED_GENES = 3
MOST_CLASSES_DRAWN = 60  # in the confusion table
_JITTER = 0.8  # of the ranks that tied samples span
_SUGGESTED = Column("suggested", str, "Whether the gene is in the panel of the suggested size")
_ABOUT_HELD_OUT = (
    "The held-out columns judge panels of that size, not these very genes. A gene with a low "
    "chosen_in has stand-ins that do about as well, or was chosen by luck."
)
_CAVEAT = (
    "Forward selection misses genes that matter only jointly. Labels that were derived from this "
    "matrix, such as clusters, make even the held-out figures too high."
)


def panel_page(panel: Panel) -> Page:
    record, rows = panel.record, to_frame(panel.table)
    run, held_out = Run.of(record, PanelSettings), record["panel"]["held_out"]
    size, names = held_out and held_out["suggested_size"], titles_of(rows)
    is_suggested = np.arange(len(rows)) < (size or 0)
    findings: list[tuple[str | None, str]] = [(None, finding(panel))]
    if size:
        rows["suggested"] = np.where(is_suggested, "yes", "no")
        findings.append(("Suggested genes", ", ".join(names[:size])))
    table = Table(
        "panel",
        rows,
        [*COLUMNS, _SUGGESTED],
        is_suggested,
        heading="The panel",
        hits_label="Suggested genes only" if size else None,
        shades_hits=True,
        if_absent="Not in the panel",
        notes=[_ABOUT_HELD_OUT] if held_out else [],
    )
    plots = {
        "How many genes are needed": _curve(panel),
        "The first genes": _genes(panel, names),
        "Which classes are confused": _confusion(panel),
    }
    sections = [Section(name, name, [Plots([plot])]) for name, plot in plots.items() if plot]
    facts: dict[str, str | None] = {
        "Classes": about_label(run.labels[0]),
        "Search": about_search(record),
    }
    about = about_run(run, facts, methods.of_panel(run), _CAVEAT)
    return Page(
        f"A gene panel for {run.labels[0]['name']}", findings, [table, *sections], [], about
    )


def _curve(panel: Panel) -> Plot | None:
    held_out = panel.record["panel"]["held_out"]
    if held_out is None:
        return None
    draw = partial(
        held_out_curve,
        np.asarray(panel.table["xi"]),
        np.asarray(panel.table["xi_held_out"]),
        np.array(held_out["xi_se"]),
        np.asarray(panel.table["accuracy_held_out"]),
        held_out["chance_accuracy"],
        held_out["suggested_size"],
        panel.record["settings"]["balance"],
    )
    caption = (
        "Trust the blue lines: each fold chose its own panel, which was judged on the samples left "
        "out. Bars are one standard error. The grey line is too high, and rises even in pure noise."
    )
    return Plot(draw, "held out", "Held-out ξ′ and accuracy by size of panel", caption)


def _genes(panel: Panel, names: list[str]) -> Plot:
    classes = list(panel.record["panel"]["class_sizes"])
    names, ranks = names[:PLOTTED_GENES], panel.ranks[:, :PLOTTED_GENES]
    caption = (
        "Each dot is a sample, placed by its rank in each gene, which is all that the panel uses. "
        "Tied samples, such as zeros, are spread out. These samples chose the genes, so new ones "
        "will separate less well."
    )
    draw = partial(first_genes, ranks, names, panel.classes, classes)
    return Plot(draw, "first genes", f"The first genes by class: {listed(names)}", caption)


def _confusion(panel: Panel) -> Plot | None:
    held_out, sizes = (panel.record["panel"][key] for key in ("held_out", "class_sizes"))
    if held_out is None:
        return None
    counts, classes = np.array(held_out["confusion"]), list(sizes)
    size = held_out["suggested_size"] or len(panel.table["gene"])
    caption = (
        f"Held-out samples, classified with panels of {counted(size, 'gene')}. "
        "A cell's shade is its share of the row."
    )
    if len(classes) > MOST_CLASSES_DRAWN:
        drawn = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[: MOST_CLASSES_DRAWN - 1])
        group = np.full(len(classes), len(drawn))
        group[drawn] = np.arange(len(drawn))
        merge = np.eye(MOST_CLASSES_DRAWN, dtype=np.int64)[group]
        counts, classes = merge.T @ counts @ merge, [*(classes[j] for j in drawn), "all others"]
        caption += " The smaller classes are drawn as one; the run record has them all."
    draw = partial(confusion_table, counts, classes)
    return Plot(draw, "confusion", "Held-out confusion table", caption)


def held_out_curve(
    xi: np.ndarray,
    xi_held_out: np.ndarray,
    se: np.ndarray,
    accuracy: np.ndarray,
    chance_accuracy: float,
    suggested_size: int | None,
    balanced: bool,
) -> Figure:
    sizes = np.arange(1, len(xi) + 1)
    line: dict[str, Any] = {"marker": "o", "markersize": 4, "clip_on": False}
    with style.house_style():
        figure = Figure(figsize=(style.WIDTH, 4.0))
        left, right = (style.place_axes(figure, x, 0.4, 4.6, 2.7) for x in (0.7, 6.2))
        left.plot(sizes, xi, color=style.MUTED, label="on the samples that chose the panel", **line)
        left.plot(sizes, xi_held_out, color=style.ACCENT, label="held out", **line)
        left.vlines(sizes, xi_held_out - se, xi_held_out + se, color=style.ACCENT, linewidth=1)
        left.axhline(0, color=style.INK, linewidth=0.9, dashes=(4, 2))
        lowest = min(0, np.min(xi), np.min(xi_held_out - se))
        left.set(title="ξ′ by size of panel", ylabel="ξ′", ylim=(lowest - 0.03, 1))
        right.plot(sizes, accuracy, color=style.ACCENT, label="held out", **line)
        right.axhline(chance_accuracy, color=style.INK, lw=0.9, dashes=(4, 2), label="blind guess")
        name = "balanced accuracy" if balanced else "accuracy"
        right.set(title=f"{name.capitalize()} by size of panel", ylabel=name, ylim=(0, 1))
        for axes in (left, right):
            if suggested_size:
                axes.axvline(suggested_size, color=style.CONTRAST, lw=1, label="suggested size")
            axes.set(xlabel="genes in the panel", xlim=(0.5, len(sizes) + 0.5))
            axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
            axes.legend(
                frameon=False, ncols=3, loc="upper left", bbox_to_anchor=(-0.02, -0.18), fontsize=8
            )
    return figure


def first_genes(
    ranks: np.ndarray, genes: Sequence[str], codes: np.ndarray, classes: Sequence[str]
) -> Figure:
    """Each pair of up to three genes; a single gene is drawn against the classes."""
    rng = np.random.default_rng(0)
    places = [_percentiles(column, rng) for column in ranks.T]
    names = [f"{style.fit(gene, 2.1)}, percentile" for gene in genes]
    if len(genes) == 1:
        places.append(100 * (codes + rng.uniform(0.2, 0.8, len(codes))) / len(classes))
        names.append("one band for each class")
    colours = class_colours(len(classes))
    on_top = np.argsort(-np.bincount(codes)[codes], kind="stable")  # the small classes
    dots: dict[str, Any] = {
        "s": np.clip(6000 / len(codes), 3, 22),
        "linewidths": 0,
        "rasterized": True,
    }
    with style.house_style():
        labels = [style.fit(name, 2.2) for name in classes]
        columns = min(len(classes), int((style.WIDTH - 1) / (style.text_width(labels, 9) + 0.6)))
        figure = Figure(figsize=(style.WIDTH, 3.9 + 0.21 * -(-len(classes) // columns)))
        for number, (across, up) in enumerate(combinations(range(len(places)), 2)):
            axes = style.place_axes(figure, 0.7 + 3.62 * number, 0.15, 2.95, 2.95)
            x, y = places[across][on_top], places[up][on_top]
            axes.scatter(x, y, c=np.array(colours)[codes[on_top]], alpha=0.85, **dots)
            axes.set(xlabel=names[across], ylabel=names[up], xlim=(-2, 102), ylim=(-2, 102))
            if len(genes) == 1:
                axes.set_yticks([])
        marks = [axes.scatter([], [], s=30, color=colour) for colour in colours]
        corner = (0.5 / style.WIDTH, 1 - 3.65 / figure.get_figheight())
        figure.legend(
            marks, labels, frameon=False, ncols=columns, loc="upper left", bbox_to_anchor=corner
        )
    return figure


def confusion_table(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """Rows are the true classes. A cell's shade is its share of the row."""
    n = len(classes)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    with style.house_style():
        names = [style.fit(name, 1.9) for name in classes]
        margin = style.text_width(names, 8) + 0.55
        cell = min(0.55, (style.WIDTH - margin - 0.9) / n)
        side = n * cell
        figure = Figure(figsize=(style.WIDTH, side + 0.75 * margin + 0.55))
        axes = style.place_axes(figure, margin, 0.3, side, side)
        shades = LinearSegmentedColormap.from_list("shares", [style.BAND, style.ACCENT])
        edges = np.arange(n + 1) - 0.5
        axes.pcolormesh(edges, edges, shares, cmap=shades, vmin=0, vmax=1, ec="white", lw=0.5)
        axes.set(xlabel="predicted class", ylabel="true class", ylim=(n - 0.5, -0.5))
        axes.set_xticks(range(n), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(n), names)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        _write_counts(axes, counts, shares, min(9, 30 * cell))
    return figure


def _write_counts(axes: Axes, counts: np.ndarray, shares: np.ndarray, size: float) -> None:
    for row, column in np.argwhere(counts).tolist():
        colour = "white" if shares[row, column] > 0.6 else style.INK
        text = f"{counts[row, column]:,}"
        axes.text(column, row, text, ha="center", va="center", color=colour, size=size)
    edge = len(counts) - 0.5
    beside: dict[str, Any] = {
        "textcoords": "offset points",
        "xytext": (8, 0),
        "size": 8,
        "color": style.MUTED,
    }
    axes.annotate("right", (edge, -0.5), va="bottom", annotation_clip=False, **beside)
    for row, share in enumerate(np.diag(shares)):
        axes.annotate(f"{share:.0%}", (edge, row), va="center", annotation_clip=False, **beside)


def _percentiles(ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Tied samples are spread over the ranks that they share, so that all of them show."""
    _, group, sizes = np.unique(ranks, return_inverse=True, return_counts=True)
    spread = _JITTER * (sizes[group] - 1) * rng.uniform(-1, 1, len(ranks))
    return 50 + 50 * (ranks + spread) / len(ranks)
