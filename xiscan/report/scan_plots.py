"""The figures of a whole scan: p-values, the top genes, and depth by class."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import betaincinv

from xiscan.design import UNUSED, Label
from xiscan.phrases import natural_order, percent
from xiscan.report import style
from xiscan.report.gene_plot import MOST_CLASSES
from xiscan.report.style import class_colours
from xiscan.study.depth import DepthProfile

_SIZE = (5.4, 3.7)
_MOST_DOTS = 300  # in a class


def _single_axes(title: str, x_name: str, y_name: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=_SIZE)
    axes = style.place_axes(figure, 0.8, 0.4, _SIZE[0] - 1.0, _SIZE[1] - 0.95)
    axes.set(title=title, xlabel=x_name, ylabel=y_name)
    return figure, axes


def p_histogram(p_values: np.ndarray, attainable: np.ndarray | None) -> Figure:
    """Given the `attainable` p-values of a discrete test, bars end at those.

    P(p ≤ t) = t holds only at such t, so only such bars are level when nothing is associated.
    """
    edges = np.linspace(0, 1, 41 if len(p_values) >= 2000 else 21)
    if attainable is not None:
        steps = np.unique(np.r_[0, attainable, 1])
        edges = np.unique(steps[np.abs(steps[:, np.newaxis] - edges).argmin(axis=0)])
    bars = np.searchsorted(edges[1:-1] * (1 + 1e-9), p_values)
    heights = np.bincount(bars, minlength=len(edges) - 1) / np.diff(edges) / len(p_values)
    with style.house_style():
        figure, axes = _single_axes("P-values", "p-value", "genes, relative to uniform")
        widths = np.diff(edges)
        axes.bar(edges[:-1], heights, widths, align="edge", color=style.ACCENT, ec="white", lw=0.5)
        axes.axhline(1, color=style.INK, linewidth=0.9, dashes=(4, 2))
        axes.set_xlim(0, 1)
    return figure


def qq_plot(neg_log10_p: np.ndarray, n_tested: int) -> Figure:
    """`neg_log10_p` holds the smallest p-values of `n_tested`: all of them, or a table's top."""
    observed = np.sort(neg_log10_p)[::-1]
    expected = -np.log10((np.arange(len(observed)) + 0.5) / n_tested)
    ranks = np.unique(np.geomspace(1, n_tested, 120).round())
    along = -np.log10((ranks - 0.5) / n_tested)
    band = [-np.log10(betaincinv(ranks, n_tested + 1 - ranks, tail)) for tail in (0.025, 0.975)]
    with style.house_style():
        figure, axes = _single_axes("QQ plot", "expected −log10 p", "observed −log10 p")
        axes.fill_between(along, *band, color=style.RULE, alpha=0.6, lw=0, label="95% if uniform")
        axes.plot(along, along, color=style.INK, linewidth=0.9, dashes=(4, 2))
        axes.scatter(expected, observed, s=9, color=style.ACCENT, linewidths=0, rasterized=True)
        axes.set_xlim(left=0)
        axes.set_ylim(bottom=0)
        axes.legend(frameon=False, loc="upper left")
    return figure


def top_genes_plot(
    rows: pd.DataFrame, titles: Sequence[str], colours: Sequence[str], level: float | None
) -> Figure:
    """Each gene's ξ′ and interval, in the colour of its top class; beside it, the highest class."""
    with style.house_style():
        names = [style.fit(title, 3) for title in titles]
        shown = [name for name in ("top_class", "highest_class") if name in rows]
        classes = {
            column.replace("_", " "): [
                style.fit(name, 2.6 if len(shown) == 1 else 2)
                for name in rows[column].astype(object).fillna("")
            ]
            for column in shown
        }
        widths = [max(style.text_width(cells, 9), 0.85) + 0.2 for cells in classes.values()]
        left = style.text_width(names, 9) + 0.4
        width = 11 - left - sum(widths) - 0.25
        height = 0.26 * len(rows) + 0.1
        figure = Figure(figsize=(11, height + 0.95))
        axes = style.place_axes(figure, left, 0.4, width, height)
        at = np.arange(len(rows))
        # An interval is clipped to [0, 1] and ξ′ is not, so the point may lie outside it.
        axes.hlines(at, rows["ci_low"], rows["ci_high"], colors=list(colours), linewidth=2)
        axes.scatter(rows["xi"], at, s=38, c=list(colours), edgecolors="white", zorder=3)
        axes.axvline(0, color=style.INK, linewidth=0.7)
        axes.set_yticks(at, names, size=9, color=style.INK)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(color=style.BAND, linewidth=1)
        axes.set_axisbelow(True)
        beside = axes.get_yaxis_transform()
        for (heading, cells), offset in zip(classes.items(), [0, *widths], strict=False):
            across = 1.015 + offset / width
            for row, name in enumerate(cells):
                axes.text(across, row, name, transform=beside, va="center")
            axes.text(across, -0.8, heading, transform=beside, color=style.MUTED)
        interval = f"{percent(level)} interval" if level else "interval"
        axes.set_xlabel(f"ξ′ and its {interval}" if rows["ci_low"].notna().any() else "ξ′")
        axes.set_title("Top genes")
    return figure


