"""The figures of a table of markers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xiscan.columns import HIT_Q
from xiscan.report import style
from xiscan.report.table import titles_of

SHIFTS = ("up", "down")
_LARGEST_CELL, _ROW = 0.42, 0.24  # inches
NO_MARKER, SHIFTED, UP, DOWN = "#c9d0d8", "#4f93c2", "#c8432f", "#2b74b3"
_SHAPES = {"middle": "o", "ends": "D", "mixed": "^"}
_NAMED_SHIFTS, _NAMED_OTHERS = 3, 4
_LINE = 9.5  # points
# Where a name is tried, in turn: to which side, and how many lines further up.
_STEPS = [(0, 0), *((across, up) for up in (-1, 0, 1, -2, 2, -3, 3) for across in (1, -1))]


def marker_titles(markers: pd.DataFrame) -> list[str]:
    """Return each marker's name, with its pattern unless it is up."""
    return [
        title if pattern == "up" else f"{title} ({pattern})"
        for title, pattern in zip(titles_of(markers), markers["pattern"], strict=True)
    ]


def heat_map(
    genes: pd.DataFrame, classes: Sequence[str], colours: dict[str, str], auc: np.ndarray
) -> Figure:
    """`auc` is classes × genes, and `genes` are the rows of the markers."""
    with style.house_style():
        figure, axes, _ = _grid(genes, classes, colours)
        edges = (np.arange(size + 1) - 0.5 for size in auc.shape[::-1])
        shades = style.LOW_TO_HIGH
        cells = axes.pcolormesh(*edges, auc, cmap=shades, vmin=0, vmax=1, ec="white", lw=0.4)
        left = axes.get_position().x0 * style.WIDTH
        style.colour_bar(figure, left, cells, "AUC", ["0: lower", "0.5", "1: higher"])
    return figure


def dot_plot(
    genes: pd.DataFrame,
    classes: Sequence[str],
    colours: dict[str, str],
    means: np.ndarray,
    detected: np.ndarray,
) -> Figure:
    """`means` and `detected` are classes × genes."""
    low, high = np.minimum(np.nanmin(means, axis=0), 0), np.nanmax(means, axis=0)
    scaled = (means - low) / np.where(high > low, high - low, 1)
    x, y = np.meshgrid(range(len(genes)), range(len(classes)))
    with style.house_style():
        figure, axes, cell = _grid(genes, classes, colours)
        full = (72 * min(cell, _ROW) * 0.95) ** 2
        look: dict[str, Any] = {"edgecolors": style.MUTED, "linewidths": 0.3}
        dots = axes.scatter(
            x, y, full * detected, scaled, cmap=style.NONE_TO_MOST, vmin=0, vmax=1, **look
        )
        unknown = np.isnan(means)
        axes.scatter(x[unknown], y[unknown], 10, style.UNKNOWN, marker="x", linewidths=0.7)
        left = axes.get_position().x0 * style.WIDTH
        style.colour_bar(figure, left, dots, "mean, as a share of the highest", ["0", "0.5", "1"])
        key = style.legend_axes(figure, left + 2.6, "detected in")
        shares = np.array([0.1, 0.25, 0.5, 1])
        key.scatter(range(4), [0] * 4, full * shares, "#aab3bd", clip_on=False, **look)
        key.set_xticks(range(4), [f"{share:.0%}" for share in shares])
        key.set(yticks=[], xlim=(-0.3, 3.5), frame_on=False)
        key.tick_params(length=0, pad=6)
    return figure


def _grid(
    genes: pd.DataFrame, classes: Sequence[str], colours: dict[str, str]
) -> tuple[Figure, Axes, float]:
    """Classes down the side and genes along the bottom; and the width of a cell in inches."""
    names = [style.fit(name, 2.4) for name in classes]
    left = style.text_width(names, 9) + 0.45
    cell = min((style.WIDTH - left - 0.15) / len(genes), _LARGEST_CELL)
    titles = [style.fit(title, 2.1) for title in marker_titles(genes)]
    height = _ROW * len(classes)
    figure = Figure(
        figsize=(style.WIDTH, 0.25 + height + style.text_width(titles, 8) + 0.2 + style.LEGEND)
    )
    axes = style.place_axes(figure, left, 0.25, cell * len(genes), height)
    axes.set_xticks(range(len(genes)), titles, rotation=90, color=style.INK)
    axes.set_yticks(range(len(classes)), names, size=9, color=style.INK)
    axes.set(xlim=(-0.5, len(genes) - 0.5), ylim=(len(classes) - 0.5, -0.5), frame_on=False)
    axes.tick_params(length=0)
    axes.tick_params(axis="y", pad=14)
    beside = np.full(len(classes), -0.5 - 0.1 / cell)
    axes.scatter(
        beside,
        range(len(classes)),
        40,
        [colours[x] for x in classes],
        marker="s",
        clip_on=False,
        lw=0,
    )
    for name, own in genes.reset_index(drop=True).groupby("class", sort=False):
        first, count, colour = own.index[0] - 0.5, len(own), colours[str(name)]
        bar = ([first + 0.06, first + count - 0.06], [-0.9, -0.9])
        axes.plot(*bar, color=colour, lw=5, solid_capstyle="butt", clip_on=False)
        row = list(classes).index(name) - 0.5
        box = (
            [first, first + count, first + count, first, first],
            [row, row, row + 1, row + 1, row],
        )
        axes.plot(*box, color=style.INK, lw=0.7, clip_on=False)
    return figure, axes, cell


