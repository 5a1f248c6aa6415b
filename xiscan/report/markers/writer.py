"""`write_marker_report`: from a table of markers to one HTML file."""

from __future__ import annotations

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from xiscan.errors import warn
from xiscan.io.atomic import StrPath, atomic_output, check_output

if TYPE_CHECKING:
    import pandas as pd

    from xiscan.io.dataset import Dataset
    from xiscan.study.prepared import Study

NO_RECORD = (
    "The table has no run record, so this report lacks the options, the samples and the methods, "
    "and counts only the markers that are in the table. Keep OUT.run.json beside OUT."
)


def write_marker_report(
    table: pd.DataFrame,
    path: StrPath,
    *,
    record: dict[str, Any] | None = None,
    dataset: Study | Dataset | None = None,
    matrix: Any = None,
    labels: Any = None,
    top_genes: int = 10,
    memory: int | str | None = None,
) -> None:
    """The arguments are those of `write_report`, which has checked them.

    Up to `top_genes` markers of each class are drawn across all classes. The matrix is read only
    if the table was cut, and so lacks their rows for the other classes.
    """
    from xiscan.report.markers.findings import split_by_label
    from xiscan.report.markers.page import render_page
    from xiscan.report.markers.profiles import Profiles
    from xiscan.report.markers.section import build_section
    from xiscan.report.run import Run
    from xiscan.report.source import NoPanels, reopen

    record = record or table.attrs.get("run")
    table = table.reset_index(drop=True)
    table.attrs = {}  # pandas would copy the record at every step
    run = Run.of(record) if record else None
    by_label = split_by_label(table, run)
    profiles = [Profiles(label, top_genes) for label in by_label]

    cautions = [] if run else [NO_RECORD]
    if run:
        check_output(path, filter(None, [run.record["matrix"]["path"], run.record["labels_file"]]))
    if run and (lacking := [each for each in profiles if not each.is_complete]):
        try:
            with ExitStack() as stack:
                if dataset is None:
                    dataset, cautions = reopen(run, matrix, labels, memory)
                    stack.enter_context(dataset)
                for each in lacking:
                    each.complete_from(dataset, run)
        except NoPanels as reason:
            cautions = [f"The plot of the top markers has gaps: {str(reason).rstrip('.')}."]
    for caution in cautions:
        warn(caution)

    sections = [build_section(*pair) for pair in zip(by_label, profiles, strict=True)]
    page = render_page(by_label, run, sections, cautions)
    with atomic_output(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))
