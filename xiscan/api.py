"""`scan`, `markers`, `merge` and `convert`: the commands of the same names, for Python."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from xiscan.engine.execution import Execution
from xiscan.engine.memory import Budget
from xiscan.engine.progress import Progress
from xiscan.engine.resources import thread_count
from xiscan.errors import did_you_mean
from xiscan.io.atomic import StrPath
from xiscan.io.options import InputOptions
from xiscan.keywords import MatrixKeywords, StudyKeywords, Unpack
from xiscan.results.scanpy_export import to_scanpy
from xiscan.settings import MarkerSettings, Settings, flags_of
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["convert", "markers", "merge", "scan", "to_scanpy"]

Options = TypeVar("Options", bound=InputOptions)


def scan(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    test: str = "auto",
    ties: str = "average",
    seed: int = 0,
    permutations: int = 999,
    ci: str | None = "knn",
    level: float = 0.95,
    knn: int | None = None,
    also: str | Sequence[str] = (),
    adjust: str = "bh",
    sort_by: str = "p",
    top: int | None = None,
    max_q: float | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    scratch: StrPath | None = None,
    work_dir: StrPath | None = None,
    client: Any = None,
    progress: bool = False,
    **input_options: Unpack[StudyKeywords],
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
    test, ties, seed, permutations
        What fills `p_value`: "auto", "multiscale", "shift", "wald" or "permutation"; and whether
        tied values are taken in "average" or in seeded "random" order.
    ci, level, knn
        The interval: "knn", "subsample" or None; its level; and its number of neighbours.
    also
        Extra columns: "contributions", "weighted", "eta2", "kruskal", "chatterjee", "dcor",
        "direction", "position".
    adjust
        What fills `q_value`: "bh", "by", "holm" or "bonferroni", over each label's tested genes.
    sort_by, top, max_q
        Order by "p" or "xi", and cut each label's rows after adjusting.
    threads
        By default, the CPUs that this process was given.
    memory
        What the scan may add to this process, in bytes or as text such as "2G".
    scratch
        Where a matrix that does not fit is staged; by default `work_dir`, or a temporary folder.
    work_dir
        Keeps the finished parts, so that the same call continues an interrupted scan.
    client
        A dask.distributed Client, a scheduler's address or a scheduler file.
    progress
        Show progress on standard error. Otherwise nothing is printed.
    **input_options
        The command's options for reading the input and choosing samples, such as `strata`,
        `keep`, `drop_class`, `min_class_size`, `combine`, `match`, `genes_in` and `layer`.

    Returns
    -------
    One row for each label and gene, best first, with the run record in `.attrs["run"]`.
    Bad input raises XiscanError; what is doubtful gives a XiscanWarning.
    """
    return _make_table(scan, Settings, locals())


def markers(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    reference: str | int | None = None,
    only: str | None = None,
    value_scale: str = "auto",
    test: str = "multiscale",
    ties: str = "average",
    seed: int = 0,
    permutations: int = 999,
    also: str | Sequence[str] = (),
    adjust: str = "bh",
    sort_by: str = "p",
    top: int | None = None,
    max_q: float | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    scratch: StrPath | None = None,
    work_dir: StrPath | None = None,
    client: Any = None,
    progress: bool = False,
    **input_options: Unpack[StudyKeywords],
) -> pd.DataFrame:
    """Find the genes that mark each class, and in which direction.

    Parameters
    ----------
    reference
        The class that each other one is compared with. By default, each meets all the rest.
    only
        "up" or "down": keep and rank only the genes with that `pattern`.
    value_scale
        What the values are, for `log2_fold_change`: "linear", "log1p" (as in scanpy), "log2",
        "log10" or "none". "auto" judges by their range; see `.attrs["run"]["value_scale"]`.
    also
        Extra columns: "position".
    adjust, sort_by, top, max_q
        As in `scan`, but within each class. `top` also bounds the memory of many classes.

    The other parameters are those of `scan`.

    Returns
    -------
    One row for each label, class and gene, best first, with the run record in `.attrs["run"]`.
    """
    return _make_table(markers, MarkerSettings, locals())


def merge(
    work_dir: StrPath,
    *,
    adjust: str | None = None,
    sort_by: str | None = None,
    top: int | None = None,
    max_q: float | None = None,
) -> pd.DataFrame:
    """The table of the finished scan, or shards, in a work directory, as its function returns it.

    The keywords replace those of the scan. If any gene is missing, XiscanError lists the shards.
    """
    from xiscan.engine.merge import merge_work_dir

    ranking = {"adjust": adjust, "sort_by": sort_by, "top": top, "max_q": max_q}
    return merge_work_dir(Path(work_dir).expanduser(), **ranking).frame()


def convert(
    matrix: Any,
    output: StrPath,
    *,
    threads: int | None = None,
    memory: int | str | None = None,
    scratch: StrPath | None = None,
    progress: bool = False,
    **input_options: Unpack[MatrixKeywords],
) -> None:
    """Write anything that `scan` takes as a matrix to the Parquet file that scans fastest."""
    from xiscan.engine.convert import convert_matrix

    options = checked_options(convert, InputOptions, input_options)
    how = library_execution(threads, memory, scratch, progress)
    convert_matrix(matrix, Path(output).expanduser(), options, how)


def _make_table(function: Callable[..., Any], kind: type[Settings], given: dict) -> pd.DataFrame:
    """`given` are the function's arguments, by name."""
    from xiscan.engine.scan import open_scan

    settings = kind(**{name: given[name] for name in flags_of(kind)})
    options = checked_options(function, StudyOptions, given["input_options"])
    resources = (given[name] for name in ("threads", "memory", "scratch", "progress"))
    how = library_execution(*resources, work_dir=_path(given["work_dir"]), client=given["client"])
    with open_scan(given["matrix"], given["labels"], given["label"], options, settings, how) as run:
        return run.run().frame()


def checked_options(
    function: Callable[..., Any], kind: type[Options], given: Mapping[str, Any]
) -> Options:
    """The options in a function's ** keywords; a TypeError for one that it does not take."""
    known = [field.name for field in fields(kind)]
    for name in given:
        if name not in known:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}."
                + did_you_mean(name, [*known, *(function.__kwdefaults__ or ())])
            )
    return kind(**given)


def library_execution(
    threads: int | None,
    memory: int | str | None,
    scratch: StrPath | None,
    progress: bool,
    **where: Any,
) -> Execution:
    return Execution(
        threads=thread_count(threads),
        budget=Budget(memory, whole_process=False),
        progress=Progress(sys.stderr if progress else None),
        scratch=_path(scratch),
        **where,
    )


def _path(path: StrPath | None) -> Path | None:
    return None if path is None else Path(path).expanduser()
