"""`panel` and `xi_joint`: several genes together, for Python."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.engine.execution import Execution
from xiscan.engine.panel_ranks import threaded_map
from xiscan.engine.panel_run import open_panel
from xiscan.engine.resources import thread_count
from xiscan.errors import OptionError, XiscanError
from xiscan.estimators import read_gene
from xiscan.io.atomic import StrPath
from xiscan.io.labels.classes import check_categorical
from xiscan.io.options import as_names
from xiscan.keywords import ResourceKeywords, StudyKeywords, Unpack, pick, public
from xiscan.results.panel import CONDITIONAL_TABLE_NAME
from xiscan.results.rows import to_frame
from xiscan.scoring.panel import joint
from xiscan.scoring.panel.joint import PanelSamples, centred_ranks
from xiscan.scoring.panel.settings import AUTOMATIC, PanelSettings
from xiscan.settings import Resources, whole_number
from xiscan.study.genes import find_gene
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study

if TYPE_CHECKING:
    import pandas as pd


class PanelKeywords(StudyKeywords, ResourceKeywords, total=False):
    size: int
    start: str | int | Sequence[str | int]
    balance: bool
    shortlist: int
    neighbours: int
    max_samples: int
    folds: int
    donor: str | None
    seed: int


@public(PanelSettings, StudyOptions, Resources, without=["by"])
def panel(
    matrix: Any,
    labels: Any = None,
    *,
    label: str | Sequence[str] | None = None,
    conditional: bool = False,
    report: StrPath | None = None,
    **options: Unpack[PanelKeywords],
) -> pd.DataFrame:
    """Choose the few genes that together tell the classes apart.

    Parameters
    ----------
    matrix, labels, label
        As for `xiscan.scan`, with one label.
    conditional
        Choose no panel, but return every gene's ξ′ given the `start` genes.
    report
        Also write the panel's HTML page to this path.

    Returns
    -------
    One row for each step. `.attrs["run"]["panel"]["held_out"]` has the `suggested_size`, which is
    None, with a XiscanWarning, if no panel beats chance.

    Examples
    --------
    >>> genes = {"CD3E": [9, 9, 0, 0], "CD2": [9, 9, 0, 0], "CD4": [9, 0, 9, 0]}
    >>> matrix = pandas.DataFrame(genes).loc[[0, 1, 2, 3] * 10].reset_index(drop=True)
    >>> xiscan.panel(matrix, list("abcd") * 10, size=2, start="CD3E")["gene"].tolist()
    ['CD3E', 'CD4']
    """
    names = as_names(options.get("start"))
    chosen_by: dict[str, Any] = {**options, "start": names}
    if conditional:
        if report is not None:
            raise OptionError(
                "With conditional=True no panel is chosen, so there is none to report."
            )
        size = whole_number("size", options.get("size", PanelSettings.size), 1)
        chosen_by["size"] = max(size, len(names))
    settings, how = pick(PanelSettings, chosen_by), Execution.in_library(options)
    with open_panel((matrix, labels, label), pick(StudyOptions, options), settings, how) as run:
        if report is not None:
            from xiscan.report import check_report_path

            check_report_path(report := Path(report).expanduser(), run.study.files)
        ranked = run.rank(find_start(run.study, names))
        if conditional:
            frame = to_frame(ranked.conditional())
            frame.attrs["run"] = ranked.record | {"table": CONDITIONAL_TABLE_NAME}
            return frame
        chosen = ranked.panel()
    if report is not None:
        from xiscan.report import write_panel_report

        write_panel_report(chosen, report)
    frame = to_frame(chosen.table)
    frame.attrs["run"] = chosen.record
    return frame


def find_start(study: Study, names: Sequence[str]) -> list[int]:
    """The places of the starting genes, each named by its id or its symbol."""
    matrix, whole = study.matrix, study.as_read.matrix
    kept = {*matrix.gene_ids, *(matrix.gene_names or ())}
    places: list[int] = []
    for name in names:
        if name not in kept and name in {*whole.gene_ids, *(whole.gene_names or ())}:
            raise XiscanError(
                f"The starting gene {name!r} is left out by --genes or --drop-gene. Keep it in."
            )
        if (copies := list(matrix.gene_ids).count(name)) > 1:
            raise XiscanError(
                f"{matrix.name} has {copies} genes with the id {name!r}, so --start cannot tell "
                "which is meant. Choose a column of distinct ids with --gene-column."
            )
        place = find_gene(name, matrix.gene_ids, matrix.gene_names, None, matrix.name)
        if place in places:
            raise OptionError(f"--start names the gene {name!r} twice. Give it once.")
        places.append(place)
    return places


@public(PanelSettings)
def xi_joint(
    X: Any,
    y: Any,
    given: Any = None,
    *,
    neighbours: int = AUTOMATIC,
    balance: bool = False,
    categorical: bool = False,
    threads: int | None = None,
) -> float:
    """ξ′ of the genes in `X` together, for the classes `y`.

    Samples with a missing value or class are dropped. pandas objects are paired by index, anything
    else by position.

    Parameters
    ----------
    X
        Samples × genes, or one gene.
    y
        Each sample's class.
    given
        Further genes, in the same form as `X`.
    categorical
        Take `y` for classes even if it looks like a measurement.
    threads
        CPUs to use; by default, those that this process was given.

    Returns
    -------
    ξ′. With `given`, the share of what those genes leave unexplained that `X` explains; NaN if they
    leave nothing.

    Examples
    --------
    >>> both = numpy.array([[0, 0], [0, 1], [1, 0], [1, 1]] * 5)
    >>> xiscan.xi_joint(both, both[:, 0] != both[:, 1])
    1.0
    """
    settings = PanelSettings(neighbours=neighbours, balance=balance)
    in_threads = threaded_map(thread_count(threads))
    genes, label = _read_genes(X, y, "X")
    others = [] if given is None else _read_genes(_like(given, X, len(label.codes)), y, "given")[0]
    if not categorical:
        check_categorical(label, "xi_joint")
    used = np.all([label.codes != UNUSED, *(gene == gene for gene in [*genes, *others])], axis=0)
    present, classes = np.unique(label.codes[used], return_inverse=True)
    if len(present) < 2 or len(classes) < 3:
        raise XiscanError(
            "xi_joint needs at least 3 samples, of two or more classes, with a class and a value "
            f"of every gene. There are {len(classes)}, of {len(present)}."
        )
    places = np.arange(len(classes), dtype=np.int32)
    samples = PanelSamples(places, classes.astype(np.int32), places, len(present), settings.balance)

    def xi_of(values: list[np.ndarray]) -> float:
        ranks = np.vstack([centred_ranks(gene[np.newaxis, used])[0] for gene in values])
        points = joint.points_of(samples, ranks.T)
        k = settings.for_classes(np.bincount(classes).tolist()).neighbours
        shares = joint.neighbour_shares(points, points, samples.n_classes, k, in_threads)
        return joint.xi_from_shares(samples, shares)

    together = xi_of([*genes, *others])
    return float(joint.conditional(together, xi_of(others))) if others else together


def _read_genes(table: Any, y: Any, name: str) -> tuple[list[np.ndarray], Label]:
    """Each gene in its own type, so that no large integer is rounded to a float."""
    table = table.toarray() if hasattr(table, "toarray") else table
    shape = np.shape(table)
    if len(shape) not in (1, 2) or 0 in shape:
        raise XiscanError(f"{name} must be samples × genes, or one gene; it has shape {shape}.")
    if len(shape) == 1:
        columns = [table]
    elif hasattr(table, "iloc"):
        columns = [table.iloc[:, place] for place in range(shape[1])]
    else:
        columns = list(np.asanyarray(table).T)
    read = [read_gene(column, y) for column in columns]
    return [values for values, _ in read], read[0][1]


def _like(given: Any, X: Any, n_samples: int) -> Any:
    """`given`, with the samples of `X` in their order."""
    if hasattr(given, "iloc") and hasattr(X, "iloc") and not given.index.equals(X.index):
        if not (given.index.is_unique and X.index.isin(given.index).any()):
            raise XiscanError(
                "X and given have indices that cannot be paired. "
                "To pair them by position, pass given.to_numpy()."
            )
        return given.reindex(X.index)
    if np.shape(given)[:1] != (n_samples,):
        raise XiscanError(
            f"given must hold the values of further genes in the {n_samples} samples of X; "
            f"it has shape {np.shape(given)}."
        )
    return given
