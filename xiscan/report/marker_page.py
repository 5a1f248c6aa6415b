"""The page about markers: each class's counts and first markers, and their plots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from xiscan.columns import HIT_Q, Pattern
from xiscan.design import Design
from xiscan.errors import XiscanError
from xiscan.phrases import counted, listed, natural_order
from xiscan.report import heat_maps, marker_plots, methods, style, subsets
from xiscan.report.marker_plots import SHIFTS
from xiscan.report.page import (
    Block,
    Counts,
    CountsRow,
    Heading,
    Key,
    Page,
    Plot,
    Plots,
    Section,
    Text,
)
from xiscan.report.run import (
    LabelKey,
    Run,
    about_run,
    facts_of_test,
    remarks_on_test,
    rows_by_key,
    title_of,
)
from xiscan.report.source import Source, Unavailable
from xiscan.report.table import (
    NOT_IN_RUN,
    NOT_IN_TABLE,
    Filter,
    Table,
    filters_for,
    hits_in,
    titles_of,
)
from xiscan.results.markers import COLUMNS, MarkerTable, first_markers, reference_of
from xiscan.study.scale import ValueScale, scale_in_words

_MOST_CLASSES_DRAWN = 48
_MOST_SMALL_PLOTS = 18  # of one kind
_MOST_GENES = 60  # across the page
_FIRST_MARKERS = 5
_SPARSE = 0.6  # data get a dot plot if less than this share of their values are not zero
_NUMBERS = ("auc", "mean_in", "detected_in")
_DOWNLOAD_ONLY = ("p_value", "n_in", "n_out", "p_method", "mean_in", "mean_out")
NO_RECORD = (
    "The table has no run record, so this report lacks the options, the samples and the methods, "
    "and counts only the markers that are in the table. Keep OUT.run.json beside OUT."
)
_ABOUT_SHIFT_PLOTS = (
    "Each point is a gene. A plain shift moves it sideways and up together. One that rises near "
    "the middle marks the class with little or no shift, and a test of level would miss it."
)
_ABOUT_UNBOUNDED = (
    "A fold change is shown as ∞ where the gene is zero throughout one side. The result file and "
    "the download have a number there, as scanpy does, whose size means nothing. "
)
_NO_HIT = ("●", marker_plots.NO_MARKER, f"q > {HIT_Q}")
_SHIFT_KEY = Key(
    [
        _NO_HIT,
        ("●", marker_plots.SHIFTED, "up or down"),
        ("●", style.CONTRAST, "middle: between the others"),
        ("◆", style.CONTRAST, "ends: both above and below them"),
        ("▲", style.CONTRAST, "mixed: in bands among them"),
    ]
)


@dataclass(frozen=True)
class ClassMarkers:
    name: str
    rows: pd.DataFrame  # in order of rank
    size: int | None
    patterns: dict[str, int]  # of its markers, counted before any cut if there is a record
    n_tested: int | None

    @cached_property
    def tested(self) -> pd.DataFrame:
        return self.rows[self.rows["status"] == "ok"]

    @cached_property
    def hits(self) -> pd.DataFrame:
        return self.rows[self.rows["q_value"] <= HIT_Q]

    @property
    def n_hits(self) -> int:
        return sum(self.patterns.values())

    @property
    def n_without_shift(self) -> int:
        return sum(count for word, count in self.patterns.items() if word not in SHIFTS)

    def first_markers(self, count: int) -> pd.DataFrame:
        return self.hits.iloc[first_markers(self.hits["pattern"], self.hits["q_value"], count)]

    @property
    def first_names(self) -> str:
        return ", ".join(marker_plots.marker_titles(self.first_markers(_FIRST_MARKERS)))

    def about_drawn(self, n_drawn: int) -> str:
        if self.n_tested in (None, n_drawn):
            return ""
        return f" Drawn: {n_drawn:,} of {self.n_tested:,} tested genes."


@dataclass(frozen=True)
class LabelMarkers:
    key: LabelKey
    classes: list[ClassMarkers]
    reference: str | None
    recorded: dict[str, Any]
    is_mirrored: bool = False  # it has two classes, so each one's rows tell the same as the other's

    @property
    def name(self) -> str:
        return title_of(self.key)

    @cached_property
    def colours(self) -> dict[str, str]:
        """In sorted order and with the reference, so that a class has its colour of a scan."""
        return style.colours_of(
            self.recorded.get("class_sizes") or sorted(x.name for x in self.classes)
        )

    def with_most_markers(self, count: int) -> list[ClassMarkers]:
        most = sorted(self.classes, key=lambda each: -each.n_hits)[:count]
        return sorted(most, key=lambda each: natural_order(each.name))


def _split_by_label(table: pd.DataFrame, run: Run | None) -> list[LabelMarkers]:
    """Split a table of markers, and refuse one that cannot be this record's."""
    if absent := [x.name for x in COLUMNS if x.name not in table and x.name != "gene_name"]:
        raise XiscanError(
            f"The table of markers has no column {absent[0]!r}. Give it with all its columns."
        )
    rows_of = {
        (key, str(name)): rows
        for key, of_label in rows_by_key(table).items()
        for name, rows in of_label.groupby("class", sort=False, observed=True)
    }
    if run is None:
        return _without_record(rows_of)
    labels = []
    for key, label in run.by_key.items():
        classes = []
        for name, found in label.get("classes", {}).items():
            rows, size = rows_of.pop((key, name), table[:0]), label["class_sizes"][name]
            classes.append(ClassMarkers(name, rows, size, found["patterns"], found["tested"]))
            if rows["rank"].count() > found["tested"] or (rows["n_in"] > size).any():
                raise _mismatch(key, name)
        reference = reference_of(label, run.record)
        is_mirrored = len(classes) == 2 and reference is None and run.settings.only is None
        labels.append(LabelMarkers(key, classes, reference, label, is_mirrored))
    if rows_of:
        raise _mismatch(*next(iter(rows_of)))
    return labels


