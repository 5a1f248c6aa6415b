"""Explain one gene's score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from xiscan.design import UNUSED
from xiscan.engine.memory import Budget
from xiscan.errors import OptionError, warn
from xiscan.inspection import LOGARITHMS
from xiscan.inspection.result import Inspection
from xiscan.inspection.views import measures, three_views, undo_logarithm
from xiscan.io.options import as_names
from xiscan.io.workspace import Workspace
from xiscan.keywords import InspectKeywords, Unpack, pick, public
from xiscan.phrases import counted
from xiscan.results.one_gene import GeneScorer, ScoredGene, name_of, read_row
from xiscan.scoring.cautions import FEWEST_FOR_INTERVAL, narrow_interval
from xiscan.settings import Settings
from xiscan.study.genes import find_gene
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

_SETTINGS = ("test", "ties", "seed", "permutations", "ci", "level", "knn")
_CANNOT_RECOMPUTE = {
    "adaptive": "The adaptive test weights its parts by what all the other genes show, so its "
    "p-value and scale cannot be worked out for one gene: take them from the scan's table. ξ′ and "
    "the parts' own p-values are those of the scan.",
    "moderated": "The moderated test shares variances across all genes, so its p-value and effect "
    "cannot be worked out for one gene: take them from the table, which also says whether the gene "
    "was too rare to test. ξ′ is that of the scan. The values shown are not the model's "
    "logarithms, and counts are scaled only if you give --normalise.",
}
_DIRECTION = ("highest_class", "lowest_class")  # no default columns of a scan


@public(
    Settings,
    StudyOptions,
    without=["by", "also", "adjust", "sort_by", "top", "max_q", "value_scale"],
)
def inspect(
    matrix: Any,
    labels: Any = None,
    *,
    gene: str | int,
    label: str | Sequence[str] | None = None,
    occurrence: int | None = None,
    unlog: str | None = None,
    memory: int | str | None = None,
    **options: Unpack[InspectKeywords],
) -> Inspection:
    """Show why a gene scored: its classes, three views of it, and a plot on request.

    Parameters
    ----------
    matrix, labels, label
        As for `xiscan.scan`, with one label.
    gene
        An id or a symbol.
    occurrence
        Which one, from 1, if several genes share that name.
    unlog
        The logarithm that the values hold, such as "log2p1" for log2(x + 1). It is undone first.
    memory
        What reading the matrix may take.

    Returns
    -------
    Inspection
        The gene's `scores`, `classes` and `views`. Print it, or call its `plot` or `to_dict`.

    Examples
    --------
    >>> matrix = pandas.DataFrame({"ESR1": range(60)})
    >>> xiscan.inspect(matrix, ["low"] * 30 + ["high"] * 30, gene="ESR1").highest_class
    'high'
    """
    settings, input_options = pick(Settings, options), pick(StudyOptions, options)
    _check(label, occurrence, unlog, input_options)
    workspace = Workspace(memory=Budget(memory, whole_process=False).for_reader)
    seed = settings.seed
    with open_study(matrix, labels, label, input_options, seed, workspace, settings) as dataset:
        source, design = dataset.alone(dataset.comparisons[0].label.name)
        place = source.name
        if dataset.gene_positions is not None:
            place = f"What --genes and --drop-gene leave of {place}"
        index = find_gene(str(gene), source.gene_ids, source.gene_names, occurrence, place)
        dataset.depth_checks.clear()  # they would read other genes
        source.prepare(index, index + 1)
        row = read_row(source, index)
        gene_id, gene_name = str(source.gene_ids[index]), name_of(source, index)
        notes, cautions = list(dataset.notes), list(dataset.warnings)

    (classes,) = design.labels
    if unlog:
        row = undo_logarithm(row, classes.codes != UNUSED, unlog, gene_id)
    scorer = GeneScorer(design, classes, settings, also=("direction",))
    given = replace(scorer.score(row, gene_id, gene_name), value_name=input_options.value_name)
    if unlog:
        given = replace(given, value_name=LOGARITHMS[unlog][2])
    if missing := int(classes.class_sizes.sum() - given.used.sum()):
        notes.append(f"Left out {counted(missing, 'labelled sample')} with no value for this gene.")

    if scorer.lacks_p_value:
        notes.append(_CANNOT_RECOMPUTE[settings.test])

    views, about_views = three_views(given)
    measured = {name: measures(view) for name, view in views.items()}
    notes += dict.fromkeys(gap for _, gaps in measured.values() for gap in gaps)
    if given.scores["se"] is not None and given.scores["n"] < FEWEST_FOR_INTERVAL:
        cautions.append(narrow_interval(given.scores["n"]))
    cautions = list(dict.fromkeys([*cautions, *scorer.warnings, *about_views]))
    for caution in cautions:
        warn(caution)
    chosen = {name: getattr(settings, name) for name in _SETTINGS}
    return Inspection(
        gene=gene_id,
        gene_name=gene_name,
        label=classes.name,
        scores={name: x for name, x in given.scores.items() if name not in _DIRECTION},
        highest_class=given.scores["highest_class"],
        classes=_class_table(given),
        views=pd.DataFrame([row for row, _ in measured.values()], pd.Index(measured, name="view")),
        options={**chosen, "unlog": unlog, **asdict(input_options)},
        dropped={reason: list(map(str, ids)) for reason, ids in dataset.dropped.items()},
        notes=notes,
        warnings=cautions,
        _scored=views,
        test_parts={name: 10**-logarithm for name, logarithm in given.parts.items()},
        _inputs=tuple(dataset.files),
    )


def _check(label: object, occurrence: object, unlog: str | None, options: StudyOptions) -> None:
    if len(set(as_names(label))) > 1 and not options.combine:
        raise OptionError("inspect takes one label. Give one, or cross them with --combine.")
    if occurrence is not None and not (isinstance(occurrence, Integral) and int(occurrence) >= 1):
        raise OptionError(f"occurrence must be a whole number, 1 or more; got {occurrence!r}.")
    if unlog is not None and (options.scaling or options.depth == "thin"):
        raise OptionError(
            "--normalise, --pool and --depth thin take counts and give no logarithms, so leave "
            "out --unlog."
        )
    if unlog is not None and unlog not in LOGARITHMS:
        raise OptionError(f"unlog must be one of {', '.join(LOGARITHMS)}; got {unlog!r}.")


def _class_table(gene: ScoredGene) -> pd.DataFrame:
    values = pd.Series(gene.row[gene.used].astype(float))
    by_class = values.groupby(gene.label.codes[gene.used])
    every_class = np.arange(len(gene.label.classes))
    return pd.DataFrame(
        {
            "n": by_class.size().reindex(every_class, fill_value=0).to_numpy(),
            "median": by_class.median().reindex(every_class).to_numpy(),
            "contribution": gene.contributions,
        },
        pd.Index(gene.label.classes, name="class"),
    )
