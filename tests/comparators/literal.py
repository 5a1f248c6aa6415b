"""The comparators as the paper writes them, in exact or n × n arithmetic."""

from fractions import Fraction
from itertools import chain, pairwise, permutations, product

import numpy as np


def eta_squared(x, y):
    x = [Fraction(value) for value in x.tolist()]
    mean = sum(x) / len(x)
    groups = [[v for v, label in zip(x, y, strict=True) if label == name] for name in set(y)]
    between = sum(len(group) * (sum(group) / len(group) - mean) ** 2 for group in groups)
    return float(between / sum((value - mean) ** 2 for value in x))


def chatterjee(x, codes):
    """The mean over every order of the tied values."""
    n = len(x)
    at_most = [sum(other <= code for other in codes) for code in codes]
    at_least = [sum(other >= code for other in codes) for code in codes]
    spread = 2 * sum(count * (n - count) for count in at_least)
    ties = [permutations(np.flatnonzero(x == value)) for value in np.unique(x)]
    jumps = [
        sum(abs(at_most[a] - at_most[b]) for a, b in pairwise(chain(*order)))
        for order in product(*ties)
    ]
    return 1 - n * np.mean(jumps) / spread


def distance_correlation(x, y):
    a, b = _centred(_distances(x)), _centred(2**0.5 * (y[:, None] != y))
    return np.sqrt((a * b).mean() / np.sqrt((a * a).mean() * (b * b).mean()))


def hsic(x, y):
    n, distances = len(x), _distances(x)
    with np.errstate(over="ignore"):
        k = np.exp(-0.5 * (distances / np.median(distances[distances > 0])) ** 2)
    same = (y[:, None] == y).astype(float)
    return (
        (k * same).sum() / n**2
        + k.sum() * same.sum() / n**4
        - 2 * (k.sum(axis=1) @ same.sum(axis=1)) / n**3
    )


def _distances(x):
    exact = np.array(x.tolist(), object)
    return np.abs(exact[:, None] - exact).astype(float)


def _centred(matrix):
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1, keepdims=True) + matrix.mean()
