"""What a kind of result table declares. The engine and the writers know nothing more of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

from xiscan.columns import Column
from xiscan.io.workspace import Workspace
from xiscan.results.rows import Genes, LongTable, Rows, count_rows, joined, to_frame
from xiscan.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from xiscan.design import Comparison
    from xiscan.scoring.scorer import Scorer, Scores
    from xiscan.study.options import StudyOptions
    from xiscan.study.prepared import Study

Record = dict[str, Any]


@dataclass(frozen=True)
class Result:
    table: Rows | LongTable  # what is written
    record: Record
    # For the summary and the report: the rows before --top and --max-q or, of a long table, each
    # family's first. They may have columns that the user did not ask for.
    uncut: Rows

    @property
    def n_rows(self) -> int:
        return count_rows(self.table)

    def frame(self, *, uncut: bool = False) -> pd.DataFrame:
        rows = self.uncut if uncut else self.table
        frame = to_frame(joined(list(rows.pieces())) if isinstance(rows, LongTable) else rows)
        frame.attrs["run"] = self.record
        return frame


class ResultTable(ABC):
    """An instance gathers the parts of one run, in any order, and makes the table from them."""

    key: ClassVar[tuple[str, ...]]  # the columns that tell its rows apart
    summary_needs: ClassVar[tuple[str, ...]] = ()  # what its summary shows of --also, if it can

    def __init__(
        self, genes: Genes, record: Record, settings: Settings, workspace: Workspace | None = None
    ) -> None:
        """The `workspace` has the memory for results, and a folder for those that do not fit."""
        self.genes, self.record, self.settings = genes, record, settings
        self.workspace = workspace or Workspace()

    @classmethod
    def open_study(
        cls,
        matrix: Any,
        labels: Any,
        label: Any,
        options: StudyOptions,
        settings: Settings,
        workspace: Workspace,
    ) -> Study:
        """Read the input and list this table's comparisons. The caller closes the study."""
        from xiscan.study.opening import open_study

        return open_study(matrix, labels, label, options, settings.seed, workspace, settings)

    @classmethod
    def remarks_on(cls, study: Study) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings that the study's design calls for."""
        from xiscan.scoring.cautions import about_scan, notes_about

        notes, warnings = list[str](), list[str]()
        for comparison in study.comparisons:
            design = replace(
                comparison, label=replace(comparison.label, name=comparison.name)
            ).design
            notes += notes_about(design, study.settings)
            warnings += about_scan(design, study.settings, study.options.depth == "thin")
        return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))

    @classmethod
    def limits_of(cls, comparison: Comparison) -> dict[str, Any]:
        """Return what the record must keep of a comparison for the warnings of its table."""
        return {}

    @classmethod
    def scorer(cls, comparisons: Iterable[Comparison], settings: Settings) -> Scorer:
        """Return what turns a block of genes into this table's numbers."""
        from xiscan.scoring.scorer import Scorer

        return Scorer(comparisons, settings)

    @classmethod
    @abstractmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        """Its columns under these settings, in order; without settings, all that it can have."""

    @classmethod
    def type_of(cls, name: str) -> type:
        """What a column holds, for reading it back from text."""
        return next((column.kind for column in cls.columns() if column.name == name), str)

    @classmethod
    @abstractmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        """Return the memory of one gene's numbers in a part."""

    @classmethod
    def bytes_of_rows(
        cls, comparisons: Sequence[Comparison], settings: Settings, n_genes: int
    ) -> int:
        """Return the memory that the table is sure to take as a DataFrame."""
        return 0

    @abstractmethod
    def add(self, genes: range, scores: list[Scores]) -> None:
        """Take these genes' numbers, as the scorer gave them."""

    @abstractmethod
    def finish(self) -> Result:
        """Make the table, once every gene is added. The record gains what was found."""

    @classmethod
    @abstractmethod
    def summary(cls, result: Result) -> Iterator[str]:
        """The findings, as lines for a terminal."""

    @classmethod
    def hints(cls, record: Record) -> Iterator[str]:
        """Yield what to try next, as lines to follow the summary."""
        return iter(())


def table_named(name: str) -> type[ResultTable]:
    """Each name in `settings.TABLES` is a module here, whose `TABLE` is its class."""
    return import_module(f"xiscan.results.{name}").TABLE


def table_name_in(record: Record) -> str:
    """A scan's record does not name its kind, as scans came first."""
    return record.get("table", Settings.table)
