"""Exponentials, logarithms and the normal tail, in every lane of a vector at once.

Each is right to about the last digit. Unlike the C library's, they do not depend on the CPU.
"""

from __future__ import annotations

import math
from typing import Any

from numba.core import cgutils

from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    LANES,
    Vector,
    as_bits,
    as_floats,
    broadcast,
    filled,
    greater,
    lesser,
    magnitude,
    reinterpret,
    vector_instruction,
    where,
)

# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_PER_LN2, _NORMAL_PEAK = 1 / (_LN2_HIGH + _LN2_LOW), 1 / math.sqrt(2 * math.pi)
_ROUNDER = 1.5 * 2.0**52 + 1023  # leaves a whole number, with an exponent's bias, in the last bits
_LEAST_EXPONENT = -708.0
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(11))
_FAR_TAIL = 30.0
# With t = 2/(2 + x), log(erfc(x)/t) + x² as a polynomial in 2t − 1: a Chebyshev fit to _FAR_TAIL.
_ERFC_SERIES = (
    -0.6717940840566924, 0.6726432239776599, 0.04734330684193589,
    -0.04689561023155803, -0.009872689368061498, 0.008824938570827336,
    0.001758933591156515, -0.0023458127310254377, -0.00014624718453139376,
    0.0006736809548103508, -9.373343402164807e-05, -0.00017431535393540247,
    7.139753047127175e-05, 3.179100542975298e-05, -3.019090489463784e-05,
    2.7214550588515542e-08, 8.601065866364728e-06, -2.7765678797484894e-06,
    -1.375864188550135e-06, 1.0894223101595905e-06, -2.4718770063704644e-08,
    -1.751415450741378e-07, 4.48609815719968e-08, 5.211042259530718e-10,
)  # fmt: skip


@vector_instruction
def polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """By Estrin's scheme, whose steps need not wait for each other as Horner's do."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given, power = cgutils.unpack_tuple(builder, arguments[0]), arguments[1]
        terms = [broadcast(builder, coefficient, x.count) for coefficient in given]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [builder.fadd(low, builder.fmul(high, power)) for low, high in pairs]
            terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
        return terms[0]

    return x(coefficients, x), emit


@helper
def exp(x: Vector) -> Vector:
    """For x up to 709. What is too small for a float's full precision is 0."""
    rounded = x * _PER_LN2 + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    value = polynomial(_EXP_SERIES, rest) * reinterpret(reinterpret(rounded) << 52)
    return where(x >= _LEAST_EXPONENT, value, 0.0)


@helper
def log(x: Vector) -> Vector:
    """For finite x above zero."""
    shifted = reinterpret(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    doublings = as_floats(shifted >> 52) - 1023.0
    near_one = reinterpret((shifted & (2**52 - 1)) + _ROOT_HALF_BITS)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    rest = ratio * polynomial(_ATANH_SERIES, ratio * ratio)
    return doublings * _LN2_HIGH + (rest + doublings * _LN2_LOW)


@helper
def log1p(x: Vector) -> Vector:
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@helper
def normal_tail(z: Vector) -> Vector:
    """P(Z ≥ z). Past _FAR_TAIL, where it is under 1e-197, it loses digits."""
    factor, exponent = _tail_parts(z)
    beyond = factor * exp(exponent)
    return where(z < 0.0, 1.0 - beyond, beyond)


@helper
def log_normal_tail(z: Vector) -> Vector:
    factor, exponent = _tail_parts(z)
    if as_bits(z < 0.0):
        factor = where(z < 0.0, 1.0 - factor * exp(exponent), factor)
        exponent = where(z < 0.0, filled(0.0, LANES), exponent)
    if as_bits(z >= _FAR_TAIL):
        factor = where(z >= _FAR_TAIL, _NORMAL_PEAK / z, factor)
        exponent = where(z >= _FAR_TAIL, -0.5 * z * z - 1.0 / (z * z), exponent)
    return lesser(log(greater(factor, 1e-300)) + exponent, 0.0)


@helper
def _tail_parts(z: Vector) -> tuple[Vector, Vector]:
    """The tail beyond |z| is the first times the exponential of the second."""
    t = 2.0 / (magnitude(z) * 0.5**0.5 + 2.0)
    return 0.5 * t, polynomial(_ERFC_SERIES, t + t - 1.0) - 0.5 * z * z