def shift_plot(name: str, tested: pd.DataFrame) -> Figure:
    """One class's genes by AUC and ξ′. Markers without a shift rise from the middle."""
    is_hit, is_shift = tested["q_value"] <= HIT_Q, tested["pattern"].isin(SHIFTS)
    shifted, others = tested[is_hit & is_shift], tested[is_hit & ~is_shift]
    with style.house_style():
        figure = Figure(figsize=(3.7, 3.2))
        axes = style.place_axes(figure, 0.65, 0.35, 2.9, 2.35)
        axes.set(title=style.fit(name, 2.4), xlabel="down ←   AUC   → up", xlim=(-0.02, 1.02))
        axes.set_ylabel("ξ′", rotation=0, size=11, labelpad=6)
        axes.axvline(0.5, color=style.RULE, lw=0.7, zorder=0)
        for rows, colour in ((tested[~is_hit], NO_MARKER), (shifted, SHIFTED)):
            size: float = 7 if len(tested) > 500 else 16
            axes.scatter(rows["auc"], rows["xi"], size, colour, lw=0, rasterized=True)
        for word, shape in _SHAPES.items():
            rows = others[others["pattern"] == word]
            size = (16 if len(others) > 100 else 30) * (0.7 if shape == "D" else 1)
            look: dict[str, Any] = {
                "marker": shape,
                "edgecolors": "white",
                "lw": 0.4,
                "rasterized": True,
            }
            axes.scatter(rows["auc"], rows["xi"], size, style.CONTRAST, **look)
        low, high = axes.get_ylim()
        low, high = min(low, 0), max(high, 0.05)
        axes.set_ylim(low, high + 0.1 * (high - low))
        first_up = shifted[shifted["pattern"] == "up"].head(_NAMED_SHIFTS)
        first_down = shifted[shifted["pattern"] == "down"].head(_NAMED_SHIFTS)
        taken: list[_Place] = []
        _name_points(axes, pd.concat([first_up, first_down]), ["auc", "xi"], style.INK, 0, taken)
        # Above the middle there is room, while the points themselves are often in a crowd.
        _name_points(
            axes, others.nlargest(_NAMED_OTHERS, "xi"), ["auc", "xi"], "#a84a00", 0.55, taken
        )
    return figure


def volcano_plot(title: str, tested: pd.DataFrame, unit: str, is_large: bool) -> Figure:
    """One class's genes by effect and p-value. The first hits on each side are named."""
    width, height, n_named = (5.4, 4.6, 10) if is_large else (3.7, 3.2, 4)
    is_hit = tested["q_value"] <= HIT_Q
    up, down = tested[is_hit & (tested["effect"] > 0)], tested[is_hit & (tested["effect"] <= 0)]
    place_by = ["effect", "neg_log10_p"]
    with style.house_style():
        figure = Figure(figsize=(width, height))
        axes = style.place_axes(figure, 0.65, 0.35, width - 0.8, height - 0.85)
        axes.set(title=style.fit(title, 0.8 * (width - 0.7)), xlabel=f"effect ({unit})")
        axes.set_ylabel("−log10 p")
        axes.axvline(0, color=style.RULE, lw=0.7, zorder=0)
        for rows, colour in ((tested[~is_hit], NO_MARKER), (up, UP), (down, DOWN)):
            size = 6 if len(rows) > 200 else 16
            axes.scatter(rows["effect"], rows["neg_log10_p"], size, colour, lw=0, rasterized=True)
        if is_hit.any():
            weakest = tested["neg_log10_p"][is_hit].min()
            axes.axhline(weakest, color=style.INK, lw=0.6, dashes=(4, 2), zorder=0)
        reach = 1.1 * tested["effect"].abs().max() or 1
        axes.set(xlim=(-reach, reach), ylim=(0, 1.15 * max(tested["neg_log10_p"].max(), 1)))
        named = pd.concat([side.nlargest(n_named, "neg_log10_p") for side in (up, down)])
        _name_points(axes, named, place_by, style.INK, 0, [])
    return figure


class _Place(NamedTuple):
    """Of a name's centre, in points."""

    x: float
    y: float
    width: float

    def overlaps(self, other: _Place) -> bool:
        is_beside = abs(self.x - other.x) > (self.width + other.width) / 2
        return not is_beside and abs(self.y - other.y) < _LINE - 0.01


def _name_points(
    axes: Axes,
    rows: pd.DataFrame,
    place_by: list[str],
    colour: str,
    lowest: float,
    taken: list[_Place],
) -> None:
    """Each name goes to the nearest free place over `lowest`, a share of the axes' height."""
    scale = 72 / axes.figure.dpi
    left, bottom, right, top = np.array(axes.bbox.extents) * scale
    for title, point in zip(titles_of(rows), rows[place_by].to_numpy(float), strict=True):
        text = style.fit(title, 1.45)
        width = 72 * style.text_width([text], 7.5) + 4
        x, y = axes.transData.transform(point) * scale
        above = max(y + 8, bottom + lowest * (top - bottom))
        places = (
            _Place(
                np.clip(x + across * (width / 2 + 6), left + width / 2, right + 8 - width / 2),
                above + up * _LINE,
                width,
            )
            for across, up in _STEPS
        )
        inside = (at for at in places if bottom + 4 < at.y < top - 4)
        free = (at for at in inside if not any(map(at.overlaps, taken)))
        if place := next(free, None):
            taken.append(place)
            leader = {"arrowstyle": "-", "color": colour, "lw": 0.4, "alpha": 0.6, "shrinkA": 0}
            axes.annotate(
                text,
                point,
                (place.x - x, place.y - y),
                textcoords="offset points",
                size=7.5,
                color=colour,
                ha="center",
                va="center",
                bbox={"pad": 0.3, "color": "white", "alpha": 0.7, "lw": 0},
                arrowprops=leader,
            )