def eta_plot(rows: pd.DataFrame, found: np.ndarray, anova: np.ndarray, names: pd.Series) -> Figure:
    """ξ′ against η², marking the genes `found` by the scan and those found by `anova`."""
    missed = found & ~anova
    with style.house_style():
        figure = Figure(figsize=(11, 4.6))
        axes = style.place_axes(figure, 0.8, 0.4, 6.6, 3.6)
        axes.set(title="ξ′ against η²", xlabel="η²: share of variance between classes")
        axes.set_ylabel("ξ′", rotation=0, size=11, labelpad=8)
        for chosen, name, colour, marker, size in (
            (~found & ~anova, "found by neither", "#c3cad2", "o", 7),
            (~found & anova, "by ANOVA only", style.MUTED, "o", 7),
            (found & anova, "by both", style.ACCENT, "s", 14),
            (missed, "by this scan only", style.CONTRAST, "^", 34),
        ):
            axes.scatter(
                rows["eta2"][chosen],
                rows["xi"][chosen],
                s=size,
                color=colour,
                marker=marker,
                linewidths=0,
                rasterized=True,
                label=f"{name} ({chosen.sum():,})",
            )
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.03, 1.02), markerscale=1.5)
        # Names stand in a column beside the plot, where they cannot cover each other.
        named = rows.assign(title=names)[missed].nlargest(8, "xi")
        for place, row in enumerate(named.to_dict("records")):
            axes.annotate(
                style.fit(row["title"], 3),
                (row["eta2"], row["xi"]),
                (1.06, 0.64 - 0.075 * place),
                textcoords="axes fraction",
                va="center",
                arrowprops={
                    "arrowstyle": "-",
                    "color": style.CONTRAST,
                    "alpha": 0.35,
                    "linewidth": 0.6,
                    "relpos": (0, 0.5),
                },
            )
    return figure


def depth_figure(profile: DepthProfile, label: Label) -> Figure:
    known = (label.codes != UNUSED) & (profile.values > 0)
    depth, codes = profile.values[known] / np.median(profile.values[known]), label.codes[known]
    by_class = {int(code): np.sort(depth[codes == code]) for code in np.unique(codes)}
    shown = sorted(by_class, key=lambda code: float(np.median(by_class[code])))
    title = "Sequencing depth by class"
    if len(shown) > MOST_CLASSES:
        shown = shown[: MOST_CLASSES // 2] + shown[-MOST_CLASSES // 2 :]
        title += f": the shallowest and the deepest of {len(by_class):,}"
    shown.sort(key=lambda code: natural_order(label.classes[code]))
    colours = class_colours(len(label.classes))
    with style.house_style():
        names = [style.fit(label.classes[code], 3) for code in shown]
        left, height = style.text_width(names, 9) + 0.4, max(0.28 * len(shown), 1.1)
        figure = Figure(figsize=(11, height + 0.95))
        axes = style.place_axes(figure, left, 0.4, 11 - left - 0.4, height)
        for row, code in enumerate(shown):
            own = by_class[code]
            dots = own[np.linspace(0, len(own) - 1, min(len(own), _MOST_DOTS)).round().astype(int)]
            jitter = 0.66 * ((np.arange(len(dots)) * 0.6180339887 + 0.5) % 1 - 0.5)
            size = 14 if len(dots) < 100 else 6
            axes.scatter(dots, row + jitter, size, colours[code], alpha=0.6, lw=0, rasterized=True)
            first, median, third = np.quantile(own, [0.25, 0.5, 0.75])
            down = row + np.array([0, 0, 0, -0.25, 0.25])
            axes.plot([first, third, np.nan, median, median], down, color=style.INK, linewidth=1.2)
        axes.set_xscale("log")
        axes.set_xlim(min(depth.min() / 1.1, 0.45), max(depth.max() * 1.1, 2.2))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}×")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.axvline(1, color=style.RULE, linewidth=0.9, zorder=0)
        axes.set_yticks(range(len(shown)), names, size=9, color=style.INK)
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.set(title=title, xlabel="depth, relative to the median sample")
    return figure
