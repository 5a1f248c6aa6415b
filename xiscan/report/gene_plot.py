"""One gene's figure. Each class has a row through three panels, so no legend is needed."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xiscan.estimators import class_probabilities
from xiscan.report import style
from xiscan.report.colours import class_colours
from xiscan.report.gene import ScoredGene
from xiscan.report.sorted_axis import SortedAxis
from xiscan.report.wording import count, significant

MOST_CLASSES = 40
MOST_DOTS = 1500  # samples; histograms beyond
_WIDTH, _MARGIN, _GAP = 11.0, 0.2, 0.4  # inches
_REACH = 0.4  # of a row, from its middle
_OTHER_CLASSES = "#e1e5ea"


@dataclass(frozen=True)
class _Rows:
    """The classes that are drawn. A sample's row is len(names) if its class is not among them."""

    names: list[str]
    colours: list[str]
    contributions: np.ndarray
    values: np.ndarray
    row_of: np.ndarray
    left_out: int

    def values_in(self, row: int) -> np.ndarray:
        return np.sort(self.values[self.row_of == row]).astype(float)


def gene_figure(gene: ScoredGene) -> Figure:
    with style.house_style():
        rows = _choose_rows(gene)
        names, sizes = _row_labels(rows)
        title = f"{style.shorten(gene.title, 50)} by {style.shorten(gene.label.name, 36)}"
        lines = max((name.count("\n") + 1 for name in names), default=1)
        height = max(min(2.9, 0.9 * len(names)), len(names) * (0.1 + 0.145 * lines), 0.9)
        size_width = style.text_width(sizes, 8) + 0.15
        left = max(_MARGIN + style.text_width(names, 9) + size_width + 0.25, 1.1)
        room = _WIDTH - left - _MARGIN - 0.1
        top, strip_top = 1.15, 1.15 + height + 0.85
        figure = Figure(figsize=(_WIDTH, strip_top + 1.65))
        title_size = min(13, 13 * (_WIDTH - 2 * _MARGIN) / style.text_width([title], 13, "bold"))
        style.place_text(figure, _MARGIN, 0.15, title, size=title_size, weight="bold")
        style.place_text(figure, _MARGIN, 0.45, gene.headline, size=10)
        if not names:
            return figure

        widths = (room - 2 * _GAP) * np.array([0.39, 0.41, 0.2])
        starts = left + np.r_[0, np.cumsum(widths[:-1] + _GAP)]
        values, curves, bars = panels = [
            style.place_axes(figure, start, top, width, height)
            for start, width in zip(starts, widths, strict=True)
        ]
        for axes in panels:
            _band_rows(axes, len(names))
        _name_rows(values, rows, names, sizes, size_width)
        strip = style.place_axes(figure, left, strip_top, room, 0.5)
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


def _choose_rows(gene: ScoredGene) -> _Rows:
    used, classes = gene.used, gene.label.classes
    codes = gene.label.codes[used]
    present = np.unique(codes)
    strongest = np.argsort(-np.nan_to_num(gene.contributions[present]), kind="stable")
    shown = np.sort(present[strongest[:MOST_CLASSES]])
    row_of_class = np.full(len(classes), len(shown))
    row_of_class[shown] = np.arange(len(shown))
    colours = class_colours(len(classes))
    return _Rows(
        names=[classes[code] for code in shown],
        colours=[colours[code] for code in shown],
        contributions=gene.contributions[shown],
        values=gene.row[used],
        row_of=row_of_class[codes],
        left_out=len(present) - len(shown),
    )


def _row_labels(rows: _Rows) -> tuple[list[str], list[str]]:
    names = [style.fold(name, 30, 3 if len(rows.names) <= 8 else 2) for name in rows.names]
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


def _name_rows(axes: Axes, rows: _Rows, names: list[str], sizes: list[str], gap: float) -> None:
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


def _draw_values(axes: Axes, rows: _Rows, value_name: str) -> list[str]:
    low, high = _value_range(rows.values)
    whole = high - low <= 80 and bool(np.all(rows.values == np.round(rows.values.astype(float))))
    bins = np.arange(low - 0.5, high + 1) if whole else np.linspace(low, high, 61)
    crowded = len(rows.values) > MOST_DOTS
    beyond = 0
    for row, colour in enumerate(rows.colours):
        values = rows.values_in(row)
        inside = values[(values >= low) & (values <= high)]
        if crowded and len(inside) >= 30:
            # The square root keeps a tail visible beside a spike of zeros.
            heights = np.sqrt(np.histogram(inside, bins)[0])
            heights *= _REACH / heights.max()
            axes.stairs(row + heights, bins, baseline=row - heights, fill=True, color=colour, lw=0)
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
        first, median, third = np.quantile(values.clip(low, high), [0.25, 0.5, 0.75])
        axes.plot([first, third], [row, row], color=style.INK, linewidth=1.1)
        axes.plot([median] * 2, [row - 0.22, row + 0.22], color=style.INK, linewidth=1.6)
    pad = 0.03 * (high - low)
    axes.set_xlim(bins[0] - pad, bins[-1] + pad)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]))
    axes.set_title("Values by class")
    axes.set_xlabel(value_name)
    notes = ["Dark lines mark the median and the middle half of each class."]
    if crowded:
        notes.append("Histogram heights are square roots of counts, scaled within each class.")
    if beyond:
        notes.append(f"Triangles stand for {count(beyond, 'value')} beyond the axis.")
    return notes


def _draw_curves(axes: Axes, rows: _Rows, gene: ScoredGene) -> list[str]:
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
        axes.stairs(floor - scale * curve, edges, baseline=floor, fill=True, color=colour, lw=0)
        share = np.mean(rows.row_of == row)
        axes.axhline(floor - scale * share, color=style.INK, linewidth=0.7, dashes=(3, 2))
    _mark_values(axes, axis, 5, gene.value_name)
    return [
        f"P(class | value) is estimated from the {count(neighbours, 'nearest sample')}; each row "
        f"spans 0 to {full:g}, and its dashed line is the class's overall share."
    ]


def _mark_values(axes: Axes, axis: SortedAxis, most: int, value_name: str) -> None:
    positions, values = axis.ticks(most)
    for digits in range(3, 8):
        labels = [significant(float(value), digits) for value in values]
        if len(set(labels)) == len(labels):
            break
    axes.set_xticks(positions, labels)
    axes.set_xlim(0, 1)
    axes.set_xlabel(f"{value_name}, spaced by rank")


def _draw_contributions(axes: Axes, rows: _Rows) -> None:
    axes.set_title("Contribution")
    if np.isnan(rows.contributions).all():
        axes.set_xticks([])
        return
    axes.barh(range(len(rows.names)), rows.contributions, height=0.55, color=rows.colours)
    axes.axvline(0, color=style.INK, linewidth=0.7)
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", style="plain")
    if np.abs(rows.contributions).max() < 1e-3:
        axes.xaxis.set_major_formatter(lambda value, _: significant(value, 2))
        axes.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
    axes.set_xlabel("excess matches")


def _draw_strip(axes: Axes, rows: _Rows, gene: ScoredGene) -> list[str]:
    strata = gene.design.strata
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
        _mark_values(axes, axis, 11, gene.value_name)
        return notes
    if len(axis.stratum_edges) <= 60:
        axes.vlines(axis.stratum_edges[1:-1], 0, 1, color="white", linewidth=2.5)
    axes.set_xticks(axis.stratum_edges, [])
    axes.set_xlabel(f"sorted by {style.shorten(strata.name, 40)}, then by {gene.value_name}")
    return [*notes, "ξ′, the contributions and the strip are within strata; the rest pools them."]
