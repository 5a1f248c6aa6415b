"""The paper's resampling procedures that xiscan does not offer, vectorised over a batch."""

from __future__ import annotations

import numpy as np

from verify.replicates import ALPHA, Batch


def rank_tests(batch: Batch, permutations: int, also: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Permutation tests on xiscan's rank statistics: a gene of noise is a shuffle of the label."""
    noise = np.random.default_rng(batch.seed).random((permutations, len(batch.codes)))
    scores = Batch(np.vstack([batch.values, noise]), batch.codes, 0).score(test="wald", also=also)
    columns = {name: scores["xi_weighted" if name == "weighted" else name] for name in also}
    return {
        name: _rejects(column[:-permutations], column[-permutations:])
        for name, column in columns.items()
    }


def value_tests(batch: Batch, permutations: int) -> dict[str, np.ndarray]:
    """Permutation tests on HSIC, dCov² and η²."""
    shuffles = np.tile(batch.codes.astype(np.int16), (permutations + 1, 1))
    shuffles[1:] = np.random.default_rng(batch.seed).permuted(shuffles[1:], axis=1)
    statistics = value_statistics(batch.values, shuffles)
    return {name: _rejects(each[:, 0], each[:, 1:]) for name, each in statistics.items()}


def value_statistics(values: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """HSIC, dCov² and η², as replicates × labels. The labels are shuffles of each other.

    The first two sum a centred matrix over the pairs of samples that share a class.
    """
    n = values.shape[1]
    first, second = np.triu_indices(n, 1)
    upper = first * n + second
    pairs = np.empty((2, len(values), len(upper)), np.float32)
    diagonals = np.empty((2, len(values), 1))
    for gene, x in enumerate(values.astype(np.float32)):
        distance = np.abs(x[:, None] - x)
        bandwidth = np.median(distance.take(upper))
        kernels = (np.exp(-0.5 * (distance / bandwidth) ** 2), -(2**0.5) * distance)
        for which, kernel in enumerate(kernels):
            kernel -= kernel.mean(axis=0)
            kernel -= kernel.mean(axis=1, keepdims=True)
            pairs[which, gene], diagonals[which, gene] = kernel.take(upper), kernel.trace()
    by_sample = np.ascontiguousarray(labels.T)
    same_class = (by_sample[first] == by_sample[second]).astype(np.float32)
    sums = (pairs.reshape(-1, len(upper)) @ same_class).reshape(2, len(values), -1)
    hsic, dcov = (2 * sums + diagonals) / n**2

    centred = values - values.mean(axis=1, keepdims=True)
    classes, sizes = np.unique(labels[0], return_counts=True)
    between = sum(
        (centred @ (by_sample == code)) ** 2 / size
        for code, size in zip(classes, sizes, strict=True)
    )
    return {"hsic": hsic, "dcov": dcov, "eta2": between / (centred**2).sum(axis=1, keepdims=True)}


def bootstrap_variance(batch: Batch, draws: int) -> np.ndarray:
    """n Var* ξ′ under the ordinary bootstrap, which fails: copies of a sample are neighbours."""
    n = len(batch.codes)
    ranks = np.sort(np.random.default_rng(batch.seed).integers(n, size=(draws, n)), axis=1)
    copies = np.array([np.bincount(draw, minlength=n) for draw in ranks], float)
    variances = []
    for ordered in batch.sorted_codes().astype(np.int16):
        drawn = ordered.take(ranks)
        matches = np.count_nonzero(drawn[:, 1:] == drawn[:, :-1], axis=1) / (n - 1)
        shares = copies @ np.eye(ordered.max() + 1)[ordered] / n
        baseline = (shares**2).sum(axis=1)
        variances.append(n * np.var((matches - baseline) / (1 - baseline), ddof=1))
    return np.array(variances)


def _rejects(observed: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    as_large = (shuffled >= observed[:, None] - 1e-12).sum(axis=1)
    return 1 + as_large <= ALPHA * (shuffled.shape[-1] + 1)
