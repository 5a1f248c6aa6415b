"""Choose a panel, and judge it on samples that had no part in the choice.

Forward selection takes, at each step, the gene of a shortlist with the largest conditional ξ′.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xiscan.design import UNUSED, Design, Label
from xiscan.kernels.panel import add_squares
from xiscan.scoring.panel import joint
from xiscan.scoring.panel.joint import (
    PanelSamples,
    RankedGenes,
    centred_ranks,
    in_own_order,
    weighted_sums,
)
from xiscan.scoring.panel.settings import PanelSettings
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

CLEAR_Z = 5.0  # noise seldom reaches it, even among all the genes of a genome
_ADDED_SHARE = 16  # each further kind of evidence adds at most one in so many of the first list


class Screen:
    """Quick z-scores of every gene, from sums of its ranks."""

    def __init__(self, genes: RankedGenes, samples: PanelSamples) -> None:
        self._genes, self._samples = genes, samples
        rows, n = samples.rows, len(samples)

        def moments(tile: np.ndarray) -> np.ndarray:
            squares = np.zeros(tile.shape[1])
            add_squares(tile, rows, squares)
            return np.vstack([*weighted_sums(tile, rows, np.ones((n, 1))), squares])

        sums = genes.over_tiles(moments)
        self._means = sums[:2, np.newaxis] / n
        variances = (n * sums[2] - sums[:2] ** 2) / (n * max(n - 1, 1))
        self._deviations = np.sqrt(np.where(variances > 0, variances, np.inf))[:, np.newaxis]
        self.shift, self.spread = self.against(samples.membership)

    def against(self, targets: np.ndarray) -> np.ndarray:
        """|z| of each gene's level, and of its distance from the median, with each target.

        `targets` is samples × classes, and the result 2 × classes × genes.
        """
        z = self._genes.over_tiles(lambda tile: weighted_sums(tile, self._samples.rows, targets))
        z -= targets.sum(axis=0)[:, np.newaxis] * self._means
        norms = np.sqrt(len(targets) * targets.var(axis=0))
        z /= np.where(norms > 1e-9, norms, np.inf)[:, np.newaxis]
        z /= self._deviations
        return np.abs(z, out=z)

    def pattern(self) -> np.ndarray:
        """The z of each gene's own ξ′, which sees any pattern."""
        samples = self._samples
        present, classes = np.unique(samples.classes, return_inverse=True)
        if len(present) < 2:
            return np.zeros(len(self._genes.ids))
        codes = np.full(self._genes.n_samples, UNUSED, np.int32)
        codes[samples.rows] = classes
        label = Label("class", tuple(map(str, present)), codes)
        scorer = Scorer(Design((label,)), Settings(test="wald", ci=None))

        def z_in(tile: np.ndarray) -> np.ndarray:
            return scorer.score(tile.astype(np.float32).T, [""] * tile.shape[1])[0]["z"]

        return np.nan_to_num(self._genes.over_tiles(z_in))


