"""The one writer of pages: from a result and its run record to one HTML file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.errors import OptionError, XiscanError, import_extra, warn
from xiscan.io.atomic import StrPath, atomic_output, check_output, is_stream
from xiscan.keywords import public
from xiscan.settings import TABLES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from xiscan.report.page import AboutRun, Page
    from xiscan.report.source import Inputs
    from xiscan.report.table import Table
    from xiscan.results.panel import Panel
    from xiscan.study.prepared import Study

TOP_GENES = 10
MOST_TOP_GENES = 200


def check_report_path(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before any long work, a report that could not be written."""
    for module in ("jinja2", "matplotlib"):
        import_extra(module, "report", "The report")
    check_output(path, inputs)
    if Path(path).suffix.lower() not in (".html", ".htm") and not is_stream(Path(path)):
        raise OptionError(f"The report is a web page, so end its name in .html; got {path}.")


@public()
def write_report(
    results: pd.DataFrame | StrPath,
    path: StrPath,
    *,
    matrix: Any = None,
    labels: Any = None,
    top_genes: int = TOP_GENES,
    memory: int | str | None = None,
    record: dict[str, Any] | None = None,
    dataset: Study | None = None,
) -> None:
    """Write one self-contained HTML page about a scan, markers or a screen.

    Parameters
    ----------
    results
        What `xiscan.scan`, `markers` or `screen` returned, or the path of a result table.
    path
        The page, ending in .html.
    matrix, labels
        The inputs, if they have moved or were objects in memory. By default the genes are drawn
        from the files that the run record names.
    top_genes
        How many genes of each label or class are drawn. With 0 the matrix is not read.
    memory
        What reading the matrix may take.
    record
        Stands in for the table's own run record.
    dataset
        The run's study, if it is still open.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> matrix = pandas.DataFrame({"gene": range(60)})
    >>> labels = ["low"] * 30 + ["high"] * 30
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = pathlib.Path(folder, "report.html")
    ...     xiscan.write_report(xiscan.scan(matrix, labels), page, matrix=matrix, labels=labels)
    ...     "1 of 1 tested gene" in page.read_text(encoding="utf-8")
    True
    """
    _check(path, top_genes, [results, matrix, labels])
    from xiscan.report.source import Inputs

    inputs = Inputs(matrix, labels, memory, dataset)
    _write(_lay_out(results, record, inputs, top_genes, path), path)


def write_analysis_report(
    scan: pd.DataFrame | StrPath,
    markers: pd.DataFrame | StrPath | None,
    path: StrPath,
    *,
    plan: Sequence[str] = (),
    figures: StrPath | None = None,
    dataset: Study | None = None,
    marker_dataset: Study | None = None,
    matrix: Any = None,
    labels: Any = None,
    memory: int | str | None = None,
    top_genes: int = 3,
) -> list[Path]:
    """Write one page about a scan and its markers, which opens with the lines of `plan`.

    Each figure is also saved as a PDF file in the folder `figures`; their paths are returned.
    `top_genes` get a plot of their own. `marker_dataset` is the markers' study, if not the
    scan's. The other arguments are those of `write_report`.
    """
    _check(path, top_genes, [scan, markers, matrix, labels])
    from xiscan.report.source import Inputs

    inputs = Inputs(matrix, labels, memory, dataset)
    page = _lay_out(scan, None, inputs, top_genes, path)
    if markers is not None:
        inputs = replace(inputs, study=marker_dataset or dataset)
        page = _joined(page, _lay_out(markers, None, inputs, top_genes and TOP_GENES, path))
    return _write(replace(page, plan=plan), path, None if figures is None else Path(figures))


def write_panel_report(panel: Panel, path: StrPath) -> None:
    """Write one self-contained HTML page about a panel."""
    from xiscan.report.panel_page import panel_page

    _write(replace(panel_page(panel), warnings=panel.record["warnings"]), path)


def _check(path: StrPath, top_genes: int, inputs: Sequence[object]) -> None:
    if not isinstance(top_genes, Integral) or not 0 <= top_genes <= MOST_TOP_GENES:
        raise OptionError(f"top_genes must be from 0 to {MOST_TOP_GENES}; got {top_genes!r}.")
    check_report_path(path, [each for each in inputs if isinstance(each, str | Path)])


