"""Go back to the matrix for the top genes, and make sure that it is still the one scanned."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from xiscan._version import __version__
from xiscan.engine import fingerprint
from xiscan.engine.memory import Budget
from xiscan.engine.record import is_path
from xiscan.errors import XiscanError
from xiscan.io.dataset import Dataset
from xiscan.io.workspace import Workspace
from xiscan.report.run import Run
from xiscan.results.one_gene import GeneScorer, ScoredGene, name_of, read_row
from xiscan.study.opening import open_study
from xiscan.study.prepared import Study


class NoPanels(Exception):
    """The report can be written, but not its gene panels. The message says why."""


def reopen(run: Run, matrix: Any, labels: Any, memory: Any) -> tuple[Study, list[str]]:
    """The scan's dataset, from the inputs given or else the recorded ones; and any warnings."""
    record = run.record
    given = {"matrix": matrix is not None, "labels": labels is not None}
    if matrix is None:
        matrix = _recorded(record["matrix"]["path"], "matrix")
    if labels is None and record["labels_file"]:
        labels = _recorded(record["labels_file"], "labels")

    cautions: list[str] = []

    def compare(kind: str, source: Any, files: list[Path], expected: str | None) -> None:
        if expected is None or not is_path(source) or fingerprint.of_files(files) == expected:
            return
        if not given[kind]:
            raise NoPanels(
                f"{source} has changed since the scan. Scan again, or name the original with "
                f"--{kind}"
            )
        cautions.append(
            f"{source} is not the very file that was scanned. The top genes score the same in "
            "it, so their panels are drawn from it."
        )

    workspace = Workspace(memory=Budget(memory, whole_process=False).for_reader)
    try:
        if is_path(labels) and Path(labels).is_file():
            compare("labels", labels, [Path(labels)], record.get("labels_fingerprint"))
        columns = record.get("label_columns") or None
        if labels is None and columns is None:  # Python may have named the column as `labels`
            columns = [label["name"] for label in run.labels]
        dataset = open_study(
            matrix, labels, columns, run.input_options, run.settings.seed, workspace
        )
    except (XiscanError, OSError) as error:
        if any(given.values()):
            raise
        raise NoPanels(
            f"the matrix and labels cannot be read as they were scanned. {error}"
        ) from error
    try:
        compare("matrix", matrix, dataset.matrix.files, record["matrix"]["fingerprint"])
    except BaseException:
        dataset.matrix.close()
        raise
    return dataset, cautions


def rescore(dataset: Study | Dataset, run: Run, top: pd.DataFrame) -> dict[int, ScoredGene]:
    """The gene behind each row. It must score as the table says, which also tells twins apart."""
    matrix, design = dataset.matrix, dataset.design
    labels = {label.name: label for label in design.labels}
    if list(labels) != [label["name"] for label in run.labels] or any(
        dict(zip(label.classes, label.class_sizes.tolist(), strict=True)) != scanned["class_sizes"]
        for label, scanned in zip(design.labels, run.labels, strict=True)
    ):
        raise NoPanels("the labels no longer give the classes that were scanned")

    positions: dict[str, list[int]] = {gene: [] for gene in top["gene"]}
    for index, gene_id in enumerate(matrix.gene_ids):
        if gene_id in positions:
            positions[gene_id].append(index)
    if absent := [gene for gene, found in positions.items() if not found]:
        raise NoPanels(f"{matrix.name} has no gene {absent[0]!r}")
    wanted = [index for found in positions.values() for index in found]
    matrix.prepare(min(wanted), max(wanted) + 1)  # one pass, where a format needs any

    genes = {}
    for name, rows in top.groupby("label", sort=False):
        scorer = GeneScorer(design, labels[str(name)], run.settings, also=("direction",))
        unused = {gene: list(found) for gene, found in positions.items()}
        for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
            for index in unused[row["gene"]]:
                gene = scorer.score(read_row(matrix, index), row["gene"], name_of(matrix, index))
                if _same_scores(gene, row, run):
                    genes[number] = replace(gene, value_name=run.input_options.value_name)
                    unused[row["gene"]].remove(index)
                    break
            else:
                made = "" if run.version == __version__ else f", which xiscan {run.version} made"
                raise NoPanels(
                    f"gene {row['gene']!r} does not score in {matrix.name} as in the table{made}. "
                    "Scan again"
                )
    return genes


def _recorded(path: str | None, kind: str) -> Path:
    if path is None:
        raise NoPanels(f"the scan did not read its {kind} from a file. Give it with --{kind}")
    if not os.access(path, os.R_OK):
        raise NoPanels(f"{path} is gone or unreadable. If it has moved, name it with --{kind}")
    return Path(path)


def _same_scores(gene: ScoredGene, row: dict[Any, Any], run: Run) -> bool:
    """Approximate p-values may become more accurate from one version to the next."""
    names = ["n", "xi", "neg_log10_p"] if run.version == __version__ else ["n", "xi"]
    return all(
        gene.scores[name] is not None
        and math.isclose(gene.scores[name], row[name], rel_tol=1e-6, abs_tol=1e-9)
        for name in names
    )
