"""Sequencing depth by class, for a label that was warned about or that allows for depth."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from xiscan.design import UNUSED, Label
from xiscan.io.dataset import Dataset
from xiscan.report import style
from xiscan.report.colours import class_colours
from xiscan.report.gene_plot import MOST_CLASSES
from xiscan.report.section import Image
from xiscan.results.wording import natural_order
from xiscan.study.depth_estimate import DepthProfile
from xiscan.study.prepared import Study

_MOST_DOTS = 300  # in a class
_BASES = {
    "column": "from the column given",
    "counts": "from the counts",
    "steps": "from what one count is worth in each sample",
    "detected": "as the number of rarer genes detected",
}


def depth_images(study: Study | Dataset) -> dict[str, Image]:
    """By label. The study must still be open."""
    if not isinstance(study, Study):
        return {}
    images, option = {}, study.options.depth
    for name, check in study.depth_checks.items():
        if not (option or check.warning) or check.profile is None:
            continue
        caption = f"Depth {_BASES[check.profile.basis]}"
        caption += ", in a sample of the genes." if check.reads_genes else "."
        caption += " Dark lines mark the median and the middle half of each class. "
        if option:
            caption += f"The scan allowed for these depths, with --depth {option}."
        else:
            caption += "The scan did not allow for these differences: see the warning above."
        figure = depth_figure(check.profile, check.label)
        images[name] = Image.of(figure, f"Sequencing depth by {name}", caption)
    return images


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
