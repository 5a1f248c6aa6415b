"""`analyse`: choose the options for a study, scan it, find its markers, and write a folder."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.analysis import folder
from xiscan.analysis.plan import CAN_BE_OFF, OFF, Plan, make_plan
from xiscan.engine.execution import Execution
from xiscan.engine.record import describe_run, is_path, lasting_path
from xiscan.engine.scan import Scan
from xiscan.errors import XiscanError, each_warning_once, warn
from xiscan.io.atomic import StrPath
from xiscan.io.dataset import Dataset, open_dataset
from xiscan.io.options import InputOptions
from xiscan.io.workspace import Workspace
from xiscan.keywords import AnalysisKeywords, Unpack, pick, public
from xiscan.results.files import write_results
from xiscan.results.kind import Result
from xiscan.settings import TABLES, MarkerSettings, Resources, Settings, as_names, changed_flags
from xiscan.study.opening import prepare_study
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study
from xiscan.study.wrapped import SAMPLED_FROM

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Analysis", "Plan", "analyse"]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The tables are as `xiscan.scan` and `xiscan.markers` return them; None after a dry run."""

    scan: pd.DataFrame
    markers: pd.DataFrame
    plan: Plan


@public(
    StudyOptions,
    Settings,
    MarkerSettings,
    Resources,
    defaults=dict.fromkeys(["test", "sort_by", "min_cells"]),
)
def analyse(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    output: StrPath | None = None,
    dry_run: bool = False,
    **options: Unpack[AnalysisKeywords],
) -> Analysis:
    """Choose the options that suit a study, then rank its genes and find each class's markers.

    An option that is given always wins. To keep `normalise`, `depth`, `pool`, `paired` or `by`
    from being chosen, give it as "none". A study that can be read in two ways raises XiscanError.

    Parameters
    ----------
    matrix, labels, label
        As for `xiscan.scan`, with one label.
    output
        A folder for the tables, the report, its figures and the commands. By default, none.
    dry_run
        Only make the plan.
    test, sort_by, min_cells
        As for `xiscan.markers`. By default they are chosen.

    Returns
    -------
    The tables `.scan` and `.markers`, and the `.plan`, which prints what was chosen and why.

    Examples
    --------
    >>> study = xiscan.simulate("shift", samples=900, genes=50, planted=5, shift=1)
    >>> analysis = xiscan.analyse(study.matrix, study.labels)
    >>> analysis.plan.scan["test"]
    'adaptive'
    >>> int((analysis.scan["q_value"] < 1e-6).sum())
    5
    """
    how = Execution.in_library(options)
    destination = None if output is None else Path(output).expanduser()
    with open_analysis((matrix, labels, label), options, how, destination, dry_run) as run:
        if dry_run:
            run.check()
            return Analysis(None, None, run.plan)
        results = run.run()
    return Analysis(results["scan"].frame(), results["markers"].frame(), run.plan)


@contextmanager
def open_analysis(
    sources: tuple[Any, Any, Any],
    given: Mapping[str, Any],
    how: Execution,
    output: Path | None,
    dry_run: bool,
) -> Iterator[AnalysisRun]:
    """Read the study and make its plan. `sources` are the matrix, the labels and the label."""
    resources = vars(Resources())
    given = {name: x for name, x in given.items() if x is not None and name not in resources}
    with ExitStack() as stack:
        stack.enter_context(each_warning_once())
        source = _Source(sources, how, stack.enter_context(how.workspace()), stack, dry_run)
        yield AnalysisRun(source, given, None if output is None else folder.Folder(output))


class _Source:
    """The input, read once for all the studies that are prepared from it."""

    def __init__(
        self,
        sources: tuple[Any, Any, Any],
        how: Execution,
        workspace: Workspace,
        stack: ExitStack,
        dry_run: bool,
    ) -> None:
        self.sources, self.how, self.workspace = sources, how, workspace
        self.named: list[str] = []  # the columns that the user's own options name
        self._stack = stack
        self._most_genes = SAMPLED_FROM if dry_run else None  # the plan looks at no others
        self._studies: dict[tuple[StudyOptions, Settings], Study] = {}
        self._opened: tuple[InputOptions, Dataset] | None = None

    def prepare(self, keywords: Mapping[str, Any], settings: Settings) -> Study:
        options = pick(StudyOptions, keywords)
        if (options, settings) in self._studies:
            return self._studies[options, settings]
        columns = list(dict.fromkeys([*self.named, *(name for _, name in options.named_columns)]))
        dataset = self._dataset(pick(InputOptions, keywords), options, columns)
        study = prepare_study(dataset.with_columns(columns), options, settings, self.workspace)
        self._studies[options, settings] = self._stack.enter_context(study)
        return study

    def _dataset(self, reading: InputOptions, options: StudyOptions, columns: list[str]) -> Dataset:
        """Open the input again only for another layer, or where a gene proves to be a column."""
        if self._opened is not None:
            read_as, dataset = self._opened
            if read_as == reading and set(columns).isdisjoint(dataset.matrix.gene_ids):
                return dataset
        dataset = open_dataset(*self.sources, options, workspace=self.workspace, columns=columns)
        self._opened = reading, self._stack.enter_context(dataset)
        with self.how.progress.stage("Reading"):
            genes = range(len(dataset.matrix.gene_ids))[: self._most_genes]
            dataset.matrix.prepare(0, len(genes), self.how.progress.update)
        return dataset


