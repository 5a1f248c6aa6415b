"""Heat maps of genes by sample, and of genes by subset or label."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from xiscan.design import UNUSED, Design
from xiscan.phrases import natural_order
from xiscan.report import style
from xiscan.report.gene_plot import MOST_CLASSES
from xiscan.report.page import Plot, Plots

_MOST_SAMPLES = 1_200  # about one for each pixel
_MOST_SAMPLES_NAMED = 50
_ROW, _WIDEST_CELL = 0.16, 0.6  # inches


def by_sample(
    name: str,
    design: Design,
    values: np.ndarray,
    genes: Sequence[str],
    classes_of_genes: Sequence[str],
    caption: str,
    wanted: Sequence[str] = (),
) -> Plots:
    """Plot each sample's rank within each gene, which needs no knowledge of the values' scale.

    `values` are genes × all the samples of the matrix. The genes are grouped by their classes.
    Of very many classes, those and the `wanted` are drawn, and then the largest.
    """
    (label,) = design.labels
    used = np.flatnonzero(label.codes != UNUSED)
    ranks = pd.DataFrame(values[:, used].astype(float)).rank(axis=1)
    shares = (ranks - 0.5).div(ranks.count(axis=1), axis=0).to_numpy()

    sizes = dict(zip(label.classes, label.class_sizes.tolist(), strict=True))
    largest = sorted(filter(sizes.get, sizes), key=lambda each: -sizes[each])
    needed = dict.fromkeys([*classes_of_genes, *wanted])
    classes = list(needed | dict.fromkeys(largest))[: max(MOST_CLASSES, len(needed))]
    classes.sort(key=natural_order)
    ids = used if design.sample_ids is None else np.array(design.sample_ids)[used]
    members = {}
    for each in classes:
        own = np.flatnonzero(label.codes[used] == label.classes.index(each))
        members[each] = own[np.argsort(ids[own], kind="stable")]
    caption += " Each column is a sample, coloured by its rank within the gene."
    if sum(map(len, members.values())) > _MOST_SAMPLES:
        most = _MOST_SAMPLES // len(classes)
        members = {each: _evenly(own, most) for each, own in members.items()}
        caption += f" Up to {most:,} samples of each class are drawn, evenly spaced by id."
    if len(classes) < len(largest):
        caption += f" Of the {len(largest):,} classes, {len(classes)} are drawn."
    if design.strata is not None:
        caption += f" The ranks ignore the {'blocks' if design.paired else 'strata'}."

    rows = sorted(range(len(genes)), key=lambda row: natural_order(classes_of_genes[row]))
    columns = np.concatenate(list(members.values()))
    shares = shares[rows][:, columns]
    caption += " Grey cells have no value." * bool(np.isnan(shares).any())
    is_named = design.sample_ids is not None and len(columns) <= _MOST_SAMPLES_NAMED
    draw = partial(
        _sample_figure,
        shares,
        [(genes[row], classes_of_genes[row]) for row in rows],
        {each: len(own) for each, own in members.items()},
        ids[columns].tolist() if is_named else [],
        style.colours_of(label.classes),
    )
    description = f"Samples' ranks in the top genes: {', '.join(genes[row] for row in rows)}"
    return Plots([Plot(draw, f"heat map by sample {name}", description, caption)])


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _sample_figure(
    shares: np.ndarray,
    genes: Sequence[tuple[str, str]],
    sizes: dict[str, int],
    samples: Sequence[str],
    colours: dict[str, str],
) -> Figure:
    """`genes` are names with their classes, and `sizes` count each class's columns, in order."""
    n_genes, n_samples = shares.shape
    edges = np.cumsum([0, *sizes.values()])
    with style.house_style():
        titles = [style.fit(title, 2.2) for title, _ in genes]
        ids = [style.fit(sample, 1.7) for sample in samples]
        left, height = style.text_width(titles, 8) + 0.45, max(_ROW * n_genes, 0.5)
        width = min(style.WIDTH - left - 0.2, _WIDEST_CELL * n_samples)
        names, turn, top = _class_names({x: width * size / n_samples for x, size in sizes.items()})
        foot = style.text_width(ids, 7.5) + 0.15 + style.LEGEND
        figure = Figure(figsize=(left + max(width, 2.2) + 0.2, top + height + foot))
        axes = style.place_axes(figure, left, top, width, height)
        cells = _draw_cells(axes, shares, style.LOW_TO_HIGH, (0, 1))
        axes.vlines(edges[1:-1], 0, n_genes, color=style.INK, linewidth=0.6)
        axes.set_yticks(np.arange(n_genes) + 0.5, titles, color=style.INK)
        axes.set_xticks(np.arange(len(ids)) + 0.5, ids, rotation=90, size=7.5)
        axes.tick_params(axis="y", pad=11)

        bar: dict[str, Any] = {"linewidth": 5, "capstyle": "butt", "clip_on": False}
        above = -0.08 * n_genes / height
        axes.hlines([above] * len(sizes), edges[:-1], edges[1:], [colours[x] for x in sizes], **bar)
        for name, middle in zip(names, (edges[:-1] + edges[1:]) / 2, strict=True):
            axes.text(middle, 2.1 * above, name, ha="center", va="bottom", rotation=turn)
        first = 0
        for name, group in groupby(of_class for _, of_class in genes):
            last = first + len(list(group))
            axes.vlines(-0.07 * n_samples / width, first + 0.1, last - 0.1, colours[name], **bar)
            first = last
        style.colour_bar(figure, left, cells, "rank within the gene", ["lowest", "", "highest"])
    return figure