class Shortlist:
    """Begins with the clearest shifts, and grows by the genes that clearly matter otherwise."""

    def __init__(self, screen: Screen, tie_order: np.ndarray, length: int) -> None:
        self._screen, self._tie_order = screen, tie_order
        self._most_added = -(-length // _ADDED_SHARE)
        self.genes = _in_turns(screen.shift, tie_order, length)
        self._add_clear(screen.spread)
        pattern = screen.pattern()
        self._add_clear(pattern[np.newaxis])
        # Where thousands of genes shift, they would also fill the two lists above.
        self._add_clear((pattern - screen.shift.max(axis=0))[np.newaxis], pattern >= CLEAR_Z)

    def follow(self, unexplained: np.ndarray) -> None:
        """Add the genes that go with what the panel so far gets wrong, samples × classes."""
        for z in self._screen.against(unexplained):
            self._add_clear(z)

    def _add_clear(self, z: np.ndarray, clear: np.ndarray | None = None) -> None:
        clear = z.max(axis=0) >= CLEAR_Z if clear is None else clear
        clear[self.genes] = False
        added = _in_turns(z, self._tie_order[clear[self._tie_order]], self._most_added)
        self.genes = np.concatenate([self.genes, added])


def _in_turns(z: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """Each row of `z` names its best gene, then its second, and so on until there are enough."""
    best = np.array([among[np.argsort(-row[among], kind="stable")[:count]] for row in z])
    named = best.T.ravel()
    return named[np.sort(np.unique(named, return_index=True)[1])][:count]


class Step(NamedTuple):
    gene: int
    xi: float  # of the panel so far
    searched: int  # among so many genes; 0 for a starting gene


def select(
    genes: RankedGenes,
    samples: PanelSamples,
    start: Sequence[int],
    tie_order: np.ndarray,
    settings: PanelSettings,
) -> Iterator[Step]:
    """The steps up to `settings.size`, or until no gene is left, from these samples alone.

    Of equally good genes, the one with the clearest shift wins, and then the first in `tie_order`.
    """
    k, rows = settings.neighbours, samples.rows
    free = tie_order[~np.isin(tie_order, start)]
    n_steps = min(settings.size, len(start) + len(free))
    shortlist = None
    if n_steps > len(start):
        screen = Screen(genes, samples)
        if 0 < settings.shortlist < len(free):
            shortlist = Shortlist(screen, free, max(settings.shortlist, n_steps - len(start)))
        free = free[np.argsort(-screen.shift.max(axis=0)[free], kind="stable")]

    chosen: list[int] = []
    points = joint.points_of(samples, genes.columns(chosen, rows))
    for step in range(n_steps):
        if step < len(start):
            gene, searched = start[step], 0
        else:
            if shortlist is None:
                among = free
                xi = joint.xi_with_every_gene(genes, samples, points, k)[among]
            else:
                among = free[np.isin(free, shortlist.genes)]
                xi = joint.xi_with_each(samples, points, genes.columns(among, rows), k, genes.map)
            gene, searched = int(among[np.argmax(xi)]), len(among)
            free = free[free != gene]
        chosen.append(gene)
        points = joint.points_of(samples, genes.columns(chosen, rows))
        shares = joint.neighbour_shares(points, points, samples.n_classes, k, genes.map)
        if shortlist is not None and len(start) <= len(chosen) < n_steps:
            shortlist.follow(np.round(samples.membership - shares, 12))
        yield Step(gene, joint.xi_from_shares(samples, shares), searched)


VOTERS = 5  # the nearest training samples that vote on a class
# Each fold's samples are the other folds' neighbours, which can double the variance.
_SHARED_NEIGHBOURS = np.sqrt(2)
_CLEAR_QUANTILE = 0.999  # high, because the best of all sizes is judged and its tail is long
# Noise with strong donor effects reaches this held-out ξ′ in up to 5% of studies of 2 to 7 donors.
_NEARLY_PERFECT = 0.75


class Verdict(NamedTuple):
    """By size of panel, from 1."""

    xi: np.ndarray
    se: np.ndarray  # of xi
    accuracy: np.ndarray
    chance_accuracy: float  # of always naming the largest class
    suggested_size: int | None  # the least within one se of the best, if that beats chance
    holds_among_samples: bool  # the best size would beat chance if no samples shared a unit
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
        best = int(np.argmax(xi))
        alone = replace(samples, units=np.arange(len(samples), dtype=np.int32))
        se_alone = _agreement(alone, self._shares[best])[1]
        # A few can all agree by luck, and then show no error at all: hence 1/n as the least.
        holds = _is_clear(xi[best], max(se_alone, 1 / len(samples)), len(samples))
        size = None
        if _beats_chance(xi[best], se[best], se_alone if holds else None, samples.n_units):
            size = int(np.argmax(xi >= xi[best] - se[best] - 1e-12)) + 1
        confusion = np.zeros((samples.n_classes, samples.n_classes), np.int64)
        np.add.at(confusion, (samples.classes, self._predicted[(size or len(xi)) - 1]), 1)
        chance = float(np.bincount(samples.classes, samples.weights).max())
        xi, accuracy = np.round(xi, 12) + 0.0, np.round(accuracy, 12)
        return Verdict(xi, se, accuracy, chance, size, holds, confusion)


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


def _is_clear(xi: float, se: float, n_independent: int) -> bool:
    return bool(xi > stdtrit(n_independent - 1, _CLEAR_QUANTILE) * _SHARED_NEIGHBOURS * se)


def _beats_chance(xi: float, se: float, se_alone: float | None, n_units: int) -> bool:
    """Say whether a held-out ξ′ is clearly above 0, given its standard error between units.

    With seven units or fewer, no ξ′ is clear of the least error, 1/n. But units of many samples do
    not agree closely by luck. So where ξ′ is clear among the samples, whose standard error is then
    `se_alone`, it is enough that the units agree, or that ξ′ is nearly perfect.
    """
    if _is_clear(xi, max(se, 1 / n_units), n_units):
        return True
    if se_alone is None:
        return False
    return xi >= _NEARLY_PERFECT or _is_clear(xi, max(se, se_alone), n_units)


def run_every_kernel() -> None:
    """Make one small selection that reaches every panel kernel."""
    places = np.arange(24)
    ranks, _ = centred_ranks(np.array([places, places % 5, places % 7, places * 7 % 24]))
    tile = np.ascontiguousarray(ranks.T, np.int16)
    genes = RankedGenes(list("abcd"), len(places), np.ones(4, bool), lambda _: tile, map)
    samples, _ = in_own_order(places % 3, places, genes.sample_keys(0), balance=False)
    settings = PanelSettings(size=2, shortlist=2, neighbours=3)
    list(select(genes, samples, [], genes.tie_order(samples.rows), settings))
    for chosen in (tile[:, :1], tile[:, 1:2]):  # untied, and tied
        joint.xi_with_each(
            samples, joint.points_of(samples, chosen), tile, settings.neighbours, map
        )
    # Only many genes in many samples need distances of 64 bits.
    far_apart = joint.points_of(samples, tile * np.int16(1000))
    joint.xi_with_each(samples, far_apart, tile, settings.neighbours, map)
