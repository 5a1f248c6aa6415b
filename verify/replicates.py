"""Monte Carlo replicates, scored as the genes of small matrices.

The replicates of a batch share one draw of the label. Each still has the design's distribution,
and `mean_of` widens the error by however much the sharing correlates them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from verify.registry import Run
from verify.rows import Estimate
from xiscan.design import Design, Label
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings
from xiscan.simulation.designs import Model

ALPHA = 0.05
QUICK_BATCHES = 10


@dataclass(frozen=True)
class Batch:
    values: np.ndarray  # replicates × samples
    codes: np.ndarray
    seed: int

    def score(self, **settings: Any) -> dict[str, np.ndarray]:
        """xiscan's columns for each replicate; without an interval unless one is asked for."""
        design = Design((label_of(self.codes),))
        scorer = Scorer(design, Settings(**{"ci": None, "seed": self.seed, **settings}))
        return scorer.score(self.values, [str(gene) for gene in range(len(self.values))])[0]

    def rejects(self, **settings: Any) -> np.ndarray:
        # A permutation p-value can equal α exactly, and must survive the logarithm.
        return self.score(**settings)["log_p"] <= np.log(ALPHA) + 1e-12

    def sorted_codes(self) -> np.ndarray:
        return self.codes[np.argsort(self.values, axis=1)]


def label_of(codes: np.ndarray, name: str = "label") -> Label:
    present, compact = np.unique(codes, return_inverse=True)
    return Label(name, tuple(f"{code:04}" for code in present), compact.astype(np.int32))


def replicate(
    run: Run,
    model: Model,
    samples: int,
    replicates: int,
    measure: Callable[[Batch], Mapping[str, np.ndarray]],
    batch_size: int = 20,
) -> dict[str, np.ndarray]:
    """Each of `measure`'s results, as batches × replicates in a batch."""
    results = defaultdict(list)
    for _ in range(QUICK_BATCHES if run.quick else replicates // batch_size):
        codes = run.rng.choice(len(model.shares), samples, p=model.shares)
        batch = Batch(model.draw_given(codes, batch_size, run.rng), codes, run.seed())
        for name, values in measure(batch).items():
            results[name].append(values)
    return {name: np.array(values, float) for name, values in results.items()}


def mean_of(results: np.ndarray) -> Estimate:
    """The mean of batches × replicates; worth fewer replicates if the batches differ."""
    variance = results.var(ddof=1)
    between = results.mean(axis=1).var(ddof=1) * results.shape[1]
    inflation = max(1, between / variance) if variance > 0 else 1
    return Estimate(float(results.mean()), results.size / inflation, float(np.sqrt(variance)))


def root_mean_of(squares: np.ndarray) -> Estimate:
    """The square root of a mean, with its error by the delta method."""
    mean = mean_of(squares)
    root = float(np.sqrt(mean.value))
    return Estimate(root, mean.replicates, mean.sd / (2 * root))
