"""Joint distributions of a value and a class, and the named designs that are made of them.

The genes of a matrix share one label, so a model draws values *given* the classes. A design's
parameters are the keywords of its builder.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from xiscan.errors import OptionError


class Model(ABC):
    shares: np.ndarray  # P(class)

    @abstractmethod
    def draw(self, code: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Independent values of samples that belong to one class."""

    @abstractmethod
    def joint(self) -> np.ndarray:
        """P(value in cell, class), over cells so narrow that P(class | value) is flat in each."""

    def draw_given(self, codes: np.ndarray, genes: int, rng: np.random.Generator) -> np.ndarray:
        """Genes × samples; the genes are independent given the classes."""
        values = np.empty((genes, len(codes)))
        for code in np.unique(codes):
            members = np.flatnonzero(codes == code)
            values[:, members] = self.draw(code, (genes, len(members)), rng)
        return values

    def draw_noise(self, samples: int, genes: int, rng: np.random.Generator) -> np.ndarray:
        """Genes × samples from the same marginal distribution, independent of any label."""
        sizes = rng.multinomial(genes * samples, self.shares)
        pooled = np.concatenate([self.draw(code, (size,), rng) for code, size in enumerate(sizes)])
        rng.shuffle(pooled)
        return pooled.reshape(genes, samples)

    def coefficients(self) -> tuple[float, float]:
        """The population ξ′ and ξ″: Σ Var P(j | X) over Σ Var 1{Y = j}, plain and weighted."""
        joint = self.joint()
        joint = joint[joint.sum(axis=1) > 0]
        cells = joint.sum(axis=1)
        explained = cells @ (joint / cells[:, None] - self.shares) ** 2
        total = self.shares * (1 - self.shares)
        return (
            float(explained.sum() / total.sum()),
            float(self.shares @ explained / (self.shares @ total)),
        )


class Piecewise(Model):
    """A uniform value; `probabilities[b]` is P(class | value) between edges b and b + 1."""

    def __init__(self, edges: Sequence[float] | np.ndarray, probabilities: np.ndarray) -> None:
        self._edges = np.asarray(edges, float)
        widths = np.diff(self._edges)
        self._joint = probabilities * (widths / widths.sum())[:, None]
        self.shares = np.minimum(self._joint.sum(axis=0), 1)

    def draw(self, code: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        below = np.append(0, np.cumsum(self._joint[:, code]))
        return np.interp(rng.random(shape) * below[-1], below, self._edges)

    def joint(self) -> np.ndarray:
        return self._joint


class OddClassOut(Model):
    """Standard normal values, except in the second class: an equal mixture of normals."""

    ODD_CLASS = 1

    def __init__(self, shares: np.ndarray, means: Sequence[float] | np.ndarray, sd: float) -> None:
        self.shares = shares
        self._means = np.asarray(means, float)
        self._sd = sd

    def draw(self, code: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        values = rng.standard_normal(shape)
        if code == self.ODD_CLASS:
            return values * self._sd + rng.choice(self._means, shape)
        return values

    def joint(self) -> np.ndarray:
        from scipy.special import ndtr

        standard = np.linspace(-9, 9, 8001)
        edges = np.union1d(standard, self._means[:, None] + self._sd * standard)
        joint = np.outer(np.diff(ndtr(edges)), self.shares)
        below = ndtr((edges - self._means[:, None]) / self._sd).mean(axis=0)
        joint[:, self.ODD_CLASS] = np.diff(below) * self.shares[self.ODD_CLASS]
        return np.maximum(joint, 0)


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


# The tcga design: a matrix shaped like the TCGA breast cancer study, on a log scale.
TCGA_CLASS_SIZES = {"ER+/PR+": 754, "ER-/PR-": 238, "ER+/PR-": 133, "ER-/PR+": 18}
TCGA_SAMPLES = sum(TCGA_CLASS_SIZES.values())
TCGA_GENES = 20_531
TCGA_SHARES = np.array(list(TCGA_CLASS_SIZES.values())) / TCGA_SAMPLES

_SILENT_SHARE = 0.15  # genes near the detection limit, which have zeros
_BANDS = ndtri((np.arange(8) + 0.5) / 8)


def tcga_patterns() -> list[tuple[str, Model]]:
    """Four ways for one class to differ, each strong, moderate and weak."""
    strengths = ((2.0, 4.0, 0.995, 0.015), (1.0, 2.5, 0.97, 0.03), (0.5, 1.5, 0.9, 0.06))
    return [
        (name, OddClassOut(TCGA_SHARES, means, sd))
        for shift, scale, mode, band_sd in strengths
        for name, means, sd in (
            ("shift", [shift], 1.0),
            ("spread", [0.0], scale),
            ("bimodal", [-mode, mode], np.sqrt(1 - mode**2)),  # mean 0 and variance 1, still
            ("wiggly", _BANDS, band_sd),
        )
    ]


def draw_tcga_codes(samples: int, rng: np.random.Generator) -> np.ndarray:
    """The study's class shares, as nearly as this many samples allow, in random order."""
    positions = (np.arange(samples) + 0.5) / samples
    return rng.permutation(np.searchsorted(np.cumsum(TCGA_SHARES), positions))


def draw_tcga_noise(samples: int, genes: int, rng: np.random.Generator) -> np.ndarray:
    silent = rng.random((genes, 1)) < _SILENT_SHARE
    levels = np.where(silent, rng.uniform(-2, 2, silent.shape), rng.normal(9, 2, silent.shape))
    return np.maximum(_rescale(rng.standard_normal((genes, samples)), levels, rng), 0)


def to_log_expression(standard: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Planted genes are well expressed and never cut off at zero, which would change their ξ′."""
    return _rescale(standard * 0.4, rng.uniform(11, 13, (len(standard), 1)), rng)


def _rescale(standard: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return levels + standard * rng.uniform(0.4, 1.2, levels.shape)
