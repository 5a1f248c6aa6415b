"""The named designs. A builder's keywords are the design's parameters, with their defaults."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from xiscan.errors import OptionError
from xiscan.simulation.models import Model, OddClassOut, Piecewise

MAX_CLASSES = 1_000
MAX_BLOCKS = 10_000
RECEPTOR_SHARES = np.array([0.66, 0.21, 0.115, 0.015])


def check_whole(name: str, value: Any, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise OptionError(
            f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}."
        )


def _check_number(name: str, value: Any, low: float, high: float, *, ends: bool = True) -> None:
    if isinstance(value, Real) and (low < float(value) < high or (ends and value in (low, high))):
        return
    span = f"from {low:g} to {high:g}" if ends else f"above {low:g} and below {high:g}"
    raise OptionError(f"{name} must be a number {span}; got {value!r}.")


def block(theta: float = 0.5, classes: int = 6) -> Model:
    return wiggly(theta, classes, blocks=classes)


def wiggly(theta: float = 0.5, classes: int = 6, blocks: int = 40) -> Model:
    _check_number("theta", theta, 0, 1)
    check_whole("classes", classes, 2, MAX_CLASSES)
    check_whole("blocks", blocks, 2, MAX_BLOCKS)
    preferred = np.eye(classes)[np.arange(blocks) % classes]
    return Piecewise(np.linspace(0, 1, blocks + 1), theta * preferred + (1 - theta) / classes)


def multinomial_logit(gamma: float = 0.5) -> Model:
    from scipy.special import softmax

    _check_number("gamma", gamma, 0, 1000)
    edges = np.linspace(0, 4, 2**14 + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    return Piecewise(edges, softmax(-gamma * (middles[:, None] - [1, 2, 3]) ** 2, axis=1))


def rare_signal(epsilon: float = 0.05, classes: int = 4) -> Model:
    check_whole("classes", classes, 3, MAX_CLASSES)
    _check_number("epsilon", epsilon, 0, 1 / classes, ends=False)
    rare = np.eye(classes)[0]
    return Piecewise([0, epsilon, 1], np.array([rare, (1 - rare) / (classes - 1)]))


def dominant_noise(epsilon: float = 0.08, delta: float = 0.3, classes: int = 4) -> Model:
    check_whole("classes", classes, 3, MAX_CLASSES)
    rare = classes - 1
    _check_number("epsilon", epsilon, 0, 1 / rare, ends=False)
    _check_number("delta", delta, 0, 1 / rare, ends=False)
    probabilities = np.full((classes, classes), float(epsilon))
    probabilities[:rare, :rare] = rare * epsilon * np.eye(rare)
    probabilities[:, rare] = 1 - rare * epsilon
    return Piecewise([*delta * np.arange(classes), 1], probabilities)


def signal_location(xi: float = 0.1, signal: str = "minority") -> Model:
    if signal not in ("minority", "majority"):
        raise OptionError(f"signal must be minority or majority; got {signal!r}.")
    shares = np.array([0.6, 0.4 / 3, 0.4 / 3, 0.4 / 3])
    carrier = np.eye(4)[0 if signal == "majority" else 1]
    share = shares @ carrier
    edges = [0, share, 1]
    structured = np.array([carrier, shares * (1 - carrier) / (1 - share)])
    strongest, _ = Piecewise(edges, structured).coefficients()
    _check_number("xi", xi, 0, np.floor(strongest * 1e4) / 1e4)
    weight = np.sqrt(xi / strongest)  # ξ′ is quadratic in the mixing weight
    return Piecewise(edges, (1 - weight) * shares + weight * structured)


def shifted(shift: float = 0.3) -> Model:
    _check_number("shift", shift, -1000, 1000)
    return OddClassOut(RECEPTOR_SHARES, [shift], 1)


def spread(scale: float = 1.4) -> Model:
    _check_number("scale", scale, 0.001, 1000)
    return OddClassOut(RECEPTOR_SHARES, [0], scale)


BUILDERS: dict[str, Callable[..., Model]] = {
    "block": block,
    "wiggly": wiggly,
    "multinomial-logit": multinomial_logit,
    "rare-signal": rare_signal,
    "dominant-noise": dominant_noise,
    "signal-location": signal_location,
    "shift": shifted,
    "spread": spread,
}


def check_parameters(design: str, given: Mapping[str, object]) -> None:
    """Refuse a parameter that this design would otherwise ignore."""
    known = list(inspect.signature(BUILDERS[design]).parameters) if design in BUILDERS else []
    for name in given:
        if name not in known:
            takes = ", ".join(["samples", "genes", "planted", "seed", *known])
            raise OptionError(f"The {design} design has no parameter {name}; it takes {takes}.")
