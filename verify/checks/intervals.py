"""Confidence intervals for ξ′ in the block design, where ξ′ = θ²."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import norm

from verify import paper
from verify.registry import Run, check
from verify.replicates import Batch, mean_of, replicate, root_mean_of
from verify.resampling import bootstrap_variance
from verify.rows import Row, mean_near, rate_near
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
