"""The paper's comparison of measures on three views of one gene."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from xiscan import comparators
from xiscan.errors import XiscanError
from xiscan.inspection.transforms import split_ties_warning, within_classes
from xiscan.phrases import counted
from xiscan.results.one_gene import GeneScorer, ScoredGene
from xiscan.scoring.formulas.codings import chatterjee_over_codings
from xiscan.scoring.significance.wald import WaldTest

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
    # The cheapest test, since its result is thrown away: these views were made from the labels.
    test = "shift" if given.design.paired else WaldTest.name
    scorer = GeneScorer(given.design, given.label, replace(given.settings, test=test))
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
