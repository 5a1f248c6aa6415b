"""The commands `scan`, `markers`, `screen`, `merge` and `convert`, for Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.engine.execution import Execution
from xiscan.errors import warn
from xiscan.io.atomic import StrPath
from xiscan.io.options import SAMPLES, InputOptions
from xiscan.keywords import (
    ConvertKeywords,
    MarkerKeywords,
    ScanKeywords,
    ScreenKeywords,
    Unpack,
    pick,
    public,
)
from xiscan.results.scanpy_export import to_scanpy
from xiscan.settings import (
    ClusterResources,
    MarkerSettings,
    Resources,
    ScreenSettings,
    Settings,
    flags_of,
)
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["convert", "markers", "merge", "scan", "screen", "to_scanpy"]


@public(Settings, StudyOptions, ClusterResources)
def scan(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    **options: Unpack[ScanKeywords],
) -> pd.DataFrame:
    """Rank every gene by its association with a categorical label.

    Parameters
    ----------
    matrix
        Samples × genes: an array, DataFrame, SciPy sparse matrix, Arrow table or AnnData; or
        the path of a matrix file. It is never modified. A bare array's genes are "0", "1", ….
    labels
        A sequence (by position), a Series or DataFrame (by index), the path of a table of
        samples, or the name of a column of `matrix`.
    label
        The column, or columns, to scan by.

    Returns
    -------
    One row for each label and gene, best first, with the run record in `.attrs["run"]`.
    Bad input raises XiscanError; what is doubtful gives a XiscanWarning.

    Examples
    --------
    >>> matrix = pandas.DataFrame({"GAPDH": [5, 7, 6, 5, 7, 6], "ESR1": [0, 1, 2, 7, 8, 9]})
    >>> xiscan.scan(matrix, list("aaabbb"), ci=None)["gene"].tolist()
    ['ESR1', 'GAPDH']
    """
    return _make_table(Settings, (matrix, labels, label), options)


@public(MarkerSettings, StudyOptions, ClusterResources)
def markers(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    **options: Unpack[MarkerKeywords],
) -> pd.DataFrame:
    """Find the genes that mark each class, and in which direction.

    Parameters
    ----------
    matrix, labels, label
        As for `xiscan.scan`.

    Returns
    -------
    One row for each label, class and gene, best first, with the run record in `.attrs["run"]`.

    Examples
    --------
    >>> matrix = pandas.DataFrame({"CD3E": [*range(10, 20), *[0] * 10], "CD19": range(20)})
    >>> found = xiscan.markers(matrix, ["T"] * 10 + ["B"] * 10, only="up", top=1)
    >>> dict(zip(found["class"], found["gene"]))
    {'B': 'CD19', 'T': 'CD3E'}
    """
    return _make_table(MarkerSettings, (matrix, labels, label), options)


@public(
    ScreenSettings,
    StudyOptions,
    ClusterResources,
    without=ScreenSettings.not_offered,
    defaults=ScreenSettings.study_defaults,
)
def screen(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    **options: Unpack[ScreenKeywords],
) -> pd.DataFrame:
    """Test every gene against every label, and return the pairs that pass one correction.

    Parameters
    ----------
    matrix
        As for `xiscan.scan`.
    labels
        A DataFrame or a file: a table of samples, a matrix with a label in each row, or a MAF.
    label
        Names, or patterns such as ``"del*"``. By default, every usable label.

    Returns
    -------
    One row for each pair whose q_value is at most `max_q`, best first, with the run record in
    `.attrs["run"]`.

    Examples
    --------
    >>> matrix = pandas.DataFrame({"MDM2": range(40), "ACTB": [3, 1, 2, 4] * 10})
    >>> labels = pandas.DataFrame({"TP53": [1] * 10 + [0] * 30, "KRAS": [0, 0, 0, 0, 1] * 8})
    >>> xiscan.screen(matrix, labels)[["label", "gene", "highest_class"]].values.tolist()
    [['TP53', 'MDM2', '0']]
    """
    return _make_table(ScreenSettings, (matrix, labels, label), options)


@public()
def merge(
    work_dir: StrPath,
    *,
    adjust: str | None = None,
    sort_by: str | None = None,
    top: int | None = None,
    max_q: float | None = None,
) -> pd.DataFrame:
    """Return the table of the finished scan, or shards, in a work directory.

    Parameters
    ----------
    work_dir
        The folder that the run was given. If any gene is missing, XiscanError lists the shards.
    adjust, sort_by, top, max_q
        As for `xiscan.scan`. Each one that is given replaces the run's own.

    Returns
    -------
    The table, as `xiscan.scan` or `xiscan.markers` returns it.

    Examples
    --------
    >>> matrix = pandas.DataFrame({"GAPDH": [5, 7, 6, 5, 7, 6], "ESR1": [0, 1, 2, 7, 8, 9]})
    >>> table = xiscan.scan(matrix, list("aaabbb"), ci=None, work_dir="work")
    >>> xiscan.merge("work", top=1)["gene"].tolist()
    ['ESR1']
    """
    from xiscan.engine.merge import merge_work_dir

    ranking = {"adjust": adjust, "sort_by": sort_by, "top": top, "max_q": max_q}
    return merge_work_dir(Path(work_dir).expanduser(), **ranking).frame()


@public(InputOptions, Resources)
def convert(matrix: Any, output: StrPath, **options: Unpack[ConvertKeywords]) -> None:
    """Write a matrix as the Parquet file that scans fastest.

    Parameters
    ----------
    matrix
        Anything that `xiscan.scan` takes as a matrix.
    output
        The path to write, ending in .parquet.

    Returns
    -------
    None

    Examples
    --------
    >>> matrix = pandas.DataFrame({"GAPDH": [5, 7, 6, 5, 7, 6], "ESR1": [0, 1, 2, 7, 8, 9]})
    >>> xiscan.convert(matrix, "matrix.parquet")
    >>> xiscan.scan("matrix.parquet", list("aaabbb"), ci=None)["gene"].tolist()
    ['ESR1', 'GAPDH']
    """
    from xiscan.engine.convert import convert_matrix

    reading, how = pick(InputOptions, options), Execution.in_library(options)
    for name, flag in flags_of(InputOptions).items():
        if flag.heading == SAMPLES and getattr(reading, name) != getattr(InputOptions, name):
            warn(f"convert writes every sample, so `{name}` has no effect. Give it to the scan.")
    convert_matrix(matrix, Path(output).expanduser(), reading, how)


def _make_table(
    kind: type[Settings], sources: tuple[Any, Any, Any], given: Mapping[str, Any]
) -> pd.DataFrame:
    """`sources` are the matrix, the labels and the label."""
    from xiscan.engine.scan import open_scan

    settings, options = pick(kind, given), pick(StudyOptions, {**kind.study_defaults, **given})
    with open_scan(*sources, options, settings, Execution.in_library(given)) as run:
        return run.run().frame()
