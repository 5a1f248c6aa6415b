"""Other measures of association between one gene and a label, to set beside ξ′.

Each takes `x` and `y` as `xi_prime` does and drops samples that lack either. All give NaN for a
gene that cannot be tested: a constant one, a single class, or under three samples.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xiscan.design import UNUSED
from xiscan.errors import XiscanError
from xiscan.estimators import read_gene, score_gene
from xiscan.keywords import public
from xiscan.scoring.formulas.one_gene import hilbert_schmidt
from xiscan.scoring.significance.wald import WaldTest
from xiscan.settings import Settings

HSIC_MAX_SAMPLES = 10_000


class Comparison(NamedTuple):
    statistic: float
    pvalue: float


@public()
def eta_squared(x: Any, y: Any) -> Comparison:
    """Measure the share of the variance that lies between classes.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.

    Returns
    -------
    η², and the p-value of the one-way ANOVA F-test.

    Examples
    --------
    >>> round(xiscan.eta_squared([1, 2, 3, 11, 12, 13], list("aaabbb")).statistic, 3)
    0.974
    """
    scores = _score(x, y, "eta2")
    return Comparison(float(scores["eta2"]), float(scores["p_eta2"]))


@public()
def kruskal_wallis(x: Any, y: Any) -> Comparison:
    """Run the Kruskal–Wallis test, corrected for ties.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.

    Returns
    -------
    The statistic, and its chi-squared p-value.

    Examples
    --------
    >>> round(xiscan.kruskal_wallis([1, 2, 3, 11, 12, 13], list("aaabbb")).pvalue, 4)
    0.0495
    """
    scores = _score(x, y, "kruskal")
    return Comparison(float(scores["kruskal"]), float(scores["p_kruskal"]))


@public()
def chatterjee_xi(x: Any, y: Any, *, order: Sequence[Any] | None = None) -> float:
    """Compute Chatterjee's ξ of the classes' integer codes.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.
    order
        The classes from the lowest code to the highest; by default, in sorted order. Unlike ξ′,
        the result depends on it.

    Returns
    -------
    ξ, averaged over the orders of tied values.

    Examples
    --------
    >>> round(xiscan.chatterjee_xi([1, 2, 3, 11, 12, 13], list("aaabbb")), 3)
    0.667
    """
    if order is not None:
        x, y = _recoded(x, y, order)
    return float(_score(x, y, "chatterjee")["chatterjee"])


@public()
def distance_correlation(x: Any, y: Any) -> float:
    """Compute the distance correlation between the values and the one-hot label.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.

    Returns
    -------
    The correlation, from 0 to 1. It takes O(n log n) time.

    Examples
    --------
    >>> round(xiscan.distance_correlation([1, 2, 3, 11, 12, 13], list("aaabbb")), 2)
    0.99
    """
    return float(_score(x, y, "dcor")["dcor"])


@public()
def hsic(x: Any, y: Any) -> float:
    """Compute the Hilbert–Schmidt independence criterion, for up to 10,000 samples.

    Time grows with n², and memory with n.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.

    Returns
    -------
    tr(KHLH) / n². K is exp(−d² / 2σ²), with σ the median of the positive distances d between
    values; L is 1 for samples of one class. An infinite value gives NaN.

    Examples
    --------
    >>> round(xiscan.hsic([1, 2, 3, 11, 12, 13], list("aaabbb")), 2)
    0.11
    """
    values, label = read_gene(x, y)
    usable = (label.codes != UNUSED) & ~np.isnan(values)
    values, codes = values[usable], label.codes[usable]
    n = len(values)
    if n > HSIC_MAX_SAMPLES:
        raise XiscanError(
            f"HSIC compares every pair of samples, so it is limited to {HSIC_MAX_SAMPLES:,}; "
            f"this gene has {n:,}. Use distance_correlation, or a random subset of the samples."
        )
    if n < 3 or np.ptp(codes) == 0 or values.min() == values.max() or np.isinf(values).any():
        return math.nan

    return hilbert_schmidt(values, codes)


def _score(x: Any, y: Any, column: str) -> dict[str, Any]:
    settings = Settings(test=WaldTest.name, ci=None, also=(column,))
    return score_gene(*read_gene(x, y), None, settings).with_nan


def _recoded(x: Any, y: Any, order: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and classes renamed so that they sort as in `order`."""
    values, label = read_gene(x, y)
    _, listed = read_gene(np.zeros(len(order)), list(order))  # spelled as the classes of y are
    places: dict[str, int] = {}
    for place, code in enumerate(listed.codes):
        if code != UNUSED and places.setdefault(listed.classes[code], place) != place:
            raise XiscanError(f"order lists {listed.classes[code]!r} twice. List each class once.")
    if lacking := [name for name in label.classes if name not in places]:
        raise XiscanError(f"order lacks the class {lacking[0]!r}. List every class of y.")
    renamed = np.array([f"{places[name]:010}" for name in label.classes])
    used = label.codes != UNUSED
    return values[used], renamed[label.codes[used]]
