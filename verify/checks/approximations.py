"""How close the p-values of genes without ties are to the exact distribution of runs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from verify.registry import Run, check
from verify.rows import Row, at_most
from xiscan.scoring.formulas.runs_tail import RunsNull, exact_log_cdf

_COMPLETE = {
    "2 equal": [10_000] * 2,
    "95/5": [19_000, 1000],
    "15,000/4,999/1": [15_000, 4999, 1],
    "10 equal": [2000] * 10,
    "2,000 equal": [10] * 2000,
}


def _largest_error(sizes: np.ndarray, complete: np.ndarray) -> tuple[float, float]:
    """Over the whole range of M: the largest relative error, and the share not computed exactly."""
    n = int(sizes.sum())
    runs = np.unique(np.geomspace(len(sizes), n, 300).round().astype(np.int64))
    runs = np.union1d(runs, np.linspace(len(sizes), n, 300).astype(np.int64))
    exact = exact_log_cdf(np.sort(sizes)[None, None, ::-1], np.array([n]), n + 1)[0, runs]
    genes = np.tile(sizes, (len(runs), 1, 1))
    found, is_exact = RunsNull(complete[None]).log_tail(genes, (n - runs).astype(np.float64))
    return float(np.abs(np.expm1(found - exact)).max()), float(1 - is_exact.mean())


@check("approximations")
def approximations(run: Run) -> Iterator[Row]:
    """Accuracy without ties"""
    for name, sizes in list(_COMPLETE.items())[: 2 if run.quick else None]:
        _, approximated = _largest_error(np.array(sizes), np.array(sizes))
        yield at_most(f"complete, n = 20,000, {name}", "share approximated", approximated, 0, ".2f")

    for low, high in ((10, 200), (200, 2000), (2000, 20_000))[: 2 if run.quick else None]:
        results = []
        for _ in range(8 if run.quick else 60):
            shares = run.rng.dirichlet(
                np.full(run.rng.choice([2, 3, 5, 10, 30, 200]), run.rng.choice([0.1, 0.5, 5]))
            )
            drawn = run.rng.multinomial(run.rng.integers(low, high), shares)
            drawn = drawn[drawn > 0]
            if len(drawn) > 1:
                results.append(_largest_error(drawn, drawn + 1))
        errors, approximated_shares = np.array(results).T
        case = f"own missing values, n = {low:,} to {high:,}"
        yield Row(case, "share approximated", approximated_shares.mean(), format=".2f")
        yield at_most(case, "largest relative error", errors.max(), 0.25)
