"""Go back to the matrix for the genes to draw, and make sure that it is still the one scanned."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xiscan._version import __version__
from xiscan.design import Design
from xiscan.engine import fingerprint
from xiscan.engine.memory import Budget
from xiscan.engine.record import is_path
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix
from xiscan.io.workspace import Workspace
from xiscan.report.run import LabelKey, Run, title_of
from xiscan.results.one_gene import (
    GeneScorer,
    ScoredGene,
    describe_classes,
    highest_classes,
    name_of,
    read_row,
)
from xiscan.study.opening import open_study
from xiscan.study.prepared import Study

_MOST_VALUES_SCORED_AGAIN = 100_000_000  # a few seconds
_VALUES_AT_ONCE = 2_000_000


class Unavailable(Exception):
    """The page can be written, but not what needs the matrix. The message says why."""


@dataclass(frozen=True)
class Inputs:
    """What the caller gave in place of the recorded inputs."""

    matrix: Any = None
    labels: Any = None
    memory: int | str | None = None
    study: Study | None = None  # still open; the caller closes it


class Source:
    """A run's matrix and labels, opened when first needed. Its methods may raise Unavailable."""

    def __init__(self, run: Run, inputs: Inputs) -> None:
        self._run, self._inputs = run, inputs
        self._study = inputs.study
        self._failure: Unavailable | None = None
        self.warnings: list[str] = []

    @property
    def study(self) -> Study:
        if self._failure:
            raise self._failure
        if self._study is None:
            inputs = self._inputs
            try:
                opened = _reopen(self._run, inputs.matrix, inputs.labels, inputs.memory)
            except Unavailable as failure:
                self._failure = failure
                raise
            self._study, self.warnings = opened
        return self._study

    def close(self) -> None:
        if self._study is not None and self._inputs.study is None:
            self._study.close()

    def scored_genes(self, key: LabelKey, rows: pd.DataFrame) -> dict[int, ScoredGene]:
        """Return the gene behind each row of a scan, by the row's index.

        It must score as the table says, which also tells genes with one id apart.
        """
        run, (matrix, design) = self._run, self._alone(key)
        scorer = GeneScorer(design, design.labels[0], run.settings, also=("direction",))
        unused, genes = _prepare(matrix, rows["gene"]), {}
        for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
            for index in unused[row["gene"]]:
                gene = scorer.score(read_row(matrix, index), row["gene"], name_of(matrix, index))
                if scorer.lacks_p_value:
                    from_table = {name: row[name] for name in ("p_value", "neg_log10_p")}
                    gene = replace(gene, scores=gene.scores | from_table)
                if _same_scores(gene, row, run):
                    genes[number] = replace(gene, value_name=run.input_options.value_name)
                    unused[row["gene"]].remove(index)
                    break
            else:
                made = "" if run.version == __version__ else f", which xiscan {run.version} made"
                raise Unavailable(
                    f"gene {row['gene']!r} does not score in {matrix.name} as in the table{made}. "
                    "Scan again"
                )
        return genes

    def highest_classes(self, key: LabelKey, rows: pd.DataFrame) -> dict[int, str]:
        """Return where each tested gene is highest, by the row's index, unless that takes long."""
        self._alone(key)  # to check its classes
        matrix = self.study.matrix
        (comparison,) = (x for x in self.study.comparisons if (x.subset, x.label.name) == key)
        n_genes = len(matrix.gene_ids)
        if matrix.stored_in(0, n_genes) * len(self._run.labels) > _MOST_VALUES_SCORED_AGAIN:
            return {}
        matrix.prepare(0, n_genes)
        step = max(int(_VALUES_AT_ONCE / max(matrix.stored_per_gene, 1)), 1)
        found = highest_classes(matrix, comparison, self._run.settings, step)
        pairs = (
            rows[["gene", "xi"]]
            .reset_index(names="row")
            .merge(found.dropna(subset="highest_class"), on="gene")
        )
        pairs = pairs[np.isclose(pairs["xi_x"], pairs["xi_y"], 1e-6, 1e-9, equal_nan=True)]
        # Two genes with one id and one ξ′ cannot be told apart.
        pairs = pairs.drop_duplicates(["row", "highest_class"]).drop_duplicates("row", keep=False)
        return dict(zip(pairs["row"], pairs["highest_class"], strict=True))

    def marker_values(
        self, key: LabelKey, reference: str | None, markers: pd.DataFrame, numbers: Iterable[str]
    ) -> tuple[Design, np.ndarray, dict[str, np.ndarray]]:
        """Return the design, these markers' values by sample, and their `numbers` by class.

        Each must have the table's numbers in its own class, which also tells genes with one id
        apart.
        """
        matrix, design = self._alone(key)
        places = [place for found in _prepare(matrix, markers["gene"]).values() for place in found]
        ids = [matrix.gene_ids[place] for place in places]
        values = np.array([read_row(matrix, place) for place in places])
        scores = describe_classes(values, ids, design, reference, self._run.settings)
        scores = {name: scores[name] for name in numbers}

        def row_of(marker: dict[Any, Any]) -> int:
            j = design.labels[0].classes.index(marker["class"])
            for row, gene in enumerate(ids):
                if gene == marker["gene"] and all(
                    pd.isna(marker[name]) or _is_close(by_class[row, j], marker[name])
                    for name, by_class in scores.items()
                ):
                    return row
            raise Unavailable(f"gene {marker['gene']!r} is not in {matrix.name} as in the table")

        rows = [row_of(marker) for marker in markers.to_dict("records")]
        return design, values[rows], {name: by_class[rows] for name, by_class in scores.items()}

    def _alone(self, key: LabelKey) -> tuple[Matrix, Design]:
        """Return one label's values as they were scanned, and its design."""
        study, (subset, name) = self.study, key
        try:
            matrix, design = study.alone(name, subset)
        except XiscanError:
            raise Unavailable(f"the labels no longer give {title_of(key)!r}") from None
        (label,) = design.labels
        sizes = dict(zip(label.classes, label.class_sizes.tolist(), strict=True))
        if sizes != self._run.by_key[key]["class_sizes"]:
            raise Unavailable("the labels no longer give the classes that were scanned")
        return matrix, design


