"""The part of the page about one label: its classes' counts, and their plots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xiscan.columns import HIT_Q
from xiscan.phrases import counted
from xiscan.report.colours import class_colours
from xiscan.report.markers import plots
from xiscan.report.markers.findings import ClassMarkers, LabelMarkers, titles_of
from xiscan.report.markers.profiles import Profiles
from xiscan.report.section import Image

_FIRST_MARKERS = 5
_SPARSE = 0.6  # data get a dot plot if less than this share of their values are not zero


@dataclass(frozen=True)
class ClassLine:
    name: str
    colour: str
    counts: list[str]  # its samples; then its markers that are up, down, and without a shift
    first_markers: str


@dataclass(frozen=True)
class MarkerSection:
    name: str
    summary: str
    classes: list[ClassLine]
    remark: str | None
    overview: Image | None
    shift_plots: list[Image]


def build_section(label: LabelMarkers, profiles: Profiles) -> MarkerSection:
    # In sorted order and with the reference, so that a class has its colour of a scan's report.
    names = sorted([*(each.name for each in label.classes), *filter(None, [label.reference])])
    colours = dict(zip(names, class_colours(len(names)), strict=True))
    remark = None
    if len(label.drawn) < len(label.classes):
        remark = f"The plots show the {len(label.drawn)} classes with the most markers."
    return MarkerSection(
        label.name,
        _summary(label),
        [_line(each, colours[each.name]) for each in label.classes],
        remark,
        None if profiles.genes.empty else _overview(label, profiles, colours),
        [_shift_image(each) for each in label.drawn if not each.tested.empty],
    )


def _summary(label: LabelMarkers) -> str:
    n_classes, marked = len(label.classes), sum(each.n_hits > 0 for each in label.classes)
    against = "" if label.reference is None else f" against {label.reference}"
    text = (
        f"{marked:,} of {counted(n_classes, 'class')} {'has' if marked == 1 else 'have'} "
        f"markers{against} at q ≤ {HIT_Q}."
    )
    if without := sum(each.n_without_shift for each in label.classes):
        total = sum(each.n_hits for each in label.classes)
        text += (
            f" Of the {total:,} markers, {without:,} differ in spread or shape more than in level."
        )
    return text


def _line(markers: ClassMarkers, colour: str) -> ClassLine:
    counts = [markers.size, *(markers.patterns.get(word, 0) for word in ("up", "down"))]
    first = markers.hits.head(_FIRST_MARKERS)
    names = [
        title if pattern == "up" else f"{title} ({pattern})"
        for title, pattern in zip(titles_of(first), first["pattern"], strict=True)
    ]
    cells = ["" if n is None else f"{n:,}" for n in (*counts, markers.n_without_shift)]
    return ClassLine(markers.name, colour, cells, ", ".join(names))


def _overview(label: LabelMarkers, profiles: Profiles, colours: dict[str, str]) -> Image:
    genes, classes, numbers = profiles.genes, profiles.classes, profiles.numbers
    first = "marker" if profiles.per_class == 1 else f"{profiles.per_class} markers"
    caption = (
        f"The first {first} of each class, under its colour and in "
        "its box; those that are up are taken first. "
    )
    if np.nanmean(np.concatenate([x.tested["detected_out"] for x in label.drawn])) < _SPARSE:
        means, detected = numbers["mean_in"], numbers["detected_in"]
        if label.reference is not None:
            classes = [*classes, label.reference]
            means = np.vstack([means, genes["mean_out"]])
            detected = np.vstack([detected, genes["detected_out"]])
        kind, figure = "Dot plot", plots.dot_plot(genes, classes, colours, means, detected)
        caption += "A dot's area is the share of the class in which the gene is not zero."
        caption += " A cross marks a value that is not known." * bool(np.isnan(means).any())
    else:
        kind, figure = "Heat map", plots.heat_map(genes, classes, colours, numbers["auc"])
        other = "another class" if label.reference is None else label.reference
        caption += f"The AUC is the chance that a sample of the class is above one of {other}."
        caption += " Grey cells are not known." * bool(np.isnan(numbers["auc"]).any())
    return Image.of(figure, f"{kind} of the top markers: {', '.join(titles_of(genes))}", caption)


def _shift_image(markers: ClassMarkers) -> Image:
    caption = f"{counted(markers.n_hits, 'marker')}, {markers.n_without_shift:,} without a shift."
    if markers.n_tested not in (None, len(markers.tested)):
        caption += f" Drawn: {len(markers.tested):,} of {markers.n_tested:,} tested genes."
    figure = plots.shift_plot(markers.name, markers.tested)
    return Image.of(figure, f"Shift against ξ′ for {markers.name}", caption)
