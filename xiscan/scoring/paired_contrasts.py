"""Each class of a paired design against the rest, or a reference: a paired scan of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from scipy.special import ndtri_exp

from xiscan.blocks import Block
from xiscan.columns import NO_CODE, Status
from xiscan.design import UNUSED, Design, Label
from xiscan.scoring.scorer import Scorer, Scores
from xiscan.settings import Settings

_CLASS, _OTHERS = 0, 1


class PairedContrasts:
    """For the one label of the design. The aligned ranks differ from contrast to contrast."""

    def __init__(self, design: Design, settings: Settings, reference: int | None) -> None:
        assert design.strata is not None
        (label,), blocks = design.labels, design.strata.codes
        of_scan = {field.name: getattr(settings, field.name) for field in fields(Settings)}
        with_direction = replace(Settings(**of_scan), also=("direction",))
        self._n_classes, self._scorers = len(label.classes), {}
        others = label.codes != UNUSED if reference is None else label.codes == reference
        for j in range(self._n_classes):
            sides = np.where(label.codes == j, _CLASS, np.where(others, _OTHERS, UNUSED))
            if np.isin(blocks[sides == _CLASS], blocks[sides == _OTHERS]).any():
                two = Label(label.name, ("class", "others"), sides.astype(np.int32))
                alone = replace(design, labels=(two,), min_detected=0)
                self._scorers[j] = Scorer(alone, with_direction)

    def score(self, block: Block, gene_ids: Sequence[str]) -> Scores:
        """Arrays of genes × classes, as from `Contrasts`; and `score`."""
        shape = (len(block), self._n_classes)
        numbers: Scores = {
            "status": np.full(shape, Status.single_class, np.int8),
            "p_method": np.full(shape, NO_CODE, np.int8),
            **{name: np.full(shape, np.nan) for name in ("xi", "log_p", "score")},
        }
        for j, scorer in self._scorers.items():
            (scores,) = scorer.score(block, gene_ids)
            # The paired test is one of shift. Ranks within pairs would give only the sign test.
            z = 0.0 - ndtri_exp(scores["log_p"] - math.log(2))
            scores["score"] = np.where(scores["highest_class"] == _CLASS, z, 0.0 - z)
            for name, values in numbers.items():
                values[:, j] = scores[name]
        return numbers
