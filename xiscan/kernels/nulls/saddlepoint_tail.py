"""An upper tail from a statistic's cumulants and the end of its range.

Tilting a distribution by e^(θx) moves its mean up by u and changes its variance to V(u). That
function determines the distribution (Morris 1982), and is a short polynomial for the normal,
Poisson, binomial and gamma families. So V is matched to what is known exactly. Then θ = ∫ du/V and
the rate J = ∫ (x − u) du/V give the saddlepoint tail, by Barndorff-Nielsen's (1986) r*.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

# One record a case, for a quadratic statistic that is a sum over independent strata.
SHAPE = np.dtype(
    [
        ("excess", np.float64),  # the statistic less its null mean
        ("variance", np.float64),
        ("third", np.float64),  # cumulant
        ("extra_fourth", np.float64),  # what the fourth cumulant has beyond a gamma's
        ("step_by_variance", np.float64),  # the typical step between its values × the variance
        ("room", np.float64),  # a bound on the excess
        ("is_beta_like", np.float64),  # 1 if it is a share of a fixed total, as H is of n − 1
        ("untied_variance", np.float64),  # of M had nothing been tied; infinite if much is
    ]
)
NO_VARIANCE = 1e-13

_GAUSS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = tuple((_GAUSS[0] + 1) / 2), tuple(_GAUSS[1] / 2)
_NEAR_MEAN = 1e-3  # in standard deviations; r* is 0/0 at the mean
_NEAR_END = 1 - 1e-6
_MOST_HALF_TILT = 2.0  # beyond it the next step holds the whole tail, and the correction overshoots


class Curve(NamedTuple):
    """V(u) = variance × (1 + linear u + square u² + quartic u⁴), and at least `variance` ×
    (1 − u/end)². It is then multiplied by (1 − u/end) to the power `closing`, which is 1 for a
    binomial and 2 for a beta."""

    variance: float
    linear: float
    square: float
    quartic: float
    end: float
    closing: float


@kernel
def fit_tails(shapes: np.ndarray, log_p: np.ndarray) -> None:
    """Fill `log_p` with log P(statistic ≥ observed) for each SHAPE; 0 where it cannot vary."""
    for case in range(len(shapes)):
        shape, log_p[case] = shapes[case], 0.0
        variance = shape["variance"]
        if variance > NO_VARIANCE:
            half_step = 0.5 * shape["step_by_variance"] / variance
            curve = gamma_like(
                variance,
                shape["third"],
                shape["extra_fourth"],
                shape["room"],
                1 + shape["is_beta_like"],
            )
            z = normal_score(curve, shape["excess"] - half_step, half_step)
            log_p[case] = log_normal_tail(z)


@helper
def gamma_like(
    variance: float, third: float, extra_fourth: float, room: float, closing: float
) -> Curve:
    """A sum of chi-squared terms, whose V(u) is (1 + cu)², but within a bounded range."""
    linear = max(third / (variance * variance) + closing / room, 0.0)
    square = max(0.25 * linear * linear + 0.5 * extra_fourth / variance**3, 0.0)
    return Curve(variance, linear, square, 0.0, room, closing)


@helper
def sum_like(variance: float, third: float, fourth: float, end: float) -> Curve:
    """A sum of bounded scores. Four cumulants give a quadratic V(u), exact for a binomial count;
    the quartic term keeps it from reaching zero before the end of the range."""
    linear = third / (variance * variance)
    square = 0.5 * (fourth / variance**3 - linear * linear)
    quartic = max(-1 - end * (linear + end * square), 0.0) / end**4
    return Curve(variance, linear, square, quartic, end, 0.0)


@helper
def normal_score(curve: Curve, excess: float, half_step: float) -> float:
    """The z whose upper normal tail is the curve's beyond `excess`.

    If the statistic moves in steps, `excess` lies halfway between two, and this is Daniels's (1987)
    second continuity correction.
    """
    deviation = math.sqrt(curve.variance)
    if excess < 0:  # p is then about a half or more, and a gamma of the same skewness will do
        return gamma_score(
            excess / deviation, (curve.linear - curve.closing / curve.end) * deviation
        )
    x = min(max(excess, _NEAR_MEAN * deviation), _NEAR_END * curve.end)
    # Where V grows much over the range, the integrals are taken over log(1 + growth × u).
    growth = 0.5 * curve.linear
    span = math.log1p(growth * x) if growth * x > 1 else 0.0
    tilt = rate = 0.0
    for node in range(len(_NODES)):
        u, width = _NODES[node] * x, x
        if span:
            grown = math.exp(_NODES[node] * span)
            u, width = (grown - 1) / growth, span * grown / growth
        term = _WEIGHTS[node] * width / _variance_at(curve, u)
        tilt += term
        rate += term * (x - u)
    root = math.sqrt(2 * rate)
    # The variance vanishes at the end of the range, where r* would turn back up.
    spread = max(tilt * math.sqrt(_variance_at(curve, x)) / root, 0.5)
    half_tilt = min(tilt * half_step, _MOST_HALF_TILT)
    if half_tilt > 1e-3:
        spread *= 0.5 * (math.exp(half_tilt) - math.exp(-half_tilt)) / half_tilt
    return root + math.log(spread) / root


@helper
def gamma_score(z: float, skewness: float) -> float:
    """`normal_score` for a gamma variable that is z standard deviations above its mean."""
    y = 0.5 * skewness * z
    if y <= -1:
        return -np.inf
    if abs(y) < 1e-4:
        return skewness / 6 + z
    shrinkage = math.sqrt(2 * (y - math.log1p(y))) / abs(y)
    if z < 0:
        return skewness / 6 + z * shrinkage
    return z * shrinkage - math.log(shrinkage) / (z * shrinkage)


@helper
def _variance_at(curve: Curve, u: float) -> float:
    left = 1 - u / curve.end
    polynomial = 1 + u * (curve.linear + u * (curve.square + u * u * curve.quartic))
    closed = 1.0 if curve.closing == 0 else left if curve.closing == 1 else left * left
    return curve.variance * max(polynomial, left * left) * closed


@helper
def log_normal_tail(z: float) -> float:
    if z < 30:
        return math.log(0.5 * math.erfc(z * 0.5**0.5))
    return -0.5 * z * z - math.log(z * math.sqrt(2 * math.pi)) - 1 / (z * z)