class AnalysisRun:
    def __init__(
        self, source: _Source, given: Mapping[str, Any], destination: folder.Folder | None
    ) -> None:
        self._source, self._folder = source, destination
        self.files: list[str] = []  # the names that were written
        source.named = _named_columns(given)
        if destination:
            destination.check(filter(None, map(lasting_path, source.sources[:2])))
        self.plan = make_plan(source.prepare, given)
        self._keywords = {"scan": self.plan.scan, "markers": self.plan.markers}
        self._studies = {
            table: source.prepare(keywords, pick(TABLES[table], keywords))
            for table, keywords in self._keywords.items()
        }

    def check(self) -> None:
        """Give the warnings that are known before any gene is scored."""
        for message in [*self._studies["scan"].warnings, *self.plan.warnings]:
            warn(message)

    def run(self) -> dict[str, Result]:
        """Make both tables, and write the folder if there is one."""
        if self._folder is None:
            return self._tables()
        with self._folder.writing() as new:
            results = self._tables()
            for table, result in results.items():
                record = write_results(result.table, result.record, new / folder.TABLES[table])
                results[table] = replace(result, record=record)
            self._write_commands(new)
            self._write_report(new, results)
            self.files = sorted(path.name for path in new.iterdir())
        return results

    def _tables(self) -> dict[str, Result]:
        source, scans = self._source, {}
        for table, study in self._studies.items():
            study.warnings += self.plan.warnings
            record = describe_run(study, source.sources, study.options, study.settings)
            where = (source.how, source.workspace.scratch)
            on_disk = is_path(source.sources[0])
            scans[table] = Scan(study, record, study.settings, *where, on_disk=on_disk)
        return {table: scan.run() for table, scan in scans.items()}

    def _write_commands(self, new: Path) -> None:
        matrix, labels, label = self._source.sources
        sources = {"matrix": lasting_path(matrix)}
        names = as_names(label) or [self._studies["scan"].design.labels[0].name]
        names_a_column = isinstance(labels, str) and labels.strip() in names
        if labels is not None and not names_a_column:
            sources["labels"] = lasting_path(labels)
        flags = {}
        for table, study in self._studies.items():
            own = [*changed_flags(study.options), *changed_flags(study.settings)]
            if isinstance(genes := study.options.genes, tuple):
                (new / folder.GENE_LIST).write_text("\n".join([*genes, ""]), encoding="utf-8")
                own = [*(x for x in own if x[0] != "--genes"), ("--genes", folder.GENE_LIST)]
            flags[table] = [*(("--label", name) for name in names), *own]
        text = folder.script(sources, flags, self.plan.lines)
        (new / folder.COMMANDS).write_bytes(text.encode(errors="surrogateescape"))
        (new / folder.COMMANDS).chmod((new / folder.COMMANDS).stat().st_mode | 0o100)

    def _write_report(self, new: Path, results: Mapping[str, Result]) -> None:
        from xiscan.report import check_report_path, write_analysis_report

        try:
            check_report_path(new / folder.REPORT)
        except XiscanError as error:  # its extra is not installed, and the tables are still of use
            warn(str(error))
            return
        write_analysis_report(
            results["scan"].frame(uncut=True),
            results["markers"].frame(uncut=True),
            new / folder.REPORT,
            plan=self.plan.lines,
            figures=new / folder.FIGURES,
            dataset=self._studies["scan"],
            marker_dataset=self._studies["markers"],
        )


def _named_columns(given: Mapping[str, Any]) -> list[str]:
    """Check the user's options before anything is read, and return the columns that they name."""
    own = {name: x for name, x in given.items() if not (name in CAN_BE_OFF and x == OFF)}
    pick(MarkerSettings, {name: x for name, x in own.items() if name not in ("also", "ci")})
    options = pick(StudyOptions, {name: x for name, x in own.items() if name != "min_cells"})
    return [name for _, name in options.named_columns]
