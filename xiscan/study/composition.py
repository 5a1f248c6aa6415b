"""How far genes that differ between classes inflate each class's depth.

A gene that holds a tenth of all counts and doubles in one class raises that class's totals by a
tenth. At equal totals every other gene is then lower there, and with enough cells significantly
so. As in the TMM method, the remedy is to scale each class so that the typical gene is level.
That assumes that most genes do not differ, which `unsteady_class` checks.

The functions take genes × classes: the counts, and the depth of the samples that have a value.
"""

from __future__ import annotations

import math

import numpy as np

FEWEST_GENES = 200  # in a smaller panel, most genes may well differ
_LEAST_EXPECTED = 5  # counts of a gene in a class
_GENE_SPREAD = 0.05  # no gene is trusted to a smaller ratio than this, however many its counts
_CLEARLY = 3.5  # standard errors
_WELL_COUNTED = 20  # expected counts, from which Poisson noise seldom makes a ratio of 1.5
_FAR = math.log(1.5)
# Shares of the genes that lie so far from the typical one: on one side; on one side, less those on
# the other; and within a ratio of 1.35 of each other. Between blood cell types, and after
# interferon, these reach 0.37, 0.19 and 0.16.
_MOST_ON_A_SIDE, _MOST_LOPSIDED, _MOST_IN_A_CLUMP = 0.40, 0.25, 0.22


def inflation_by_class(counts: np.ndarray, exposure: np.ndarray, fewest: int) -> np.ndarray | None:
    """Return what to divide each class's depths by; None unless the classes clearly differ in it.

    A class with under `fewest` genes that are well counted keeps its depths.
    """
    factors, errors = np.ones((2, counts.shape[1]))
    # A gene that is absent from a class says nothing of its depth, however many such there are.
    level = ~_is_absent(counts, _expected(counts, exposure)).any(axis=1)
    for _ in range(3):
        expected = _expected(counts, exposure * factors)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _log_ratio(counts, expected)
            weights = np.where(expected >= _LEAST_EXPECTED, 1 / (1 / expected + _GENE_SPREAD**2), 0)
        weights[~level] = 0
        medians = [_weighted_median(*own, fewest) for own in zip(ratios.T, weights.T, strict=True)]
        shifts, errors = np.array(medians).T
        factors *= np.exp(shifts)
        # A gene that is high in one class looks low in all others, so it is left out of all.
        surprise = np.abs(np.where(weights > 0, ratios - shifts, 0)) * np.sqrt(weights)
        surprise = surprise.max(axis=1)
        level &= surprise <= max(4, np.quantile(surprise, 0.75))
    known = np.isfinite(errors)
    if known.sum() < 2:
        return None
    sizes = exposure.max(axis=0)
    factors = np.where(known, factors / np.average(factors[known], weights=sizes[known]), 1)
    is_clear = np.abs(np.log(factors)) > np.maximum(_CLEARLY * errors, 0.005)
    return (1 / factors).round(3) if is_clear.any() else None


def unsteady_class(counts: np.ndarray, exposure: np.ndarray) -> tuple[int, float] | None:
    """Find a class in which so many genes differ that the typical one may not be level.

    Return it, with the share of the genes that differ from the typical one by half or more.
    """
    expected = _expected(counts, exposure)
    rest = [x.sum(axis=1, keepdims=True) - x for x in (counts, expected)]
    is_telling = np.minimum(expected, rest[1]) >= _WELL_COUNTED
    is_present = ~(_is_absent(counts, expected) | _is_absent(*rest))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = _log_ratio(counts, expected) - _log_ratio(*rest)
    found = []
    for at in np.flatnonzero(is_telling.sum(axis=0) >= 20).tolist():
        own, present = ratios[is_telling[:, at], at], is_present[is_telling[:, at], at]
        own = np.sort(own - (np.median(own[present]) if present.any() else 0))
        down, up = own[own < -_FAR], own[own > _FAR]
        clump = max(
            (np.searchsorted(side, side + 0.3) - np.arange(len(side))).max(initial=0)
            for side in (down, up)
        )
        excess = max(
            max(len(down), len(up)) - _MOST_ON_A_SIDE * len(own),
            abs(len(down) - len(up)) - _MOST_LOPSIDED * len(own),
            clump - _MOST_IN_A_CLUMP * len(own),
        )
        if excess > math.sqrt(len(own)) / 2:  # the standard error of a count of genes, at most
            found.append(((len(down) + len(up)) / len(own), -at))
    return (-max(found)[1], max(found)[0]) if found else None


def _expected(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the counts that each class would have if the gene were level."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return exposure * (counts.sum(axis=1) / exposure.sum(axis=1))[:, np.newaxis]


def _is_absent(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (expected >= 2 * _LEAST_EXPECTED) & (counts <= expected / 50)


def _log_ratio(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.log((counts + 1 / 6) / expected)  # a Poisson count's median is 1/6 below its mean


def _weighted_median(values: np.ndarray, weights: np.ndarray, fewest: int) -> tuple[float, float]:
    """Return the median and its standard error, which is infinite with under `fewest` values."""
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) < fewest:
        return 0.0, math.inf
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    median = values[order[np.searchsorted(below, below[-1] / 2)]]
    spread = 1.48 * np.median(np.abs(values - median) * np.sqrt(weights))
    return median, 1.25 * spread / math.sqrt(below[-1])