def _without_record(rows_of: dict[tuple[LabelKey, str], pd.DataFrame]) -> list[LabelMarkers]:
    classes: dict[LabelKey, list[ClassMarkers]] = {}
    for key, name in sorted(rows_of, key=lambda each: (each[0], natural_order(each[1]))):
        rows = rows_of[key, name]
        patterns = rows["pattern"][hits_in(rows)].value_counts().to_dict()
        classes.setdefault(key, []).append(ClassMarkers(name, rows, None, patterns, None))
    return [LabelMarkers(key, found, None, {}) for key, found in classes.items()]


def _mismatch(key: LabelKey, name: str) -> XiscanError:
    return XiscanError(
        f"The table's rows for class {name!r} of {title_of(key)!r} are not those that its run "
        "record describes, so the two come from different runs. Find the markers again."
    )


class Profiles:
    """Each class's first markers. `numbers` are classes × genes, with NaN for what is unknown."""

    def __init__(self, label: LabelMarkers, top_genes: int) -> None:
        drawn = label.with_most_markers(_MOST_CLASSES_DRAWN)
        self.label, self.classes = label, [each.name for each in drawn]
        n_marked = sum(len(each.hits) > 0 for each in drawn)
        if len(label.classes) <= 2:  # two sides leave space for more
            top_genes *= 2
        self.per_class = min(top_genes, max(_MOST_GENES // max(n_marked, 1), 1))
        chosen = [each.first_markers(self.per_class) for each in drawn]
        if len(drawn) == 1:  # the reference has no rows, so its markers are those that are down
            later = drawn[0].hits.drop(chosen[0].index)
            chosen.append(later[later["pattern"] == "down"].head(self.per_class))
        self.genes = pd.concat(chosen, ignore_index=True)
        self.numbers = {x: np.full((len(drawn), len(self.genes)), np.nan) for x in _NUMBERS}
        self.by_sample: tuple[Design, np.ndarray] | None = None
        self.is_complete = True
        for place, each in enumerate(drawn):
            # Rows of two genes with one id cannot be paired across classes.
            rows = each.rows[each.rows["gene"].isin(self.genes["gene"])]
            rows = rows.drop_duplicates("gene", keep=False).set_index("gene")
            rows = rows.reindex(self.genes["gene"])
            is_own = (self.genes["class"] == each.name).to_numpy()
            self.is_complete &= bool((rows["status"].notna().to_numpy() | is_own).all())
            for name, values in self.numbers.items():
                values[place] = np.where(is_own, self.genes[name], rows[name].to_numpy(float))

    def read_from(self, source: Source) -> None:
        """Add the samples' values, and the numbers that a cut table lacks."""
        key, reference = self.label.key, self.label.reference
        design, values, numbers = source.marker_values(key, reference, self.genes, _NUMBERS)
        self.by_sample = design, values
        if not self.is_complete:
            places = [design.labels[0].classes.index(name) for name in self.classes]
            self.numbers = {name: by_class[:, places].T for name, by_class in numbers.items()}
            self.is_complete = True


def marker_page(
    table: pd.DataFrame, run: Run | None, source: Source | None, top_genes: int
) -> Page:
    """Lay out a table of markers. Up to `top_genes` of each class are drawn across all classes."""
    table = table.sort_values("rank", kind="stable")  # so that it opens with every class's best
    labels = _split_by_label(table, run)
    names = list(dict.fromkeys(label.key[1] for label in labels))
    page = Page(f"Markers of {listed(names)}", [], [], [] if run else [NO_RECORD], None)
    detailed = labels
    if "subset" in table:
        found = [
            subsets.Found(
                label.key,
                each.name,
                label.recorded,
                each.n_hits,
                each.tested,
                each.first_names,
                label.is_mirrored and each is label.classes[0],
            )
            for label in labels
            for each in label.classes
        ]
        keys = subsets.add_overview(page, found, run)
        detailed = [label for label in labels if label.key in keys]
    else:
        page.findings = [(x.name if len(labels) > 1 else None, _summary(x)) for x in labels]

    for label in detailed:
        profiles = Profiles(label, top_genes)
        blocks: list[Block] = [_counts(label)]
        if not profiles.genes.empty:
            blocks += _top_markers(profiles, source, page.warnings)
        n_plots = max(_MOST_SMALL_PLOTS // len(detailed), 1)
        blocks += _class_plots(label, n_plots, run)
        link = label.name if len(names) > 1 else label.key[0] or label.name
        page.parts.append(Section(f"Classes of {label.name}", link, blocks))
    page.parts.append(_table(table, labels, run))
    if run:
        facts = facts_of_test(run) | {"Values": _about_values(run)}
        page.about = about_run(run, facts, methods.of_markers(run, table))
        page.remarks += remarks_on_test(run)
    return page


def _about_values(run: Run) -> str:
    scale = run.record["value_scale"]
    return scale_in_words(scale["scale"]) + " (assumed)" * (
        scale["assumed"] and scale["scale"] != "none"
    )


def _table(table: pd.DataFrame, labels: list[LabelMarkers], run: Run | None) -> Table:
    patterns = [pattern.name for pattern in Pattern]
    entries = [(name, [name]) for name in patterns]
    entries.append(("any without a shift", [name for name in patterns if name not in SHIFTS]))
    menus = {"subset": "All subsets", "label": "All labels", "class": "All classes"}
    filters = filters_for(table, menus)
    if table["pattern"].notna().any():
        filters.append(Filter("pattern", "All patterns", entries, of_hits=True))

    notes = ["A pattern means little where q_value is large, so choosing one keeps only the hits."]
    is_absent = (table[["mean_in", "mean_out"]] == 0).any(axis=1) & table[
        "log2_fold_change"
    ].notna()
    scale = ValueScale(run.record["value_scale"]["scale"] if run else "linear")
    if scale.base and not scale.keeps_zero:
        is_absent[:] = False  # the fold change is then a difference
    if is_absent.any():
        remedy = "effect is finite." if "effect" in table else "--also effect gives a finite one."
        notes.append(_ABOUT_UNBOUNDED + remedy)
    if (table["xi"] < 0).any():
        notes.append("An estimate of ξ′ falls below 0 by chance: read it as 0.")
    classes = [each for label in labels for each in label.classes]
    effect = f"The class less the others in a linear model of the design ({_unit_of_effect(run)})"
    columns = [
        replace(x, meaning=effect) if x.name == "effect" else x for x in MarkerTable.columns()
    ]
    is_whole = run is not None and len(table) == len(classes) * run.n_genes
    return Table(
        "markers",
        table,
        subsets.with_subset(columns),
        hits_in(table),
        n_hits_in_run=sum(each.n_hits for each in classes),
        download_only=[*_DOWNLOAD_ONLY, *["label"] * (table["label"].nunique() < 2)],
        filters=filters,
        unbounded={"log2_fold_change": is_absent.to_numpy()},
        notes=notes,
        if_absent=NOT_IN_RUN if is_whole else NOT_IN_TABLE,
    )


def _summary(label: LabelMarkers) -> str:
    n_classes, marked = len(label.classes), sum(each.n_hits > 0 for each in label.classes)
    against = "" if label.reference is None else f" against {label.reference}"
    total = sum(each.n_hits for each in label.classes)
    text = (
        f"{marked:,} of {counted(n_classes, 'class')} {'has' if marked == 1 else 'have'} "
        f"markers{against} at q ≤ {HIT_Q}."
    )
    if n_classes == 1:
        text = f"{label.classes[0].name} has {counted(total, 'marker')}{against} at q ≤ {HIT_Q}."
    if without := sum(each.n_without_shift for each in label.classes):
        text += (
            f" Of the {total:,} markers, {without:,} differ in spread or shape more than in level."
        )
    elif marked > 1:
        text += f" There are {total:,} in all."
    return text


def _counts(label: LabelMarkers) -> Counts:
    subset, name = label.key
    rows = []
    for markers in label.classes:
        up, down = (markers.patterns.get(word, 0) for word in SHIFTS)
        filters = {"label": name, "class": markers.name} | ({"subset": subset} if subset else {})
        counts = [markers.size, up, down, markers.n_without_shift]
        rows.append(
            CountsRow(
                markers.name, counts, markers.first_names, label.colours[markers.name], filters
            )
        )
    headings = ("Class", "Samples", "Up", "Down", "No shift", "First markers (up, unless stated)")
    return Counts(headings, rows)


def _top_markers(profiles: Profiles, source: Source | None, warnings: list[str]) -> Iterator[Block]:
    label, genes = profiles.label, profiles.genes
    yield Heading("Top markers")
    if len(profiles.classes) < len(label.classes):
        yield Text(f"These plots show the {len(profiles.classes)} classes with the most markers.")
    try:
        if source:
            profiles.read_from(source)
    except Unavailable as error:
        reason = str(error).rstrip(".")
        yield Text(f"There is no heat map by sample: {reason}.")
        if not profiles.is_complete:
            warnings.append(f"The plot of the top markers has gaps: {reason}.")

    first = "marker" if profiles.per_class == 1 else f"{profiles.per_class} markers"
    which = f"The first {first} of each class; those that are up are taken first."
    if len(profiles.classes) == 1:
        which = f"At most {profiles.per_class} each of the first markers that are up, and down."
    detected = np.concatenate([each.tested["detected_out"] for each in label.classes])
    if np.isfinite(detected).any() and np.nanmean(detected) < _SPARSE:
        yield Plots([_dot_plot(profiles, which)])
    elif len(label.classes) > 2 or profiles.by_sample is None:
        yield Plots([_auc_heat_map(profiles, which)])
    if profiles.by_sample:
        # A gene may mark several classes. It is drawn once, with one in which it is up.
        once = genes.iloc[np.argsort(genes["pattern"].to_numpy() != "up", kind="stable")]
        once, (design, values) = once.drop_duplicates("gene"), profiles.by_sample
        titles, classes = marker_plots.marker_titles(once), list(once["class"])
        wanted = [*profiles.classes, *filter(None, [label.reference])]
        yield heat_maps.by_sample(
            label.name, design, values[once.index], titles, classes, which, wanted
        )


def _dot_plot(profiles: Profiles, caption: str) -> Plot:
    label, genes, classes = profiles.label, profiles.genes, profiles.classes
    means, detected = profiles.numbers["mean_in"], profiles.numbers["detected_in"]
    if label.reference is not None:
        classes = [*classes, label.reference]
        means = np.vstack([means, genes["mean_out"]])
        detected = np.vstack([detected, genes["detected_out"]])
    caption += " A dot's area is the share of the class in which the gene is not zero."
    caption += " A cross marks a value that is not known." * bool(np.isnan(means).any())
    draw = partial(marker_plots.dot_plot, genes, classes, label.colours, means, detected)
    description = f"Dot plot of the top markers: {', '.join(titles_of(genes))}"
    return Plot(draw, f"dot plot {label.name}", description, caption)


def _auc_heat_map(profiles: Profiles, caption: str) -> Plot:
    label, genes, auc = profiles.label, profiles.genes, profiles.numbers["auc"]
    other = label.reference or "another class"
    caption += f" The AUC is the chance that a sample of the class is above one of {other}."
    caption += " Grey cells are not known." * bool(np.isnan(auc).any())
    draw = partial(marker_plots.heat_map, genes, profiles.classes, label.colours, auc)
    description = f"Heat map of the top markers: {', '.join(titles_of(genes))}"
    return Plot(draw, f"heat map by class {label.name}", description, caption)


def _class_plots(label: LabelMarkers, most: int, run: Run | None) -> Iterator[Block]:
    """Draw a volcano plot and a plot of shift against ξ′ for each of up to `most` classes."""
    drawn = [each for each in label.with_most_markers(most) if not each.tested.empty]
    if label.is_mirrored:
        drawn = drawn[-1:]
    which: list[Block] = []
    if len(label.classes) > most and not label.is_mirrored:
        which = [Text(f"These plots show the {most} classes with the most markers.")]
    with_effect = [x for x in drawn if "effect" in x.rows and x.tested["effect"].notna().any()]
    if with_effect:
        yield Heading("Volcano plots")
        yield from which
        entries = [("●", marker_plots.UP, "hit, higher in the class")]
        entries += [("●", marker_plots.DOWN, "hit, lower"), _NO_HIT]
        yield Key([*entries, ("– –", style.INK, "the weakest hit")])
        is_large = len(with_effect) <= 4
        plots = [_volcano_plot(label, each, run, is_large) for each in with_effect]
        yield Plots(plots, "columns" if is_large else "small-plots")
    # Beside a volcano plot, this one adds only the markers without a shift.
    if with_effect:
        drawn = [each for each in drawn if each.n_without_shift]
        which = [Text("These plots show those classes that have markers without a shift.")]
    if drawn:
        yield Heading("Shift against ξ′")
        yield from which
        yield Text(_ABOUT_SHIFT_PLOTS, "muted")
        yield _SHIFT_KEY
        yield Plots([_shift_plot(label, each) for each in drawn], "small-plots")
        if "effect" not in drawn[0].rows:
            yield Text("For volcano plots, run xiscan markers with --also effect.", "muted")


def _unit_of_effect(run: Run | None) -> str:
    if run is None:
        return "log2, or the values' own units"
    is_as_given = any(model["values"] == "as given" for model in run.models)
    return "in the values' own units" if is_as_given else "log2"


def _volcano_plot(
    label: LabelMarkers, markers: ClassMarkers, run: Run | None, is_large: bool
) -> Plot:
    rows = markers.tested.dropna(subset="effect")
    others = [each.name for each in label.classes if each is not markers]
    against = others[0] if label.is_mirrored else label.reference or "the others"
    title = f"{markers.name} against {against}" if run else markers.name
    title = title if label.key[0] is None else f"{label.key[0]}: {title}"
    caption = f"{counted(markers.n_hits, 'marker')}.{markers.about_drawn(len(rows))}"
    draw = partial(marker_plots.volcano_plot, title, rows, _unit_of_effect(run), is_large)
    name = f"volcano {label.key[0] or ''} {markers.name}"
    return Plot(draw, name, f"Volcano plot for {markers.name}", caption)


def _shift_plot(label: LabelMarkers, markers: ClassMarkers) -> Plot:
    caption = f"{counted(markers.n_hits, 'marker')}, {markers.n_without_shift:,} without a shift."
    caption += markers.about_drawn(len(markers.tested))
    draw = partial(marker_plots.shift_plot, markers.name, markers.tested)
    name = f"shift {label.key[0] or ''} {markers.name}"
    return Plot(draw, name, f"Shift against ξ′ for {markers.name}", caption)
