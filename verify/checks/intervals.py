"""Confidence intervals for ξ′: in the block design, where ξ′ = θ², and on values with ties."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.stats import nbinom, norm, poisson

from verify import paper
from verify.registry import Run, check
from verify.replicates import Batch, mean_of, replicate, root_mean_of
from verify.resampling import bootstrap_variance
from verify.rows import Row, at_least, mean_near, rate_near
from xiscan.simulation import designs

Z = norm.isf(0.025)


def _interval(batch: Batch, method: str, theta: float) -> dict[str, np.ndarray]:
    if method == "bootstrap":
        xi = batch.score(test="wald")["xi"]
        half = Z * np.sqrt(bootstrap_variance(batch, 999) / len(batch.codes))
        low, high = xi - half, xi + half
    else:
        scores = batch.score(test="wald", ci=method)
        low, high = scores["ci_low"], scores["ci_high"]
    return {"covers": (low <= theta**2) & (theta**2 <= high), "length": high - low}


@check("coverage")
def coverage(run: Run) -> Iterator[Row]:
    """Coverage of the default 95% interval."""
    for line in paper.COVERAGE[: 1 if run.quick else None]:
        n = int(line["n"])
        for theta in (0.1, 0.3, 0.5, 0.7, 0.9):
            measure = partial(_interval, method="knn", theta=theta)
            covers = mean_of(replicate(run, designs.block(theta), n, 4000, measure)["covers"])
            yield rate_near(f"n = {n:,}", f"θ = {theta}", covers, line[str(theta)], 1000)


@check("intervals")
def intervals(run: Run) -> Iterator[Row]:
    """The k-NN interval, subsampling and the ordinary bootstrap."""
    for line in paper.INTERVALS[: 3 if run.quick else None]:
        theta, n = float(line["theta"]), int(line["n"])
        case = f"θ = {theta}, n = {n}, {line['method']}"
        measure = partial(_interval, method=line["method"], theta=theta)
        results = replicate(run, designs.block(theta), n, 1000, measure)
        yield rate_near(case, "coverage", mean_of(results["covers"]), line["coverage"], 1000)
        if line["length"] == "-":
            continue
        yield mean_near(case, "length", mean_of(results["length"]), line["length"], 1000)
        variance = n * (results["length"] / (2 * Z)) ** 2  # far from 0 and 1, so never clipped
        true_variance = (1 + 6 * theta**2 + 8 * theta**3 - 15 * theta**4) / 5
        error = root_mean_of((variance / true_variance - 1) ** 2)
        yield mean_near(case, "rRMSE of the variance", error, line["rrmse"], 1000)


# Each kind of gene gives its possible values and their chances, values × classes, from the
# classes' effects on the logarithm of its level.
Distribution = tuple[np.ndarray, np.ndarray]
COUNTS = np.arange(4000)


def _poisson(effects: np.ndarray, mean: float) -> Distribution:
    return COUNTS, poisson.pmf(COUNTS[:, None], mean * np.exp(effects))


def _negative_binomial(effects: np.ndarray, mean: float = 30) -> Distribution:
    return COUNTS, nbinom.pmf(COUNTS[:, None], 3, 3 / (3 + mean * np.exp(effects)))


def _zero_inflated(effects: np.ndarray) -> Distribution:
    values, chances = _negative_binomial(effects, 10)
    return values, 0.6 * chances + 0.4 * (values == 0)[:, None]


def _rounded(effects: np.ndarray) -> Distribution:
    values = np.arange(-150, 151) / 10
    return values, norm.pdf(values[:, None] - effects)


def _log_normalised(effects: np.ndarray) -> Distribution:
    depths = np.rint(2000 * np.exp(0.5 * norm.ppf((np.arange(400) + 0.5) / 400)))
    counts = COUNTS[:150, None]
    chances = poisson.pmf(counts[..., None], depths[:, None] / 4000 * np.exp(effects))
    values, place = np.unique(np.log1p(1e4 * counts / depths), return_inverse=True)
    by_class = chances.reshape(-1, len(effects)).T
    return values, np.column_stack([np.bincount(place.ravel(), each) for each in by_class])


KINDS: dict[str, Callable[[np.ndarray], Distribution]] = {
    "Poisson, mean 0.2": partial(_poisson, mean=0.2),
    "Poisson, mean 5": partial(_poisson, mean=5),
    "negative binomial": _negative_binomial,
    "zero-inflated": _zero_inflated,
    "rounded": _rounded,
    "log-normalised": _log_normalised,
}
SHARES = {"2 classes": (0.7, 0.3), "5 classes": (0.51, 0.19, 0.17, 0.08, 0.05)}


def _with_coefficient(kind: str, shares: np.ndarray, xi: float) -> Distribution:
    def distribution(strength: float) -> Distribution:
        values, chances = KINDS[kind](strength * np.linspace(1, -1, len(shares)))
        return values, chances / chances.sum(axis=0)

    def excess(strength: float) -> float:
        joint = distribution(strength)[1] * shares
        joint = joint[joint.sum(axis=1) > 1e-200]
        agreement = ((joint**2).sum(axis=1) / joint.sum(axis=1)).sum()
        return (agreement - shares @ shares) / (1 - shares @ shares) - xi

    return distribution(brentq(excess, 0, 3, xtol=1e-6) if xi else 0)


def _tied_replicates(
    run: Run, distribution: Distribution, shares: np.ndarray, n: int
) -> dict[str, np.ndarray]:
    values, chances = distribution
    below, scores = chances.cumsum(axis=0)[:-1].T.copy(), []
    for _ in range(150):
        codes, genes = run.rng.choice(len(shares), n, p=shares), run.rng.random((20, n))
        for j, own in enumerate(below):
            genes[:, codes == j] = values[np.searchsorted(own, genes[:, codes == j])]
        scores.append(Batch(genes, codes, 0).score(test="wald", ci="knn"))
    return {name: np.concatenate([each[name] for each in scores]) for name in scores[0]}


@check("tied-intervals")
def tied_intervals(run: Run) -> Iterator[Row]:
    """The default 95% interval on values with ties.

    Each line has 3,000 simulated genes. "se ratio" is their mean `se` over the standard deviation
    of their `xi`. At ξ′ = 0 the interval may be as wide as it likes.
    """
    for kind in list(KINDS)[: 1 if run.quick else None]:
        for classes, given in list(SHARES.items())[1 if run.quick else 0 :]:
            for xi in (0.02,) if run.quick else (0, 0.02, 0.1, 0.3):
                shares = np.array(given)
                distribution = _with_coefficient(kind, shares, xi)
                for n in (200, 1000, 3000) if xi == 0.02 else (200, 1000):
                    scores = _tied_replicates(run, distribution, shares, n)
                    ratio = float(scores["se"].mean() / scores["xi"].std(ddof=1))
                    covers = float(np.mean((scores["ci_low"] <= xi) & (xi <= scores["ci_high"])))
                    case, at = f"{kind}, {classes}, ξ′ = {xi}", f"n = {n:,}"
                    if xi == 0:
                        yield at_least(case, f"se ratio, {at}", ratio, 0.95, ".2f")
                        yield at_least(case, f"coverage, {at}", covers, 0.94)
                    elif n < 1000:
                        yield at_least(case, f"coverage, {at}", covers, 0.9)
                    else:
                        yield Row(case, f"se ratio, {at}", ratio, "0.9 to 1.2", 0.9, 1.2, ".2f")
                        yield Row(case, f"coverage, {at}", covers, "0.92 to 0.98", 0.92, 0.98)
