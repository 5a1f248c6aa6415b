"""One gene under one label: its values, and the numbers that a scan gives it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import Scale, Status
from xiscan.design import UNUSED, Comparison, Design, Label
from xiscan.phrases import UNTESTABLE, decimals_for, fixed, gene_title, percent, probability
from xiscan.results.rows import decode
from xiscan.results.scan import ScanTable
from xiscan.scoring.scorer import Scorer, Scores
from xiscan.scoring.significance import LEARNING_TESTS
from xiscan.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from xiscan.io.matrices.base import Matrix


BELOW_INTERVAL = (
    "The true ξ′ cannot be negative, so its interval stops at 0. An estimate falls below 0, and so "
    "outside its interval, by chance: read it as no association."
)
# The keys of `ScoredGene.scores`, in order, whichever test was run.
_ALWAYS = (
    *("xi", "ci_low", "ci_high", "p_value", "neg_log10_p", "p_method", "scale", "se", "z"),
    *("p_wald", "top_class", "n", "n_classes", "tie_fraction", "status"),
)


@dataclass(frozen=True)
class ScoredGene:
    gene: str
    gene_name: str | None
    design: Design  # with the one label
    settings: Settings
    row: np.ndarray  # a value for every sample of the matrix
    scores: dict[str, Any]  # the result columns, None where empty
    contributions: np.ndarray  # one for each class of the label
    value_name: str = "value"
    parts: dict[str, float] = field(default_factory=dict)  # the adaptive test's, as −log10 p

    @property
    def label(self) -> Label:
        return self.design.labels[0]

    @property
    def with_nan(self) -> dict[str, Any]:
        """The scores, with NaN in place of None."""
        return {name: math.nan if value is None else value for name, value in self.scores.items()}

    @property
    def used(self) -> np.ndarray:
        """Which samples have both a value and a label."""
        return (self.label.codes != UNUSED) & ~np.isnan(self.row)

    @property
    def title(self) -> str:
        return gene_title(self.gene, self.gene_name)

    @property
    def classes_named(self) -> str:
        """Readers take `top_class` for the highest class, so the two stand side by side."""
        roles = {"highest_class": "Highest by mean rank", "top_class": "top class by contribution"}
        if not all(self.scores.get(name) for name in roles):
            return ""
        return "; ".join(f"{role}: {self.scores[name]}" for name, role in roles.items())

    @property
    def headline(self) -> str:
        scores = self.scores
        size = f"n = {scores['n']:,}"
        if scores["status"] != Status.ok.name:
            lack = "No ξ′" if self.settings.test == "moderated" else "Not tested"
            return f"{lack}: {UNTESTABLE[scores['status']]}; {size}"
        digits = decimals_for(scores["xi"], 3)
        effect = f"ξ′ = {fixed(scores['xi'], digits)}"
        if scores["ci_low"] is not None:
            ends = f"{fixed(scores['ci_low'], digits)} to {fixed(scores['ci_high'], digits)}"
            effect += f" ({percent(self.settings.level)} interval {ends})"
        if scores["p_method"] is None:
            return f"{effect}, {size}; a description of transformed values, not a test"
        if scores["neg_log10_p"] is None:
            return f"{effect}, {size}; the {scores['p_method']} test's p-value needs every gene"
        return f"{effect}, p = {probability(scores['neg_log10_p'])} ({scores['p_method']}), {size}"


class GeneScorer:
    """Scores single genes as a scan does, so that random ties and shuffles agree with it too."""

    def __init__(
        self, design: Design, label: Label, settings: Settings, also: tuple[str, ...] = ()
    ) -> None:
        """Of the extra columns it gives contributions and `also`, whatever the settings say."""
        self._design = replace(design, labels=(label,))
        self._settings = replace(settings, also=("contributions", *also))
        self.lacks_p_value = needs_every_gene(settings, design.paired)
        own = (
            without_test(self._settings, design) if settings.test == "moderated" else self._settings
        )
        self._scorer = Scorer(self._design, own)
        self.warnings = list(self._scorer.warnings)

    def score(self, row: np.ndarray, gene: str, gene_name: str | None = None) -> ScoredGene:
        (numbers,) = self._scorer.score(row[np.newaxis], [gene])
        parts = {
            scale.name: abs(float(numbers[key][0])) / math.log(10)
            for scale in reversed(Scale)
            if (key := f"log_p_{scale.name}") in numbers
        }
        if parts.get(Scale.local.name) == 0:  # a small study has no bins
            del parts[Scale.local.name]
        columns = decode(numbers, ScanTable.columns(self._settings), self._design.labels[0].classes)
        scores = dict.fromkeys(_ALWAYS) | {
            name: _plain_cell(cells[0]) for name, cells in columns.items()
        }
        if self.lacks_p_value:
            scores |= dict.fromkeys(("p_value", "neg_log10_p", "scale"))
            scores["p_method"] = scores["p_method"] and self._settings.test
        design, contributions = self._design, numbers["contributions"][0]
        return ScoredGene(
            gene, gene_name, design, self._settings, row, scores, contributions, parts=parts
        )


def needs_every_gene(settings: Settings, paired: bool) -> bool:
    """Return whether a p-value depends on the other genes. Pairs turn adaptive into shift."""
    return settings.test in LEARNING_TESTS and not (paired and settings.test == "adaptive")


def without_test(settings: Settings, design: Design) -> Settings:
    """Return the settings that give the same ξ′ with the cheapest test, to be thrown away."""
    return replace(settings, test="shift" if design.paired else "wald")


def highest_classes(
    matrix: Matrix, comparison: Comparison, settings: Settings, step: int
) -> pd.DataFrame:
    """Return each gene's id, ξ′ and highest class, reading `step` genes at a time."""
    import pandas as pd

    if settings.test != "moderated":  # whose model says which class is highest
        settings = without_test(settings, comparison.design)
    settings = replace(settings, ci=None, also=("direction",))
    scorer, parts = Scorer([comparison], settings), []
    for start in range(0, len(matrix.gene_ids), step):
        ids = list(matrix.gene_ids[start : start + step])
        (scores,) = scorer.score(matrix.read(start, start + len(ids)), ids)
        columns = decode(scores, ScanTable.columns(settings), comparison.label.classes)
        highest = [columns["highest_class"][row] for row in range(len(ids))]
        parts.append(pd.DataFrame({"gene": ids, "xi": scores["xi"], "highest_class": highest}))
    return pd.concat(parts)


def describe_classes(
    values: np.ndarray,
    ids: Sequence[str],
    design: Design,
    reference: str | None,
    settings: Settings,
) -> Scores:
    """Return what `markers` says of these genes in each class, apart from the run's own test."""
    scorer = Scorer(design.each_class(reference), replace(settings, test="shift", also=()))
    (scores,) = scorer.score(values, ids)
    return scores


def read_row(matrix: Matrix, index: int) -> np.ndarray:
    """One gene of a prepared matrix, dense, in the precision it came in."""
    block: Block = matrix.read(index, index + 1)
    return np.array((block.toarray() if isinstance(block, SparseBlock) else block)[0])


def name_of(matrix: Matrix, index: int) -> str | None:
    name = None if matrix.gene_names is None else matrix.gene_names[index]
    return str(name) if isinstance(name, str) and name else None


def _plain_cell(cell: Any) -> Any:
    value = cell.item() if isinstance(cell, np.generic) else cell
    return None if isinstance(value, float) and math.isnan(value) else value
