"""The classical tests behind η² and the Kruskal–Wallis statistic."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, chdtrc


def f_test(eta2: np.ndarray, n: np.ndarray, n_classes: np.ndarray) -> np.ndarray:
    """The p-value of one-way ANOVA; NaN if no class has two samples."""
    within = np.where(n > n_classes, n - n_classes, np.nan)
    return betainc(within / 2, (n_classes - 1) / 2, 1 - eta2)


def kruskal_test(statistic: np.ndarray, n_classes: np.ndarray) -> np.ndarray:
    return chdtrc(n_classes - 1, statistic)
