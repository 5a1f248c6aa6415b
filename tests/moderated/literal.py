"""Least squares for one gene, from the whole design matrix. Imports nothing from xiscan."""

import numpy as np


def dummies(codes):
    return (codes[:, None] == np.unique(codes)).astype(float)


def residuals(design, y):
    """The residual sum of squares, and the design's rank."""
    fitted = design @ np.linalg.lstsq(design, y, rcond=1e-9)[0]
    return np.sum((y - fitted) ** 2), np.linalg.matrix_rank(design, tol=1e-7)


def fit(y, classes, factors, numbers, own=None, reference=None):
    """All classes together; or the class `own` against the reference, or else against the rest."""
    present = (classes >= 0) & np.isfinite(y)
    y, classes = y[present], classes[present]
    terms = np.column_stack(
        [np.ones(len(y)), *(dummies(x[present]) for x in factors), *(x[present] for x in numbers)]
    )
    is_own = (classes == own)[:, None].astype(float)
    is_against_rest = own is not None and reference is None
    full = np.hstack([terms, is_own if is_against_rest else dummies(classes)])
    squares, rank = residuals(full, y)
    found = {"mean": y.mean(), "df": len(y) - rank, "variance": squares / max(len(y) - rank, 1)}
    if own is None:
        null_squares, null_rank = residuals(terms, y)
        class_df = rank - null_rank
        return found | {
            "class_df": class_df,
            "squares": (null_squares - squares) / max(class_df, 1),
        }

    others = terms
    if not is_against_rest:  # the model in which the class and the reference are one
        others = np.hstack([terms, dummies(np.where(classes == own, reference, classes))])
    if residuals(others, y)[1] == rank:
        return found | {"effect": np.nan, "unscaled": np.nan}
    left = is_own[:, 0] - others @ np.linalg.lstsq(others, is_own[:, 0], rcond=1e-9)[0]
    return found | {"effect": left @ y / (left @ left), "unscaled": 1 / (left @ left)}
