"""The genes that are worth a search of neighbours, judged on one set of samples."""

from __future__ import annotations

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.kernels.panel.ranks import add_squares
from xiscan.scoring.panel.ranks import RankedGenes, weighted_sums
from xiscan.scoring.panel.samples import PanelSamples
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
