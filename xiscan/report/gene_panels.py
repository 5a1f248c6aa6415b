"""The four panels of a gene's figure. What they return goes into its footnote."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from xiscan.design import Label
from xiscan.estimators import class_probabilities
from xiscan.phrases import counted
from xiscan.report import style
from xiscan.report.sorted_axis import SortedAxis
from xiscan.results.one_gene import ScoredGene
from xiscan.results.wording import significant

MOST_DOTS = 1500  # samples; histograms beyond
_REACH = 0.4  # of a row, from its middle
_OTHER_CLASSES = "#e1e5ea"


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


def draw_values(axes: Axes, rows: Rows, value_name: str) -> list[str]:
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


def draw_curves(axes: Axes, rows: Rows, gene: ScoredGene) -> list[str]:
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


def draw_contributions(axes: Axes, rows: Rows) -> None:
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
    notes = draw_strip(axes, replace(rows, values=aligned), unblocked)
    return [*notes, "ξ′, the contributions and the strip allow for the blocks; the rest does not."]


def draw_strip(axes: Axes, rows: Rows, gene: ScoredGene) -> list[str]:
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
