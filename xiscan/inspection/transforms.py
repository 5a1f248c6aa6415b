"""Changes of scale, and the two views that take a class's level and spread away."""

from __future__ import annotations

import math

import numpy as np

from xiscan.errors import XiscanError
from xiscan.inspection.scales import LOGARITHMS
from xiscan.results.wording import significant

_MOST_FORCED = 0.02  # of the samples; this many forced matches add about 0.02 to ξ′


def undo_logarithm(row: np.ndarray, used: np.ndarray, logarithm: str, gene: str) -> np.ndarray:
    base, added, formula = LOGARITHMS[logarithm]
    with np.errstate(over="ignore"):
        plain = base ** row.astype(float) - added
    if np.any(used & np.isfinite(row) & (plain > 1e100)):
        largest = significant(float(row[used & np.isfinite(row)].max()))
        raise XiscanError(
            f"Gene {gene!r} has values up to {largest}, too large for logarithms, so {formula} "
            "makes no sense. Leave out --unlog."
        )
    return plain


def within_classes(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Finite values centred, and standardised, in each class; and how many classes are constant.

    Sums are exact, so that the order of the samples changes nothing.
    """
    centred, standardised = np.zeros((2, len(values)))
    constant = 0
    order = np.argsort(codes, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        own = values[members].astype(float)
        if own.min() == own.max():
            constant += 1
            continue
        centred[members] = own - math.fsum(own) / len(own)
        unit = centred[members] / np.abs(centred[members]).max()
        standardised[members] = unit / math.sqrt(math.fsum(unit**2) / (len(own) - 1))
    return centred, standardised, constant


def split_ties_warning(values: np.ndarray, codes: np.ndarray) -> str | None:
    """Warn if ties that span classes would, once shifted by class, sort into runs of one class."""
    levels, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    stride = int(codes.max()) + 1
    classes_at = np.bincount(np.unique(group * stride + codes) // stride)
    forced = np.where(classes_at > 1, sizes - classes_at, 0)
    if forced.sum() < _MOST_FORCED * len(values):
        return None
    worst = forced.argmax()
    if levels[worst] == 0 and sizes[worst] >= 0.05 * len(values):
        cause = f"{sizes[worst] / len(values):.0%} of the values are zero"
        what = "the zeros"
    else:
        cause = f"{sizes[classes_at > 1].sum() / len(values):.0%} of the values are tied"
        what = "the ties"
    return (
        f"{cause}. Removing class means splits {what} by class, so the two transformed views "
        "show an association that the transformation itself made. Rely on the view as given."
    )
