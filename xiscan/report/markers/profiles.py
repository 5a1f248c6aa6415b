"""Each class's top markers, with their numbers in every class."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from xiscan.report.markers.findings import ClassMarkers, LabelMarkers
from xiscan.report.source import NoPanels
from xiscan.results.one_gene import read_row
from xiscan.scoring.marker_scorer import MarkerScorer
from xiscan.settings import MarkerSettings

if TYPE_CHECKING:
    from xiscan.io.dataset import Dataset
    from xiscan.report.run import Run
    from xiscan.study.prepared import Study

_MOST_GENES = 60  # across the page
_NUMBERS = ("auc", "mean_in", "detected_in")


class Profiles:
    """`numbers` are arrays of classes × genes, with NaN for what is unknown."""

    def __init__(self, label: LabelMarkers, top_genes: int) -> None:
        self._label, self.classes = label.name, [each.name for each in label.drawn]
        n_marked = sum(len(each.hits) > 0 for each in label.drawn)
        self.per_class = min(top_genes, max(_MOST_GENES // max(n_marked, 1), 1))
        chosen = [_first_markers(each, self.per_class) for each in label.drawn]
        self.genes = pd.concat(chosen, ignore_index=True)
        self.numbers = {x: np.full((len(chosen), len(self.genes)), np.nan) for x in _NUMBERS}
        self.is_complete = True
        for place, each in enumerate(label.drawn):
            # Rows of two genes with one id cannot be paired across classes.
            rows = each.rows[each.rows["gene"].isin(self.genes["gene"])]
            rows = rows.drop_duplicates("gene", keep=False).set_index("gene")
            rows = rows.reindex(self.genes["gene"])
            is_own = (self.genes["class"] == each.name).to_numpy()
            self.is_complete &= bool((rows["status"].notna().to_numpy() | is_own).all())
            for name, values in self.numbers.items():
                values[place] = np.where(is_own, self.genes[name], rows[name].to_numpy(float))

    def complete_from(self, dataset: Study | Dataset, run: Run) -> None:
        """Each gene must score there as the table says, which also tells twins apart."""
        matrix, design = dataset.matrix, dataset.design
        label = next((each for each in design.labels if each.name == self._label), None)
        recorded = next(each for each in run.labels if each["name"] == self._label)["class_sizes"]
        if label is None or dict(zip(label.classes, label.class_sizes, strict=True)) != recorded:
            raise NoPanels("the labels no longer give the classes that were compared")
        wanted = set(self.genes["gene"])
        positions = [place for place, gene in enumerate(matrix.gene_ids) if gene in wanted]
        ids = [matrix.gene_ids[place] for place in positions]
        if absent := sorted(wanted - set(ids)):
            raise NoPanels(f"{matrix.name} has no gene {absent[0]!r}")
        matrix.prepare(positions[0], positions[-1] + 1)
        # No p-value is drawn, so the test need not be the table's.
        settings = cast(MarkerSettings, replace(run.settings, test="shift"))
        scorer = MarkerScorer(replace(design, labels=(label,)), settings)
        (scores,) = scorer.score(np.array([read_row(matrix, place) for place in positions]), ids)

        def row_of(marker: dict[Any, Any]) -> int:
            j = label.classes.index(marker["class"])
            for row, gene in enumerate(ids):
                if gene == marker["gene"] and all(
                    math.isclose(scores[name][row, j], marker[name], rel_tol=1e-6, abs_tol=1e-9)
                    for name in _NUMBERS
                ):
                    return row
            raise NoPanels(f"gene {marker['gene']!r} is not in {matrix.name} as in the table")

        cells = np.ix_(
            [row_of(marker) for marker in self.genes.to_dict("records")],
            [label.classes.index(name) for name in self.classes],
        )
        self.numbers = {name: scores[name][cells].T for name in _NUMBERS}
        self.is_complete = True


def _first_markers(markers: ClassMarkers, count: int) -> pd.DataFrame:
    """Those that are up, which readers look for; then the others, if those are too few."""
    hits = markers.hits
    return hits.iloc[np.argsort((hits["pattern"] != "up").to_numpy(), kind="stable")[:count]]
