"""One gene's figure. Each class has a row through three axes, so no legend is needed.

What the functions that draw them return goes into the figure's footnote.
"""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from xiscan.design import Label
from xiscan.estimators import class_probabilities
from xiscan.phrases import counted, natural_order, significant
from xiscan.report import style
from xiscan.report.style import class_colours
from xiscan.results.one_gene import ScoredGene

MOST_CLASSES = 40
MOST_DOTS = 1500  # samples; histograms beyond
_REACH = 0.4  # of a row, from its middle
_OTHER_CLASSES = "#e1e5ea"
WIDEST_TIE = 0.3  # of the axis; otherwise a single-cell gene's zeros would leave no space
_MARGIN, _GAP, _WIDEST_NAME = 0.2, 0.45, 3.0  # inches


def gene_figure(gene: ScoredGene) -> Figure:
    with style.house_style():
        rows = _choose_rows(gene)
        names, sizes = _row_labels(rows)
        title = f"{style.shorten(gene.title, 50)} by {style.shorten(gene.label.name, 36)}"
        lines = max((name.count("\n") + 1 for name in names), default=1)
        height = max(min(2.9, 0.9 * len(names)), len(names) * (0.1 + 0.145 * lines), 0.9)
        size_width = style.text_width(sizes, 8) + 0.15
        left = max(_MARGIN + style.text_width(names, 9) + size_width + 0.25, 1.1)
        space = style.WIDTH - left - _MARGIN - 0.15
        top, strip_top = 1.3, 1.3 + height + 0.85
        figure = Figure(figsize=(style.WIDTH, strip_top + 1.62))
        title_size = min(
            13, 13 * (style.WIDTH - 2 * _MARGIN) / style.text_width([title], 13, "bold")
        )
        style.place_text(figure, _MARGIN, 0.15, title, size=title_size, weight="bold")
        style.place_text(figure, _MARGIN, 0.45, gene.headline, size=10)
        if gene.classes_named:
            named = style.fit(gene.classes_named, style.WIDTH - 2 * _MARGIN, longest=200)
            style.place_text(figure, _MARGIN, 0.68, named, color=style.MUTED)
        if not names:
            return figure

        widths = (space - 2 * _GAP) * np.array([0.39, 0.41, 0.2])
        starts = left + np.r_[0, np.cumsum(widths[:-1] + _GAP)]
        values, curves, bars = across = [
            style.place_axes(figure, start, top, width, height)
            for start, width in zip(starts, widths, strict=True)
        ]
        for axes in across:
            _band_rows(axes, len(names))
        _name_rows(values, rows, names, sizes, size_width)
        strip = style.place_axes(figure, left, strip_top, space, 0.5)
        notes = [
            *_draw_values(values, rows, gene.value_name),
            *_draw_curves(curves, rows, gene),
            *_draw_strip(strip, rows, gene),
        ]
        _draw_contributions(bars, rows)
        if rows.left_out:
            notes.append(
                f"The {len(names)} classes with the largest contributions are shown; "
                f"the other {rows.left_out:,} are pale grey in the strip."
            )
        footnote = textwrap.fill(" ".join(notes), 185)
        style.place_text(figure, _MARGIN, strip_top + 1.03, footnote, size=7.5, color=style.MUTED)
    return figure


def _choose_rows(gene: ScoredGene) -> Rows:
    used, classes = gene.used, gene.label.classes
    codes = gene.label.codes[used]
    present = np.unique(codes)
    strongest = np.argsort(-np.nan_to_num(gene.contributions[present]), kind="stable")
    shown = np.sort(present[strongest[:MOST_CLASSES]])
    shown = np.array(sorted(shown, key=lambda code: natural_order(classes[code])), int)
    row_of_class = np.full(len(classes), len(shown))
    row_of_class[shown] = np.arange(len(shown))
    colours = class_colours(len(classes))
    return Rows(
        names=[classes[code] for code in shown],
        colours=[colours[code] for code in shown],
        contributions=gene.contributions[shown],
        values=gene.row[used],
        row_of=row_of_class[codes],
        left_out=len(present) - len(shown),
    )


def _row_labels(rows: Rows) -> tuple[list[str], list[str]]:
    lines, widths = (3, (30, 20)) if len(rows.names) <= 8 else (2, (44, 32, 20))
    for width in widths:
        names = [style.fold(name, width, lines) for name in rows.names]
        if style.text_width(names, 9) <= _WIDEST_NAME:
            break
    if len(set(names)) < len(names):
        names = [f"{name} [{row + 1}]" for row, name in enumerate(names)]
    sizes = np.bincount(rows.row_of, minlength=len(names))[: len(names)]
    return names, [f"{size:,}" for size in sizes]


