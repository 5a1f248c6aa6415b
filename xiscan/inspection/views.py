"""The paper's comparison of measures on three views of one gene, and changes of scale."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan import comparators
from xiscan.errors import XiscanError
from xiscan.inspection import LOGARITHMS
from xiscan.phrases import counted, significant
from xiscan.results.one_gene import GeneScorer, ScoredGene, without_test
from xiscan.scoring.formulas.one_gene import chatterjee_over_codings

_MOST_FORCED = 0.02  # of the samples; this many forced matches add about 0.02 to ξ′
_TEST_RESULTS = ("p_value", "neg_log10_p", "p_method", "scale", "z", "p_wald")


def three_views(given: ScoredGene) -> tuple[dict[str, ScoredGene], list[str]]:
    """The views that this gene allows, and warnings about them."""
    views = {"given": given}
    if given.scores["xi"] is None:
        return views, []
    values, codes = given.row[given.used], given.label.codes[given.used]
    if np.abs(values.astype(float)).max() > 1e150:
        return views, [
            "Some values are infinite, or too large to square, so class means are not defined. "
            "The transformed views, η², dCor and HSIC are left out."
        ]

    *transformed, constant = within_classes(values, codes)
    cautions = list(filter(None, [split_ties_warning(values, codes)]))
    if constant:
        cautions.append(
            f"{counted(constant, 'class')} with only one distinct value "
            f"{'sits' if constant == 1 else 'sit'} at 0 in the two transformed views."
        )
    # These views were made from the labels, so a test of them would mean nothing.
    scorer = GeneScorer(given.design, given.label, without_test(given.settings, given.design))
    for name, changed in zip(("centred", "standardised"), transformed, strict=True):
        row = np.full(len(given.row), np.nan)
        row[given.used] = changed
        view = scorer.score(row, given.gene, given.gene_name)
        views[name] = replace(
            view,
            scores=view.scores | dict.fromkeys(_TEST_RESULTS),
            value_name=f"{given.value_name} ({name})",
        )
    return views, cautions


def measures(view: ScoredGene) -> tuple[dict[str, Any], list[str]]:
    """One row of the comparison, and the reasons for any gaps in it."""
    row = {name: view.with_nan[name] for name in ("xi", "ci_low", "ci_high")}
    row |= dict.fromkeys(("eta2", "dcor", "hsic"), math.nan)
    row |= dict.fromkeys(("chatterjee_min", "chatterjee_median", "chatterjee_max"), math.nan)
    row |= {"codings": 0, "all_codings": False}
    if view.scores["xi"] is None:
        return row, []

    values, codes = view.row[view.used], view.label.codes[view.used]
    codings = chatterjee_over_codings(values, codes, view.settings.seed)
    row |= {
        "chatterjee_min": codings.min(),
        "chatterjee_median": np.median(codings),
        "chatterjee_max": codings.max(),
        "codings": len(codings),
        "all_codings": len(codings) == math.factorial(view.scores["n_classes"]),
    }
    if np.abs(values.astype(float)).max() > 1e150:
        return row, []
    row["eta2"] = comparators.eta_squared(values, codes).statistic
    row["dcor"] = comparators.distance_correlation(values, codes)
    try:
        row["hsic"] = comparators.hsic(values, codes)
    except XiscanError as error:
        return row, [str(error)]
    return row, []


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
