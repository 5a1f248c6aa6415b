"""What the linear model needs to know about the samples, besides their classes."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True)
class Model:
    """The terms of the linear model, and how a scanned value becomes its response.

    The last axis of each array runs over the samples of the matrix. The response is
    `log2(offset + gain * value)`, or `unit * value` if there are no gains.
    """

    factors: np.ndarray  # terms × samples: codes of strata, blocks and categorical covariates
    numbers: np.ndarray  # terms × samples: numeric covariates
    gains: np.ndarray | None = None
    offset: float = 1.0  # 0 only if no value is zero
    unit: float = 1.0
    # Only if rare genes are filtered: the counts that a value of 1 stands for in each sample, and
    # the least `gain * value` that counts as well expressed.
    counts_per_value: np.ndarray | None = None
    well_expressed: float = 0.0

    def take(self, samples: np.ndarray) -> Model:
        """Return the model of these samples alone."""
        arrays = {k: v[..., samples] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def digest(self) -> str:
        """Return a hash that differs between models that give different numbers."""
        digest = hashlib.sha256()
        for field in fields(self):
            value = getattr(self, field.name)
            digest.update(b"none" if value is None else np.asarray(value, "<f8").tobytes())
        return digest.hexdigest()[:16]
