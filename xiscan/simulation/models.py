"""Joint distributions of a value and a class, and their population coefficients.

The genes of a matrix share one label, so a model draws values *given* the classes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np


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