def _band_rows(axes: Axes, n_rows: int) -> None:
    for row in range(0, n_rows, 2):
        axes.axhspan(row - 0.5, row + 0.5, color=style.BAND, linewidth=0, zorder=0)
    axes.set_ylim(n_rows - 0.5, -0.5)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _name_rows(axes: Axes, rows: Rows, names: list[str], sizes: list[str], gap: float) -> None:
    def write(text: str, row: float, inches: float, size: float, colour: str) -> None:
        axes.annotate(
            text,
            (0, row),
            (-72 * inches, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            ha="right",
            va="center" if row >= 0 else "bottom",
            size=size,
            color=colour,
            linespacing=1.05,
            annotation_clip=False,
        )

    write("n", -0.5, 0.2, 8, style.MUTED)
    for row, (name, size, colour) in enumerate(zip(names, sizes, rows.colours, strict=True)):
        write(name, row, gap + 0.2, 9, style.INK)
        write(size, row, 0.2, 8, style.MUTED)
        write("■", row, 0.03, 10, colour)


@dataclass(frozen=True)
class Rows:
    """The classes that are drawn. A sample's row is len(names) if its class is not among them."""

    names: list[str]
    colours: list[str]
    contributions: np.ndarray
    values: np.ndarray
    row_of: np.ndarray
    left_out: int

    def values_in(self, row: int) -> np.ndarray:
        return np.sort(self.values[self.row_of == row]).astype(float)


def _value_range(values: np.ndarray) -> tuple[float, float]:
    """All finite values, unless a few lie so far out that the rest would be one line."""
    finite = values[np.isfinite(values)].astype(float).clip(-1e300, 1e300)
    if not len(finite):
        return -1, 1
    low, high = finite.min(), finite.max()
    inner_low = np.quantile(finite, 0.01, method="higher")
    inner_high = np.quantile(finite, 0.99, method="lower")
    if (reach := 10 * (inner_high - inner_low)) > 0:
        near = finite[(finite >= inner_low - reach) & (finite <= inner_high + reach)]
        low, high = near.min(), near.max()
    if high - low <= 1e-12 * abs(high):
        return low - max(1, abs(low) / 10), high + max(1, abs(high) / 10)
    return low, high


def _draw_values(axes: Axes, rows: Rows, value_name: str) -> list[str]:
    low, high = _value_range(rows.values)
    whole = bool(np.all(rows.values == np.round(rows.values.astype(float))))
    bins = np.linspace(low, high, 61)
    if whole and high - low < 1e6:  # each bin must hold equally many whole numbers
        step = math.ceil((high - low + 1) / 60)
        bins = np.arange(low - 0.5, high + step, step)
    crowded = len(rows.values) > MOST_DOTS
    beyond = 0
    for row, colour in enumerate(rows.colours):
        values = rows.values_in(row)
        inside = values[(values >= low) & (values <= high)]
        if crowded and len(inside) >= 30:
            # The square root keeps a tail visible beside a spike of zeros.
            heights = np.sqrt(np.histogram(inside, bins)[0])
            heights *= _REACH / heights.max()
            _fill_steps(axes, bins, row - heights, row + heights, colour)
        else:
            jitter = (np.arange(len(inside)) * 0.6180339887 + 0.5) % 1 - 0.5
            few = len(values) <= 150
            axes.scatter(
                inside,
                row + 1.7 * _REACH * jitter,
                s=13 if few and len(rows.names) <= 12 else 6,
                color=colour,
                alpha=0.85 if few else 0.55,
                linewidths=0,
                rasterized=len(rows.values) > 300,
            )
        for outside, edge, marker in ((values < low, low, "<"), (values > high, high, ">")):
            if outside.any():
                axes.plot(edge, row, marker=marker, color=colour, markeredgecolor=style.INK)
                beyond += int(outside.sum())
        if len(values) < 3:
            continue
        first, median, third = np.quantile(values.clip(low, high), [0.25, 0.5, 0.75])
        across, down = [first, third, np.nan, median, median], np.array([0, 0, 0, -0.22, 0.22])
        if crowded:  # an outline, to show on a dark histogram
            axes.plot(across, row + down, color="white", linewidth=2.3)
        axes.plot(across, row + down, color=style.INK, linewidth=1.2)
    pad = 0.03 * (high - low)
    axes.set_xlim(bins[0] - pad, bins[-1] + pad)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]))
    axes.set_title("Values by class")
    axes.set_xlabel(value_name)
    notes = ["Dark lines mark the median and the middle half of each class."]
    if crowded:
        notes.append("Histogram heights are square roots of counts, scaled within each class.")
    if beyond:
        notes.append(f"Triangles stand for {counted(beyond, 'value')} beyond the axis.")
    return notes


