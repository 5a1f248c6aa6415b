"""`write_report`: from a result table to one HTML file."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.errors import OptionError, XiscanError, XiscanWarning, import_extra
from xiscan.io.atomic import StrPath, atomic_output, check_output, is_stream
from xiscan.settings import TABLES

if TYPE_CHECKING:
    import pandas as pd

    from xiscan.io.dataset import Dataset
    from xiscan.report.run import Run
    from xiscan.report.section import Image
    from xiscan.results.one_gene import ScoredGene
    from xiscan.study.prepared import Study

TOP_GENES = 10
MOST_TOP_GENES = 200
NO_RECORD = (
    "The table has no run record, so this report lacks the options, the samples, the gene panels "
    "and the methods, and cannot tell whether the table was cut. If it was, the p-value plots "
    "mislead. Keep OUT.run.json beside OUT."
)


def check_report_path(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before any long work, a report that could not be written."""
    for module in ("jinja2", "matplotlib"):
        import_extra(module, "report", "The report")
    check_output(path, inputs)
    if Path(path).suffix.lower() not in (".html", ".htm") and not is_stream(Path(path)):
        raise OptionError(f"The report is a web page, so end its name in .html; got {path}.")


def write_report(
    results: pd.DataFrame | StrPath,
    path: StrPath,
    *,
    matrix: Any = None,
    labels: Any = None,
    top_genes: int = TOP_GENES,
    memory: int | str | None = None,
    record: dict[str, Any] | None = None,
    dataset: Study | Dataset | None = None,
) -> None:
    """Write one self-contained HTML page about a scan, or about markers.

    `results` is what `xiscan.scan` returned, or the path of a result table. The first
    `top_genes` of each label get a panel, drawn from the files that the run record names; pass
    `matrix` and `labels` if those have moved or were objects in memory. `record` stands in for
    the table's own run record, and `dataset` for opening the input again.
    """
    if not isinstance(top_genes, Integral) or not 0 <= top_genes <= MOST_TOP_GENES:
        raise OptionError(f"top_genes must be from 0 to {MOST_TOP_GENES}; got {top_genes!r}.")
    check_report_path(path, [x for x in (results, matrix, labels) if isinstance(x, str | Path)])

    import pandas as pd

    from xiscan.report.page import render_page
    from xiscan.report.run import Run, split_by_label
    from xiscan.report.section import build_section
    from xiscan.results.files import kind_of, read_record, read_results, record_path

    _refuse_a_panel(
        results.attrs.get("run")
        if isinstance(results, pd.DataFrame)
        else read_record(record_path(results))
    )
    if isinstance(results, pd.DataFrame):
        table, own_record = results, results.attrs.get("run")
    else:
        table, own_record = read_results(results)
    table = table.reset_index(drop=True)
    table.attrs = {}  # pandas would copy the record at every step
    record = record or own_record
    if "class" in kind_of(table).key:
        from xiscan.report.markers import write_marker_report

        inputs = {"dataset": dataset, "matrix": matrix, "labels": labels, "memory": memory}
        write_marker_report(table, path, record=record, top_genes=top_genes, **inputs)
        return
    run = Run.of(record) if record else None
    by_label = split_by_label(table, run)
    tops = [label.tested.head(top_genes) for label in by_label]

    genes: dict[int, ScoredGene] = {}
    depth_plots: dict[str, Image] = {}
    cautions = [] if run else [NO_RECORD]
    if run:
        check_output(path, filter(None, [run.record["matrix"]["path"], run.record["labels_file"]]))
        top = table.loc[[row for rows in tops for row in rows.index]]
        genes, depth_plots, cautions = _from_matrix(run, top, dataset, (matrix, labels, memory))
    cautions += filter(None, (label.cut_warning() for label in by_label))
    for caution in cautions:
        warnings.warn(caution, XiscanWarning, stacklevel=2)

    sections = [
        build_section(label, top, {row: genes[row] for row in top.index if row in genes})
        for label, top in zip(by_label, tops, strict=True)
    ]
    for section in sections:
        section.depth_plot = depth_plots.get(section.name)
    page = render_page(table, run, sections, cautions)
    with atomic_output(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))


def _refuse_a_panel(record: dict[str, Any] | None) -> None:
    from xiscan.results.kind import table_name_in

    if record and table_name_in(record) not in TABLES:
        raise XiscanError(
            "This is a panel's table, and its page needs more than the table holds. "
            "Run xiscan panel with --report."
        )


def _from_matrix(
    run: Run, top: pd.DataFrame, dataset: Study | Dataset | None, inputs: tuple[Any, Any, Any]
) -> tuple[dict[int, ScoredGene], dict[str, Image], list[str]]:
    """The top genes by row, the plots of depth by label, and warnings."""
    from xiscan.report.depth_plot import depth_images
    from xiscan.report.source import NoPanels, reopen, rescore

    if top.empty:
        return {}, {}, []
    cautions: list[str] = []
    try:
        with ExitStack() as stack:
            if dataset is None:
                dataset, cautions = reopen(run, *inputs)
                stack.enter_context(dataset)
            return rescore(dataset, run, top), depth_images(dataset), cautions
    except NoPanels as reason:
        return {}, {}, [f"The report has no gene panels: {str(reason).rstrip('.')}."]
