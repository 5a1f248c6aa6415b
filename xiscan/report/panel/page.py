"""Fill the panel's template. Escaping is on, and only our own style sheet bypasses it."""

from __future__ import annotations

from typing import Any

import numpy as np

from xiscan.io.atomic import StrPath, atomic_output
from xiscan.phrases import counted
from xiscan.report.frame import render
from xiscan.report.panel import plots
from xiscan.report.section import Image
from xiscan.results.kind import Record
from xiscan.results.panel import COLUMNS, Panel, about_search, finding, shown_rows
from xiscan.results.summary import about_label, about_run
from xiscan.results.wording import listed
from xiscan.scoring.panel.held_out import VOTERS
from xiscan.scoring.panel.settings import PanelSettings
from xiscan.study.options import StudyOptions

PLOTTED_GENES = 3
MOST_CLASSES_DRAWN = 60  # in the confusion table


def write_panel_report(panel: Panel, path: StrPath) -> None:
    """Write one self-contained HTML page."""
    record, rows = panel.record, shown_rows(panel.table)
    page = render(
        "panel/page.html",
        title=f"A gene panel for {record['labels'][0]['name']}",
        finding=finding(panel),
        warnings=record["warnings"],
        columns=[column for column in COLUMNS if any(row.get(column.name) for row in rows)],
        rows=rows,
        curve=_curve(panel),
        genes=_genes(panel, [row.get("gene_name") or row["gene"] for row in rows]),
        confusion=_confusion(panel),
        facts=_facts(record),
        remarks=[*about_run(record), f"{about_label(record['labels'][0])}.", about_search(record)],
        methods=_methods(record),
    )
    with atomic_output(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))


def _curve(panel: Panel) -> Image | None:
    held_out = panel.record["panel"]["held_out"]
    if held_out is None:
        return None
    figure = plots.held_out_curve(
        np.asarray(panel.table["xi"]),
        np.asarray(panel.table["xi_held_out"]),
        np.array(held_out["xi_se"]),
        np.asarray(panel.table["accuracy_held_out"]),
        held_out["chance_accuracy"],
        held_out["suggested_size"],
        panel.record["settings"]["balance"],
    )
    caption = (
        "Trust the blue lines: each fold chose its own panel, which was judged on the samples left "
        "out. Bars are one standard error. The grey line is too high, and rises even in pure noise."
    )
    return Image.of(figure, "Held-out ξ′ and accuracy by size of panel", caption)


def _genes(panel: Panel, names: list[str]) -> Image:
    classes = list(panel.record["panel"]["class_sizes"])
    names, ranks = names[:PLOTTED_GENES], panel.ranks[:, :PLOTTED_GENES]
    caption = (
        "Each dot is a sample, placed by its rank in each gene, which is all that the panel uses. "
        "Tied samples, such as zeros, are spread out. These samples chose the genes, so new ones "
        "will separate less well."
    )
    figure = plots.first_genes(ranks, names, panel.classes, classes)
    return Image.of(figure, f"The first genes by class: {listed(names)}", caption)


def _confusion(panel: Panel) -> Image | None:
    held_out, sizes = (panel.record["panel"][key] for key in ("held_out", "class_sizes"))
    if held_out is None:
        return None
    counts, classes = np.array(held_out["confusion"]), list(sizes)
    size = held_out["suggested_size"] or len(panel.table["gene"])
    caption = (
        f"Held-out samples, classified with panels of {counted(size, 'gene')}. "
        "A cell's shade is its share of the row."
    )
    if len(classes) > MOST_CLASSES_DRAWN:
        drawn = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[: MOST_CLASSES_DRAWN - 1])
        group = np.full(len(classes), len(drawn))
        group[drawn] = np.arange(len(drawn))
        merge = np.eye(MOST_CLASSES_DRAWN, dtype=np.int64)[group]
        counts, classes = merge.T @ counts @ merge, [*(classes[j] for j in drawn), "all others"]
        caption += " The smaller classes are drawn as one; the run record has them all."
    return Image.of(plots.confusion_table(counts, classes), "Held-out confusion table", caption)


def _facts(record: Record) -> list[tuple[str, str]]:
    def spelled(values: dict[str, Any], defaults: Any) -> list[str]:
        return [
            f"--{name.replace('_', '-')}" + ("" if one is True else f" {one}")
            for name, value in values.items()
            if hasattr(defaults, name) and value not in (getattr(defaults, name), [])
            for one in (value if isinstance(value, list) else [value])
        ]

    flags = spelled(record["settings"], PanelSettings) + spelled(
        record["input_options"], StudyOptions
    )
    facts = {
        "Matrix": record["matrix"]["path"] or "in memory, or from a pipe",
        "Labels": record["labels_file"],
        "Options": " ".join(flags) or "all default",
        "Versions": ", ".join(f"{name} {number}" for name, number in record["versions"].items()),
    }
    return [(name, value) for name, value in facts.items() if value]


def _methods(record: Record) -> str:
    settings, panel = record["settings"], record["panel"]
    start = f", starting from {listed(settings['start'])}" if settings["start"] else ""
    sentences = [
        f"Genes were chosen with xiscan {record['versions']['xiscan']} by forward selection"
        f"{start}, in {counted(sum(panel['class_sizes'].values()), 'sample')}.",
        "Each step added the gene with the largest conditional ξ′, xiscan's extension of the "
        "coefficient of Kim, Moon and Jung to several genes, after Azadkia and Chatterjee (2021), "
        f"computed from each sample's {counted(settings['neighbours'], 'nearest neighbour')} by "
        "Euclidean distance between ranks.",
    ]
    if 0 < panel["most_searched"] < panel["genes"]["ok"] - len(settings["start"]):
        sentences.append(
            f"The search was over a shortlist of up to {panel['most_searched']:,} genes."
        )
    if settings["balance"]:
        sentences.append("All classes had equal weight.")
    if held_out := panel["held_out"]:
        units = panel["units"]
        together = f" that kept the samples of each {units['name']} together" if units else ""
        sentences.append(
            f"The whole selection was repeated in each of {len(held_out['fold_panels'])} "
            f"stratified folds{together}, and held-out samples were classified by a vote of their "
            f"{VOTERS} nearest training samples."
        )
    return " ".join(sentences)
