"""`scan`, `merge` and `convert`: the commands of the same names, for Python."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.engine.execution import Execution
from xiscan.engine.memory import Budget
from xiscan.engine.progress import Progress
from xiscan.engine.resources import thread_count
from xiscan.errors import did_you_mean
from xiscan.io.atomic import StrPath
from xiscan.io.options import InputOptions
from xiscan.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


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
    **input_options: Any,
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
        What fills `p_value`: "auto", "wald", "permutation" or "multiscale"; and whether tied
        values are taken in "average" or in seeded "random" order.
    ci, level, knn
        The interval: "knn", "subsample" or None; its level; and its number of neighbours.
    also
        Extra columns: "contributions", "weighted", "eta2", "kruskal", "chatterjee", "dcor".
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
    from xiscan.engine.scan import open_scan

    given = locals()
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    options = _input_options("scan", input_options)
    how = _execution(threads, memory, scratch, progress, work_dir=_path(work_dir), client=client)
    with open_scan(matrix, labels, label, options, settings, how) as opened:
        return opened.run().frame()


def merge(
    work_dir: StrPath,
    *,
    adjust: str | None = None,
    sort_by: str | None = None,
    top: int | None = None,
    max_q: float | None = None,
) -> pd.DataFrame:
    """The table of the finished scan, or shards, in a work directory, as `scan` returns it.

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
    **input_options: Any,
) -> None:
    """Write anything that `scan` takes as a matrix to the Parquet file that scans fastest."""
    from xiscan.engine.convert import convert_matrix

    options = _input_options("convert", input_options)
    how = _execution(threads, memory, scratch, progress)
    convert_matrix(matrix, Path(output).expanduser(), options, how)


def _input_options(function: str, given: dict[str, Any]) -> InputOptions:
    known = [field.name for field in fields(InputOptions)]
    for name in given:
        if name not in known:
            others = globals()[function].__kwdefaults__
            raise TypeError(
                f"{function}() got an unexpected keyword argument {name!r}."
                + did_you_mean(name, [*known, *others])
            )
    return InputOptions(**given)


def _execution(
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
