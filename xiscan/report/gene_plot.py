"""One gene's figure. Each class has a row through three panels, so no legend is needed."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xiscan.report import style
from xiscan.report.colours import class_colours
from xiscan.report.gene_panels import Rows, draw_contributions, draw_curves, draw_strip, draw_values
from xiscan.results.one_gene import ScoredGene
from xiscan.results.wording import natural_order

MOST_CLASSES = 40
_WIDTH, _MARGIN, _GAP, _WIDEST_NAME = 11.0, 0.2, 0.45, 3.0  # inches


def gene_figure(gene: ScoredGene) -> Figure:
    with style.house_style():
        rows = _choose_rows(gene)
        names, sizes = _row_labels(rows)
        title = f"{style.shorten(gene.title, 50)} by {style.shorten(gene.label.name, 36)}"
        lines = max((name.count("\n") + 1 for name in names), default=1)
        height = max(min(2.9, 0.9 * len(names)), len(names) * (0.1 + 0.145 * lines), 0.9)
        size_width = style.text_width(sizes, 8) + 0.15
        left = max(_MARGIN + style.text_width(names, 9) + size_width + 0.25, 1.1)
        room = _WIDTH - left - _MARGIN - 0.15
        top, strip_top = 1.3, 1.3 + height + 0.85
        figure = Figure(figsize=(_WIDTH, strip_top + 1.62))
        title_size = min(13, 13 * (_WIDTH - 2 * _MARGIN) / style.text_width([title], 13, "bold"))
        style.place_text(figure, _MARGIN, 0.15, title, size=title_size, weight="bold")
        style.place_text(figure, _MARGIN, 0.45, gene.headline, size=10)
        if gene.classes_named:
            named = style.fit(gene.classes_named, _WIDTH - 2 * _MARGIN, longest=200)
            style.place_text(figure, _MARGIN, 0.68, named, color=style.MUTED)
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
            *draw_values(values, rows, gene.value_name),
            *draw_curves(curves, rows, gene),
            *draw_strip(strip, rows, gene),
        ]
        draw_contributions(bars, rows)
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
