"""Judge panels on samples that had no part in choosing them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xiscan.scoring.panel import joint
from xiscan.scoring.panel.ranks import RankedGenes
from xiscan.scoring.panel.samples import PanelSamples

VOTERS = 5  # the nearest training samples that vote on a class
# Each fold's samples are the other folds' neighbours, which can double the variance.
_SHARED_NEIGHBOURS = np.sqrt(2)
_CLEAR_QUANTILE = 0.999  # high, because the best of all sizes is judged and its tail is long


class Verdict(NamedTuple):
    """By size of panel, from 1."""

    xi: np.ndarray
    se: np.ndarray  # of xi
    accuracy: np.ndarray
    chance_accuracy: float  # of always naming the largest class
    suggested_size: int | None  # None: no size beats chance
    confusion: np.ndarray  # true × predicted class, at the suggested size or else the largest


class HeldOut:
    """Gathers what each fold's panel says of the samples outside that fold's selection."""

    def __init__(self, genes: RankedGenes, samples: PanelSamples, n_steps: int, k: int) -> None:
        self._genes, self._samples, self._k = genes, samples, k
        self._shares = np.zeros((n_steps, len(samples), samples.n_classes))
        self._predicted = np.zeros((n_steps, len(samples)), np.intp)

    def add(self, held: np.ndarray, panel: Sequence[int]) -> None:
        """`panel` was chosen without the samples in the mask `held`."""
        genes, n_classes = self._genes, self._samples.n_classes
        tested, training = self._samples.where(held), self._samples.where(~held)
        ranks = genes.columns(panel, self._samples.rows)
        for step in range(len(panel)):
            asking = joint.points_of(tested, ranks[held, : step + 1])
            known = joint.points_of(training, ranks[~held, : step + 1])
            self._shares[step, held], votes = (
                joint.neighbour_shares(asking, known, n_classes, k, genes.map)
                for k in (self._k, VOTERS)
            )
            if training.balance:
                votes /= np.maximum(training.class_sizes, 1)
            # A tied vote goes to the larger class, which comes first.
            self._predicted[step, held] = np.round(votes, 12).argmax(axis=1)

    def verdict(self) -> Verdict:
        samples = self._samples
        xi, se = map(np.array, zip(*(_agreement(samples, s) for s in self._shares), strict=True))
        accuracy = np.sum((self._predicted == samples.classes) * samples.weights, axis=1)
        size = _suggested_size(xi, se, int(samples.units.max()) + 1)
        confusion = np.zeros((samples.n_classes, samples.n_classes), np.int64)
        np.add.at(confusion, (samples.classes, self._predicted[(size or len(xi)) - 1]), 1)
        chance = float(np.bincount(samples.classes, samples.weights).max())
        return Verdict(np.round(xi, 12) + 0.0, se, np.round(accuracy, 12), chance, size, confusion)


def _agreement(samples: PanelSamples, shares: np.ndarray) -> tuple[float, float]:
    """(A − B)/(1 − B) and its standard error, with the units as independent.

    B is the A that these very neighbours would give to shuffled classes.
    """
    weights, membership = samples.weights, samples.membership
    truth, guess = (np.sum(weights[:, np.newaxis] * x, axis=0) for x in (membership, shares))
    excess = np.sum((membership - truth) * (shares - guess), axis=1) / (1 - np.sum(truth * guess))
    xi = np.sum(weights * excess)
    by_unit = np.bincount(samples.units, weights * (excess - xi))
    return xi, np.sqrt(np.sum(by_unit**2) * len(by_unit) / (len(by_unit) - 1))


def _suggested_size(xi: np.ndarray, se: np.ndarray, n_units: int) -> int | None:
    """The smallest within one standard error of the best, if the best is clearly above 0."""
    best = np.argmax(xi)
    # A few units can all agree by luck, and then show no error at all.
    error = _SHARED_NEIGHBOURS * max(se[best], 1 / n_units)
    if xi[best] <= stdtrit(n_units - 1, _CLEAR_QUANTILE) * error:
        return None
    return int(np.argmax(xi >= xi[best] - se[best] - 1e-12)) + 1
