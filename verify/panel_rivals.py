"""Other ways to choose a few genes, and the one classifier that judges them all.

Each takes samples × genes and their classes, and gives the columns of a panel in the order chosen.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import f_classif

LEAST_CORRELATION = 0.001  # what mrmr-selection puts in place of a smaller one
L1_GENES = 500
TREES = 50


def f_statistics(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "(?s)Features .* are constant")
        return np.nan_to_num(f_classif(X, y)[0])


def largest_f(X: np.ndarray, y: np.ndarray, size: int) -> list[int]:
    return np.argsort(-f_statistics(X, y), kind="stable")[:size].tolist()


def mrmr_package(X: np.ndarray, y: np.ndarray, size: int) -> list[int]:
    """`mrmr-selection`, handed its default F and correlation for all genes at once."""
    with warnings.catch_warnings():  # importing it would silence every warning of the process
        from mrmr import mrmr_classif

    unit = _unit_columns(X)

    def relevance(**_: Any) -> pd.Series:
        return pd.Series(f_statistics(X, y))

    def redundancy(target_column: int, features: Sequence[int], **_: Any) -> pd.Series:
        return pd.Series((unit[:, target_column] @ unit)[list(features)], index=features)

    frame, classes = pd.DataFrame(X, copy=False), pd.Series(y)
    return mrmr_classif(frame, classes, size, relevance, redundancy, show_progress=False)


def mrmr(X: np.ndarray, y: np.ndarray, size: int) -> list[int]:
    """The package's rule, F over mean |correlation|, without its genes × genes table."""
    relevance, unit = f_statistics(X, y).astype(float), _unit_columns(X)
    chosen, overlap = [int(relevance.argmax())], np.zeros(len(relevance))
    while len(chosen) < size:
        relevance[chosen[-1]] = -np.inf
        overlap += np.maximum(np.abs(unit[:, chosen[-1]] @ unit), LEAST_CORRELATION)
        chosen.append(int(np.argmax(relevance / overlap)))
    return chosen


def _unit_columns(X: np.ndarray) -> np.ndarray:
    centred = X - X.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-30)


def l1_path(X: np.ndarray, y: np.ndarray, size: int) -> list[int]:
    """Genes in the order that they enter an L1 logistic regression of each class on the rest.

    It is fitted to the L1_GENES standardised genes that go most with a class.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.multiclass import OneVsRestClassifier

    membership = (y[:, np.newaxis] == np.unique(y)).astype(X.dtype)
    scaled = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-30)
    pull = np.abs((membership - membership.mean(axis=0)).T @ scaled).max(axis=0)
    kept = np.argsort(-pull)[:L1_GENES]
    scaled = scaled[:, kept].astype(float)
    entered: dict[int, None] = {}
    for strength in np.geomspace(1.05, 1000, 40) / pull.max():
        model = LogisticRegression(
            C=strength, solver="liblinear", intercept_scaling=100, random_state=0, tol=1e-3
        )
        model.set_params(**_l1_penalty())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fits = OneVsRestClassifier(model).fit(scaled, y).estimators_
        weight = np.abs([fit.coef_[0] for fit in fits]).max(axis=0)
        entered |= dict.fromkeys(kept[np.argsort(-weight)[: np.count_nonzero(weight)]].tolist())
        if len(entered) >= size:
            break
    return list(entered)[:size]


def _l1_penalty() -> dict[str, Any]:
    """scikit-learn 1.8 changed how it is asked for."""
    from sklearn import __version__

    is_new = tuple(map(int, __version__.split(".")[:2])) >= (1, 8)
    return {"l1_ratio": 1} if is_new else {"penalty": "l1"}


def forest_hits(X: np.ndarray, y: np.ndarray, held: np.ndarray) -> int:
    """How many of the samples in the mask `held` a forest grown on the others classifies right."""
    forest = RandomForestClassifier(TREES, random_state=0).fit(X[~held], y[~held])
    return int(np.sum(forest.predict(X[held]) == y[held]))