def _lay_out(
    results: pd.DataFrame | StrPath,
    record: dict[str, Any] | None,
    inputs: Inputs,
    top_genes: int,
    path: StrPath,
) -> Page:
    """Make the page of a table's kind, and warn of what it lacks."""
    from xiscan.report.marker_page import marker_page
    from xiscan.report.run import Run
    from xiscan.report.scan_page import scan_page
    from xiscan.report.screen_page import screen_page
    from xiscan.report.source import Source

    table, own_record = _read(results)
    record = record or own_record
    run = Run.of(record) if record else None
    lay_out = marker_page if "class" in table else screen_page if "auc" in table else scan_page
    with ExitStack() as stack:
        source = None
        if run:
            check_output(path, run.files)
            source = stack.enter_context(closing(Source(run, inputs)))
        page = lay_out(table, run, source, top_genes)
    own = list(dict.fromkeys([*(source.warnings if source else ()), *page.warnings]))
    for warning in own:
        warn(warning)
    return replace(page, warnings=[*(record["warnings"] if record else ()), *own])


def _read(results: pd.DataFrame | StrPath) -> tuple[pd.DataFrame, dict[str, Any] | None]:
    """Return a table with its rows numbered from 0, and its run record."""
    import pandas as pd

    from xiscan.results.files import read_record, read_results, record_path
    from xiscan.results.kind import table_name_in

    record = (
        results.attrs.get("run")
        if isinstance(results, pd.DataFrame)
        else read_record(record_path(results))
    )
    if record and table_name_in(record) not in TABLES:
        raise XiscanError(
            "This is a panel's table, and its page needs more than the table holds. "
            "Run xiscan panel with --report."
        )
    table = results if isinstance(results, pd.DataFrame) else read_results(results)[0]
    table = table.reset_index(drop=True)
    table.attrs = {}  # pandas would copy the record at every step
    return table, record


def _joined(scan: Page, markers: Page) -> Page:
    """Put a scan's page and that of its markers together, saying each thing once."""
    from xiscan.report.page import Page, Section

    parts: list[Section | Table] = []
    for page, name in ((markers, "Markers"), (scan, "Scan")):
        sections = [part for part in page.parts if isinstance(part, Section)]
        for part in page.parts:
            if not isinstance(part, Section):
                parts.append(replace(part, heading=f"{name}: table"))
            elif len(sections) > 1 and part is sections[0]:
                parts.append(
                    Section(f"{name}: {part.heading}", f"{name}: {part.name}", part.blocks)
                )
            elif part is sections[0]:
                parts.append(replace(part, name=name))
            else:
                parts.append(part)
    return Page(
        scan.title.replace("Genes ranked by", "Genes that go with", 1),
        [
            (f"{name}, {subject}" if subject else name, finding)
            for page, name in ((scan, "Scan"), (markers, "Markers"))
            for subject, finding in page.findings
        ],
        parts,
        [*scan.warnings, *markers.warnings],
        _joined_runs(scan.about, markers.about) if scan.about and markers.about else None,
        list(dict.fromkeys([*scan.remarks, *markers.remarks])),
    )


def _joined_runs(scan: AboutRun, markers: AboutRun) -> AboutRun:
    facts = {}
    both = markers.facts | scan.facts
    for name in sorted(both, key=lambda name: name in ("Options", "Versions")):
        value = both[name]
        if markers.facts.get(name, value) == value:
            facts[name] = value
        else:
            facts |= {f"{name}, scan": value, f"{name}, markers": markers.facts[name]}
    return replace(
        scan,
        facts=facts,
        notes=list(dict.fromkeys([*scan.notes, *markers.notes])),
        methods=list(dict.fromkeys([*scan.methods, *markers.methods])),
    )


def _write(page: Page, path: StrPath, figures: Path | None = None) -> list[Path]:
    """Write the page, and return the PDF files that it saved in the folder `figures`."""
    from xiscan.report import style
    from xiscan.report.page import render

    saved = []

    def save(name: str, figure: Figure) -> None:
        if figures is None:
            return
        figures.mkdir(parents=True, exist_ok=True)
        saved.append(figures / f"{name}.pdf")
        with atomic_output(saved[-1]) as temporary:
            temporary.write_bytes(style.render(figure, "pdf", editable=False))

    html = render(replace(page, warnings=list(dict.fromkeys(page.warnings))), save)
    with atomic_output(path) as temporary:
        temporary.write_bytes(html.encode(errors="backslashreplace"))
    return saved
