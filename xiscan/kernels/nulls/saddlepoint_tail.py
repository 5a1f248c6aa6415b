"""An upper tail from a statistic's cumulants and the end of its range.

Tilting a distribution by e^(θx) moves its mean up by u and changes its variance to V(u). That
function determines the distribution (Morris 1982), and is a short polynomial for the normal,
Poisson, binomial and gamma families. So V is matched to what is known exactly. Then θ = ∫ du/V and
the rate J = ∫ (x − u) du/V give the saddlepoint tail, by Barndorff-Nielsen's (1986) r*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.elementary import exp, log, log1p, log_normal_tail
from xiscan.kernels.compiler.jit import helper, plain_kernel
from xiscan.kernels.compiler.lanes import (
    Vector,
    as_bits,
    filled,
    greater,
    lesser,
    magnitude,
    sqrt,
    where,
)
from xiscan.kernels.compiler.memory import load_field, store_within
from xiscan.kernels.compiler.vectors import LANES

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
    ]
)
NO_VARIANCE = 1e-13

_GAUSS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_GAUSS[0] + 1) / 2, _GAUSS[1] / 2
_NEAR_MEAN = 1e-3  # in standard deviations; r* is 0/0 at the mean
_NEAR_END = 1 - 1e-6
_MOST_HALF_TILT = 2.0  # beyond it the next step holds the whole tail, and the correction overshoots


class Curve(NamedTuple):
    """V(u) = variance × (1 + linear u + square u² + quartic u⁴), and at least `variance` ×
    (1 − u/end)². It is then multiplied by (1 − u/end) to the power `closing`, which is 1 for a
    binomial and 2 for a beta. Each lane holds a curve of its own."""

    variance: Vector
    linear: Vector
    square: Vector
    quartic: Vector
    end: Vector
    closing: Vector


@plain_kernel
def fit_tails(shapes: np.ndarray, log_p: np.ndarray) -> None:
    """Fill `log_p` with log P(statistic ≥ observed) for each SHAPE; 0 where it cannot vary."""
    for case in range(0, len(shapes), LANES):
        variance, tails = load_field(shapes, case, "variance", LANES), filled(0.0, LANES)
        if as_bits(variance > NO_VARIANCE):
            half_step = 0.5 * load_field(shapes, case, "step_by_variance", LANES) / variance
            curve = gamma_like(
                variance,
                load_field(shapes, case, "third", LANES),
                load_field(shapes, case, "extra_fourth", LANES),
                load_field(shapes, case, "room", LANES),
                load_field(shapes, case, "is_beta_like", LANES) + 1.0,
            )
            excess = load_field(shapes, case, "excess", LANES) - half_step
            z = normal_score(curve, excess, half_step)
            tails = where(variance > NO_VARIANCE, log_normal_tail(z), 0.0)
        store_within(log_p, case, tails)


@helper
def gamma_like(
    variance: Vector, third: Vector, extra_fourth: Vector, room: Vector, closing: Vector
) -> Curve:
    """A sum of chi-squared terms, whose V(u) is (1 + cu)², but within a bounded range."""
    per_square = 1.0 / (variance * variance)
    linear = greater(third * per_square + closing / room, 0.0)
    square = greater(0.25 * linear * linear + 0.5 * extra_fourth * per_square / variance, 0.0)
    return Curve(variance, linear, square, filled(0.0, LANES), room, closing)


@helper
def sum_like(variance: Vector, third: Vector, fourth: Vector, end: Vector) -> Curve:
    """A sum of bounded scores. Four cumulants give a quadratic V(u), exact for a binomial count;
    the quartic term keeps it from reaching zero before the end of the range."""
    linear = third / (variance * variance)
    square = 0.5 * (fourth / (variance * variance * variance) - linear * linear)
    quartic = greater(-1.0 - end * (linear + end * square), 0.0) / (end * end * (end * end))
    return Curve(variance, linear, square, quartic, end, filled(0.0, LANES))


@helper
def normal_score(curve: Curve, excess: Vector, half_step: Vector) -> Vector:
    """The z whose upper normal tail is the curve's beyond `excess`.

    If the statistic moves in steps, `excess` lies halfway between two, and this is Daniels's (1987)
    second continuity correction.
    """
    deviation, per_end = sqrt(curve.variance), 1.0 / curve.end
    x = lesser(greater(excess, _NEAR_MEAN * deviation), _NEAR_END * curve.end)
    tilt, rate = _integrals(curve, per_end, x)
    root = sqrt(rate + rate)
    # The variance vanishes at the end of the range, where r* would turn back up.
    spread = greater(tilt * sqrt(_variance_at(curve, per_end, x)) / root, 0.5)
    half_tilt = lesser(tilt * half_step, _MOST_HALF_TILT)
    if as_bits(half_tilt > 1e-3):
        grown = exp(half_tilt)
        correction = (grown * grown - 1.0) / (2.0 * grown * half_tilt)
        spread = where(half_tilt > 1e-3, spread * correction, spread)
    z = root + log(spread) / root
    if as_bits(excess < 0.0):  # p is then about a half or more, and a gamma as skewed will do
        skewness = (curve.linear - curve.closing * per_end) * deviation
        z = where(excess < 0.0, gamma_score(lesser(excess / deviation, -1e-300), skewness), z)
    return z


@helper
def _integrals(curve: Curve, per_end: Vector, x: Vector) -> tuple[Vector, Vector]:
    """θ and J. Where V grows much over the range, they are taken over log(1 + growth × u)."""
    growth = 0.5 * curve.linear
    is_steep = growth * x > 1.0
    tilt = rate = span = per_growth = filled(0.0, LANES)
    if as_bits(is_steep):
        span, per_growth = log(1.0 + growth * x), 1.0 / growth
    for node in range(len(_NODES)):
        u, width = x * _NODES[node], x
        if as_bits(is_steep):
            grown = exp(span * _NODES[node])
            u = where(is_steep, (grown - 1.0) * per_growth, u)
            width = where(is_steep, span * grown * per_growth, x)
        term = width * _WEIGHTS[node] / _variance_at(curve, per_end, u)
        tilt, rate = tilt + term, rate + term * (x - u)
    return tilt, rate


@helper
def gamma_score(z: Vector, skewness: Vector) -> Vector:
    """`normal_score` for a gamma variable that is z standard deviations above its mean."""
    y, shift = 0.5 * skewness * z, skewness * (1 / 6)
    shrinkage = sqrt(2.0 * (y - log1p(y))) / magnitude(y)
    root = z * shrinkage
    score = root + shift
    if as_bits(z >= 0.0):
        score = where(z >= 0.0, root - log(shrinkage) / root, score)
    score = where(magnitude(y) < 1e-4, z + shift, score)
    return where(y <= -1.0, filled(-np.inf, LANES), score)


@helper
def _variance_at(curve: Curve, per_end: Vector, u: Vector) -> Vector:
    left = 1.0 - u * per_end
    polynomial = 1.0 + u * (curve.linear + u * (curve.square + u * u * curve.quartic))
    closed = where(curve.closing > 0.0, where(curve.closing > 1.0, left * left, left), 1.0)
    return curve.variance * greater(polynomial, left * left) * closed
