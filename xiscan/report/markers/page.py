"""Fill the page's template. Escaping is on, and only our own scripts and style sheets bypass it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from xiscan.columns import HIT_Q, Pattern
from xiscan.report import page as of_scans
from xiscan.report.frame import read_asset, render
from xiscan.report.markers.findings import SHIFTS, ClassMarkers, LabelMarkers
from xiscan.report.markers.methods import marker_methods
from xiscan.report.markers.section import MarkerSection
from xiscan.report.page_rows import table_columns
from xiscan.report.run import Run
from xiscan.results.fold_change import SCALE_WORDS
from xiscan.results.wording import listed

_MOST_ROWS = 30_000  # about 3 MB of the page
_LEFT_TO_THE_FILE = ["p_value", "n_in", "n_out", "p_method", "mean_in", "mean_out"]


def render_page(
    labels: list[LabelMarkers], run: Run | None, sections: list[MarkerSection], cautions: list[str]
) -> str:
    # The scan's table script is run again on the rows that each choice of filters leaves.
    table, filters = read_asset("assets/table.js"), read_asset("markers/filters.js")
    script = f"function showTable() {{\n{table}}}\n{filters}"
    classes = [each for label in labels for each in label.classes]
    per_class = max(_MOST_ROWS // len(classes), 1)
    shown = pd.concat([_shown_rows(each, per_class) for each in classes], ignore_index=True)
    shown = shown.sort_values("rank", kind="stable")  # so that it opens with every class's best
    n_rows = sum(len(each.rows) for each in classes)
    content: dict[str, Any] = {
        "title": f"Markers of {listed([section.name for section in sections])}",
        "sections": sections,
        "warnings": list(dict.fromkeys([*(run.record["warnings"] if run else []), *cautions])),
        "columns": table_columns(shown.drop(columns=_LEFT_TO_THE_FILE), len(sections) > 1),
        "classes": list(dict.fromkeys(each.name for each in classes)),
        "patterns": [pattern.name for pattern in Pattern],
        "hit_q": HIT_Q,
        "rows_shown": (len(shown), n_rows) if len(shown) < n_rows else None,
        "run": run and _about_run(run),
        "methods": run and marker_methods(run, shown),
    }
    css = read_asset("markers/page.css")
    return render("markers/page.html", script=script, css=css, **content)


def _shown_rows(markers: ClassMarkers, count: int) -> pd.DataFrame:
    """Its first rows; and its first markers without a shift, which often rank lower."""
    if len(markers.rows) <= count:
        return markers.rows
    later = markers.rows[count:]
    without_shift = later[(later["q_value"] <= HIT_Q) & ~later["pattern"].isin(SHIFTS)]
    return pd.concat([markers.rows[:count], without_shift[: count // 4]])


def _about_run(run: Run) -> dict[str, Any]:
    scale = run.record["value_scale"]
    values = SCALE_WORDS.get(scale["scale"], "on no known scale, so there is no fold change")
    facts = [fact for fact in of_scans.run_facts(run) if fact[0] != "Interval"]
    facts.insert(
        -2, ("Values", values + " (assumed)" * (scale["assumed"] and scale["scale"] != "none"))
    )
    return {
        "allows_for_donors": bool(run.input_options.pool or run.input_options.paired),
        "facts": facts,
        "samples": of_scans.samples_kept(run),
        "dropped": of_scans.samples_dropped(run),
        "notes": run.record["notes"],
    }
