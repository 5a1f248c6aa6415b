"""A matrix shaped like the TCGA breast cancer study, on a log scale, with planted genes."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from xiscan.simulation.models import Model, OddClassOut

CLASS_SIZES = {"ER+/PR+": 754, "ER-/PR-": 238, "ER+/PR-": 133, "ER-/PR+": 18}
SAMPLES = sum(CLASS_SIZES.values())
GENES = 20_531
SHARES = np.array(list(CLASS_SIZES.values())) / SAMPLES

_SILENT_SHARE = 0.15  # genes near the detection limit, which have zeros
_BANDS = ndtri((np.arange(8) + 0.5) / 8)


def planted_patterns() -> list[tuple[str, Model]]:
    """Four ways for one class to differ, each strong, moderate and weak."""
    strengths = ((2.0, 4.0, 0.995, 0.015), (1.0, 2.5, 0.97, 0.03), (0.5, 1.5, 0.9, 0.06))
    return [
        (name, OddClassOut(SHARES, means, sd))
        for shift, scale, mode, band_sd in strengths
        for name, means, sd in (
            ("shift", [shift], 1.0),
            ("spread", [0.0], scale),
            ("bimodal", [-mode, mode], np.sqrt(1 - mode**2)),  # mean 0 and variance 1, still
            ("wiggly", _BANDS, band_sd),
        )
    ]


def draw_codes(samples: int, rng: np.random.Generator) -> np.ndarray:
    """The study's class shares, as nearly as this many samples allow, in random order."""
    positions = (np.arange(samples) + 0.5) / samples
    return rng.permutation(np.searchsorted(np.cumsum(SHARES), positions))


def draw_noise(samples: int, genes: int, rng: np.random.Generator) -> np.ndarray:
    silent = rng.random((genes, 1)) < _SILENT_SHARE
    levels = np.where(silent, rng.uniform(-2, 2, silent.shape), rng.normal(9, 2, silent.shape))
    return np.maximum(_rescale(rng.standard_normal((genes, samples)), levels, rng), 0)


def to_log_expression(standard: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Planted genes are well expressed and never cut off at zero, which would change their ξ′."""
    return _rescale(standard * 0.4, rng.uniform(11, 13, (len(standard), 1)), rng)


def _rescale(standard: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return levels + standard * rng.uniform(0.4, 1.2, levels.shape)