def _prepare(matrix: Matrix, genes: Iterable[str]) -> dict[str, list[int]]:
    """Make these genes ready to read, and return the places of each id."""
    places: dict[str, list[int]] = {gene: [] for gene in genes}
    for index, gene_id in enumerate(matrix.gene_ids):
        if gene_id in places:
            places[gene_id].append(index)
    if absent := [gene for gene, found in places.items() if not found]:
        raise Unavailable(f"{matrix.name} has no gene {absent[0]!r}")
    wanted = [index for found in places.values() for index in found]
    matrix.prepare(min(wanted), max(wanted) + 1)  # one pass, where a format needs any
    return places


def _reopen(run: Run, matrix: Any, labels: Any, memory: Any) -> tuple[Study, list[str]]:
    """Open the run's study, from the inputs given or else the recorded ones; and any warnings."""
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
            raise Unavailable(
                f"{source} has changed since the scan. Scan again, or name the original with "
                f"--{kind}"
            )
        cautions.append(
            f"{source} is not the very file that was scanned. The top genes score the same in "
            "it, so they are drawn from it."
        )

    workspace = Workspace(memory=Budget(memory, whole_process=False).for_reader)
    try:
        if is_path(labels) and Path(labels).is_file():
            compare("labels", labels, [Path(labels)], record.get("labels_fingerprint"))
        columns = record.get("label_columns") or None
        if labels is None and columns is None:  # Python may have named the column as `labels`
            columns = list(dict.fromkeys(label["name"] for label in run.labels))
        study = open_study(
            matrix, labels, columns, run.input_options, run.settings.seed, workspace, run.settings
        )
    except (XiscanError, OSError) as error:
        if any(given.values()):
            raise
        raise Unavailable(
            f"the matrix and labels cannot be read as they were scanned. {error}"
        ) from error
    try:
        compare("matrix", matrix, study.matrix.files, record["matrix"]["fingerprint"])
    except BaseException:
        study.close()
        raise
    return study, cautions


def _recorded(path: str | None, kind: str) -> Path:
    if path is None:
        raise Unavailable(f"the scan did not read its {kind} from a file. Give it with --{kind}")
    if not os.access(path, os.R_OK):
        raise Unavailable(f"{path} is gone or unreadable. If it has moved, name it with --{kind}")
    return Path(path)


def _same_scores(gene: ScoredGene, row: dict[Any, Any], run: Run) -> bool:
    """Approximate p-values may become more accurate from one version to the next."""
    names = ["n", "xi", "neg_log10_p"] if run.version == __version__ else ["n", "xi"]
    return all(_is_close(gene.with_nan[name], row[name]) for name in names)


def _is_close(found: float, in_table: float) -> bool:
    return bool(np.isclose(found, in_table, rtol=1e-6, atol=1e-9, equal_nan=True))