def _draw_curves(axes: Axes, rows: Rows, gene: ScoredGene) -> list[str]:
    axes.set_title("P(class | value)")
    if gene.scores["xi"] is None:
        axes.set_xticks([])
        return []
    n = len(rows.values)
    neighbours = min(gene.settings.knn or math.isqrt(n), n)
    estimates = class_probabilities(rows.values, rows.row_of, knn=neighbours)
    estimates.columns = estimates.columns.astype(int)
    axis = SortedAxis(rows.values)
    columns = min(n, 200)
    curves = [axis.average(estimates[row].to_numpy(), columns) for row in range(len(rows.names))]
    highest = math.ceil(10 * round(max(curve.max() for curve in curves), 6)) / 10
    full = 1.0 if highest > 0.5 else highest
    scale = 2.2 * _REACH / full
    edges = np.linspace(0, 1, columns + 1)
    for row, (curve, colour) in enumerate(zip(curves, rows.colours, strict=True)):
        floor = row + 1.1 * _REACH
        _fill_steps(axes, edges, floor, floor - scale * curve, colour)
        share = np.mean(rows.row_of == row)
        line_width = 0.7 if len(curves) <= 12 else 0.35
        axes.axhline(floor - scale * share, color=style.INK, linewidth=line_width, dashes=(3, 2))
    _mark_values(axes, axis, gene.value_name)
    return [
        f"P(class | value) is estimated from the {counted(neighbours, 'nearest sample')}; each row "
        f"spans 0 to {full:g}, and its dashed line is the class's overall share."
    ]


def _fill_steps(axes: Axes, edges: np.ndarray, start: Any, end: np.ndarray, colour: str) -> None:
    """As Axes.stairs, without its slow search for axis limits that are set anyway."""
    axes.add_artist(StepPatch(end, edges, baseline=start, color=colour, linewidth=0))


def _inches(axes: Axes) -> float:
    return axes.bbox.width / axes.figure.dpi


def _mark_values(axes: Axes, axis: SortedAxis, value_name: str) -> None:
    positions, values = axis.ticks(1 + int(_inches(axes) / 0.75))
    for digits in range(3, 6):
        labels = [significant(float(value), digits) for value in values]
        if len(set(labels)) == len(labels):
            break
    axes.set_xticks(positions, labels)
    axes.set_xlim(0, 1)
    axes.set_xlabel(f"{value_name}, spaced by rank")


def _draw_contributions(axes: Axes, rows: Rows) -> None:
    axes.set_title("Contribution")
    if np.isnan(rows.contributions).all():
        axes.set_xticks([])
        return
    axes.barh(range(len(rows.names)), rows.contributions, height=0.55, color=rows.colours)
    axes.axvline(0, color=style.INK, linewidth=0.7)
    low, high = np.nanmin([0, *rows.contributions]), np.nanmax([0, *rows.contributions])
    margin = 0.05 * (high - low) or 0.01  # older matplotlibs would stretch the axis to 1
    axes.set_xlim(low - margin, high + margin)
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", style="plain")
    if np.abs(rows.contributions).max() < 1e-3:
        axes.xaxis.set_major_formatter(lambda value, _: significant(value, 2))
        axes.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
    axes.set_xlabel("excess matches")


def _draw_aligned_strip(axes: Axes, rows: Rows, gene: ScoredGene, blocks: Label) -> list[str]:
    block = np.unique(blocks.codes[gene.used], return_inverse=True)[1]
    values = rows.values.astype(float).clip(-1e300, 1e300)
    aligned = values - (np.bincount(block, values) / np.bincount(block))[block]
    name = f"{gene.value_name} less the mean of its {style.shorten(blocks.name, 40)}"
    unblocked = replace(gene, design=replace(gene.design, strata=None), value_name=name)
    notes = _draw_strip(axes, replace(rows, values=aligned), unblocked)
    return [*notes, "ξ′, the contributions and the strip allow for the blocks; the rest does not."]