def _class_names(widths: dict[str, float]) -> tuple[list[str], int, float]:
    """Fit names over columns of these widths. Return them, their angle and the height needed."""
    names = [style.fold(name, max(int(width / 0.085), 8), 3) for name, width in widths.items()]
    if all(style.text_width([x], 9) < y for x, y in zip(names, widths.values(), strict=True)):
        return names, 0, 0.5 + 0.16 * max(name.count("\n") for name in names)
    names = [style.fit(name, 1.9) for name in widths]
    return names, 90, style.text_width(names, 9) + 0.35


def named_grid(
    values: pd.DataFrame,
    shades: Colormap,
    limits: tuple[float, float],
    legend: tuple[str, Sequence[str]],
    marks: pd.DataFrame | None = None,
) -> Figure:
    """Draw a table whose rows and columns are all named, with the text of `marks` in its cells.

    `legend` is the title of the colour bar, and its ticks.
    """
    n_rows, n_columns = values.shape
    with style.house_style():
        rows = [style.fit(name, 2.6) for name in values.index]
        columns = [style.fit(name, 1.9) for name in values.columns]
        left, height = style.text_width(rows, 9) + 0.35, 0.25 * n_rows
        width = min(style.WIDTH - left - 0.2, _WIDEST_CELL * n_columns)
        foot = style.text_width(columns, 8) + 0.2 + style.LEGEND
        figure = Figure(figsize=(left + max(width, 2.2) + 0.2, 0.1 + height + foot))
        axes = style.place_axes(figure, left, 0.1, width, height)
        cells = _draw_cells(axes, values.to_numpy(float), shades, limits)
        axes.hlines(range(n_rows), 0, n_columns, color="white", linewidth=0.6)
        axes.vlines(range(n_columns), 0, n_rows, color="white", linewidth=0.6)
        axes.set_yticks(np.arange(n_rows) + 0.5, rows, size=9, color=style.INK)
        axes.set_xticks(np.arange(n_columns) + 0.5, columns, rotation=90, color=style.INK)
        texts = np.empty((0, 0)) if marks is None else marks.to_numpy()
        for row, column in np.argwhere(texts != "").tolist():
            is_dark = sum(cells.to_rgba(values.to_numpy(float)[row, column])[:3]) < 1.4
            look: dict[str, Any] = {"color": "white" if is_dark else style.INK, "size": 7.5}
            axes.text(column + 0.5, row + 0.5, texts[row, column], ha="center", va="center", **look)
        style.colour_bar(figure, left, cells, *legend)
    return figure


def _draw_cells(
    axes: Axes, values: np.ndarray, shades: Colormap, limits: tuple[float, float]
) -> AxesImage:
    """Draw a cell of one unit for each value, from the top left."""
    n_rows, n_columns = values.shape
    cells = axes.imshow(
        values, shades, aspect="auto", interpolation="nearest", extent=(0, n_columns, n_rows, 0)
    )
    cells.set_clim(*limits)
    axes.set(xlim=(0, n_columns), ylim=(n_rows, 0), frame_on=False)
    axes.tick_params(length=0)
    return cells
