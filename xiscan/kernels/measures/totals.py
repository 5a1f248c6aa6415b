"""A gene's totals, and the part of them that its class sizes alone decide."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import helper

# One record a gene. With n samples, shares p and B = Σp², each is a sum over the gene's strata.
TOTALS = np.dtype(
    [
        ("n", np.float64),
        ("n_tied", np.float64),
        ("n_groups", np.float64),
        ("n_varying_strata", np.float64),  # those with two classes and two values, or more
        ("pairs", np.float64),  # n − 1
        ("matches", np.float64),  # M
        ("expected_mismatches", np.float64),  # (n − 1)(1 − B)
        ("null_mean", np.float64),  # nB − 1
        ("wald_variance", np.float64),  # (n − 1)² σ² / n
        ("weighted_excess", np.float64),  # (n − 1) × the numerator of ξ″
        ("weighted_mismatches", np.float64),  # (n − 1) × its denominator
    ]
)

# What a stratum adds to the TOTALS whatever the values are, and the same for each of its classes.
BY_CHANCE = np.dtype([(name, float) for name in ("n", "impurity", "null_mean", "wald_variance")])
OF_CLASS = np.dtype([(name, float) for name in ("share", "matches", "weighted_mismatches")])


@helper
def expect(sizes: np.ndarray, chance: np.void, of_class: np.ndarray) -> None:
    """Fill in a BY_CHANCE record for a stratum with these class sizes, and an OF_CLASS for each."""
    n, top = 0.0, 0
    for j in range(len(sizes)):
        n += sizes[j]
        top = j if sizes[j] > sizes[top] else top
    # σ² = B(1 + B) − 2ρ cancels badly if one class dominates; these sums have no subtraction.
    minor_squares = 0.0
    for j in range(len(sizes)):
        minor_squares += 0.0 if j == top else (sizes[j] / n) * (sizes[j] / n)
    all_squares = minor_squares + (sizes[top] / n) * (sizes[top] / n)
    impurity = variance = same_pairs = 0.0
    for j in range(len(sizes)):
        share, rest, expected = sizes[j] / n, (n - sizes[j]) / n, of_class[j]
        other_squares = minor_squares if j == top else all_squares - share * share
        impurity += share * rest
        variance += share * share * (rest * rest + other_squares)
        same_pairs += sizes[j] * (sizes[j] - 1.0)
        expected["share"], expected["matches"] = share, (n - 1) * share * share
        expected["weighted_mismatches"] = (n - 1) * share * share * rest
    chance["n"], chance["impurity"], chance["null_mean"] = n, impurity, same_pairs / n
    chance["wald_variance"] = (n - 1) * (n - 1) * variance / n


@helper
def add_chance(chance: np.void, totals: np.void) -> None:
    totals["n"] += chance["n"]
    totals["pairs"] += chance["n"] - 1
    totals["expected_mismatches"] += (chance["n"] - 1) * chance["impurity"]
    totals["null_mean"] += chance["null_mean"]
    totals["wald_variance"] += chance["wald_variance"]