def _draw_strip(axes: Axes, rows: Rows, gene: ScoredGene) -> list[str]:
    strata = gene.design.strata
    if strata is not None and gene.design.paired:
        return _draw_aligned_strip(axes, rows, gene, strata)
    axis = SortedAxis(rows.values, None if strata is None else strata.codes[gene.used])
    n = len(rows.values)
    columns = n if n <= MOST_DOTS else 300
    palette = [*rows.colours, _OTHER_CLASSES]
    shares = np.array([axis.average(rows.row_of == row, columns) for row in range(len(palette))])
    levels = (np.arange(120) + 0.5) / 120
    stacked = (np.cumsum(shares, axis=0)[:-1, np.newaxis] < levels[:, np.newaxis]).sum(axis=0)
    pixels = np.array([to_rgb(colour) for colour in palette])[stacked]
    axes.imshow(pixels, extent=(0, 1, 0, 1), aspect="auto", interpolation="nearest")
    axes.set_yticks([])
    axes.spines[:].set_visible(False)
    axes.set_title("Labels in sorted order")

    notes = []
    if n > MOST_DOTS:
        notes.append("Each column of the strip stacks the classes of the samples in it.")
    elif axis.sizes.max() > 1:
        notes.append("Tied samples have no order, so the strip stacks their classes.")
    pooled = axis if strata is None else SortedAxis(rows.values)
    if pooled.narrowed:
        tie = pooled.sizes.argmax()
        value = significant(float(pooled.values[tie]))
        notes.append(f"The {pooled.sizes[tie]:,} samples at {value} are narrowed on rank axes.")
    if strata is None:
        _mark_values(axes, axis, gene.value_name)
        return notes
    if len(axis.stratum_edges) <= 60:
        axes.vlines(axis.stratum_edges[1:-1], 0, 1, color="white", linewidth=2.5)
    names = [style.shorten(strata.classes[code], 24) for code in np.unique(strata.codes[gene.used])]
    widths, starts = np.diff(axis.stratum_edges), axis.stratum_edges[:-1]
    named = [
        stratum
        for stratum in np.flatnonzero(widths > 0.02)
        if style.text_width([names[stratum]], 8) + 0.1 < widths[stratum] * _inches(axes)
    ]
    axes.set_xticks((starts + widths / 2)[named], [names[stratum] for stratum in named])
    axes.set_xlabel(f"sorted by {style.shorten(strata.name, 40)}, then by {gene.value_name}")
    return [*notes, "ξ′, the contributions and the strip are within strata; the rest pools them."]


class SortedAxis:
    """Runs from 0 to 1. Nothing here depends on the order the samples came in."""

    def __init__(self, values: np.ndarray, strata: np.ndarray | None = None) -> None:
        blocks = np.zeros(len(values), np.int32) if strata is None else strata
        self._order = np.lexsort((values, blocks))
        values, blocks = values[self._order], blocks[self._order]
        new_stratum = np.r_[True, blocks[1:] != blocks[:-1]]
        self._starts = np.flatnonzero(new_stratum | np.r_[True, values[1:] != values[:-1]])
        self.sizes = np.diff(self._starts, append=len(values))
        self.values = values[self._starts]

        widths = self.sizes.astype(float)
        space = (len(values) - widths.max()) * WIDEST_TIE / (1 - WIDEST_TIE)
        self.narrowed = bool(strata is None and len(values) > 200 and widths.max() > 2 * space > 0)
        if self.narrowed:
            widths[widths.argmax()] = space
        self.edges = np.r_[0, np.cumsum(widths)] / widths.sum()
        self.stratum_edges = np.r_[self.edges[:-1][new_stratum[self._starts]], 1]

    def average(self, per_sample: np.ndarray, n_columns: int) -> np.ndarray:
        """The mean of a per-sample quantity over each of some equal columns of the axis."""
        per_group = np.add.reduceat(per_sample[self._order], self._starts, dtype=float) / self.sizes
        area = np.r_[0, np.cumsum(per_group * np.diff(self.edges))]
        return np.diff(np.interp(np.linspace(0, 1, n_columns + 1), self.edges, area)) * n_columns

    def ticks(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Well-spaced positions, and the value at each."""
        wanted = np.linspace(0, 1, most)
        groups = np.unique(np.searchsorted(self.edges[1:-1], wanted, side="right"))
        centres = (self.edges[groups] + self.edges[groups + 1]) / 2
        kept = [0]
        for index in range(1, len(groups)):
            if centres[index] - centres[kept[-1]] > 0.7 / most:
                kept.append(index)
        return centres[kept], self.values[groups[kept]]
