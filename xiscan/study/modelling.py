"""--test moderated and --also effect: the linear model's terms, and the values that it fits.

Only the model sees these values. Every other column is of the values as a scan uses them.
"""

from __future__ import annotations

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from xiscan.blocks import SparseBlock
from xiscan.design import reference_in
from xiscan.errors import XiscanError
from xiscan.io.labels.classes import as_label
from xiscan.io.matrices.base import Matrix
from xiscan.kernels.measures.linear import Response
from xiscan.phrases import as_option, counted, listed
from xiscan.scoring.calibration import needs_model
from xiscan.scoring.linear_model import REST, LinearModel, Terms, samples_to_express
from xiscan.study.comparison import LabelPlan
from xiscan.study.covariates import DEPTH, is_measurement, numbers_in
from xiscan.study.depth import Depths
from xiscan.study.scale import CountScale, ValueScale, describe_values, scale_in_words
from xiscan.study.wrapped import EveryGene, values_of

_PRIOR_COUNT = 2  # at the mean depth; edgeR's for log counts per million
# In single cells most counts are 0 or 1, and a prior count of 2 would all but undo the logarithm.
# This is what scanpy's log1p adds to a cell of 1,000 counts.
_PRIOR_COUNT_OF_CELLS = 0.1
_CELLS_MEAN_COUNT, _CELLS_SHARE_OF_ZEROS = 5, 0.7  # of raw counts, and of scaled ones
_WELL_EXPRESSED = 10  # counts, at the median depth
_FEW_GENES = 50  # for a median of ratios
_SCALED_BY = {
    "total": "scaled by each sample's total",
    "median-ratio": "scaled by median-ratio size factors",
}
_Extents = tuple[np.ndarray, np.ndarray, np.ndarray]
_EXTENTS: WeakKeyDictionary[Depths, _Extents] = WeakKeyDictionary()


def plan_model(plan: LabelPlan) -> None:
    """Leave out samples that the test cannot scale, and say which size factors will be needed."""
    plan.tests_by_model = plan.settings.test == "moderated"
    if not needs_model(plan.settings) or plan.settings.value_scale not in ("auto", "linear"):
        return
    depths = plan.depths
    if plan.options.normalise or plan.options.depth or not _scale(plan).is_counts:
        return
    totals = np.asarray(depths.of_matrix if depths.given is None else depths.given)
    if plan.tests_by_model:
        column = plan.options.depth_column
        plan.drop(~(totals > 0), f"no depth above 0 in {column}" if column else "no counts at all")
    if depths.given is None:
        depths.expect_size_factors(plan.used & (totals > 0))


def add_model(plan: LabelPlan) -> None:
    """Give the plan its linear model. No later step may leave samples out."""
    if not needs_model(plan.settings):
        return
    response, facts = _response(plan)
    terms, names = _terms(plan)
    reference = None
    if plan.per_class:
        code = reference_in(plan.label, plan.reference)
        reference = REST if code is None else (code,)
    plan.model = model = LinearModel(plan.label, terms, response, reference, plan.changes)
    _check_degrees_of_freedom(plan, model, names, reference == REST)
    plan.facts["model"] = {**facts, "terms": names, "residual_df": model.residual_df}
    if names:
        plan.notes.append(f"The linear model allows for {listed(names)}.")


def _scale(plan: LabelPlan) -> CountScale:
    """A sample of the genes is enough to recognise logarithms, but not counts."""
    sampled = plan.depths.estimate.scale
    return sampled if sampled.base else plan.depths.scale


def _terms(plan: LabelPlan) -> tuple[Terms, list[str]]:
    """Return the strata or blocks, and each covariate as a term of its own; and their names."""
    factors = {} if plan.strata is None else {plan.strata.name: plan.strata.codes}
    numbers = {}
    for name in sorted(plan.options.covariate):
        column = plan.columns[name]
        if is_measurement(column, plan.used):
            numbers[name] = numbers_in(column, plan.used, as_option("--covariate", name))
        else:
            factors[name] = as_label(name, column, plan.used).codes
    if plan.matched_depth is not None:
        numbers[f"log {DEPTH}"] = np.log(np.where(plan.used, plan.matched_depth, 1))
    return Terms([*factors.values()], [*numbers.values()]), [*factors, *numbers]


def _check_degrees_of_freedom(
    plan: LabelPlan, model: LinearModel, names: list[str], against_rest: bool
) -> None:
    name, terms = plan.label.name, listed(names)
    if model.class_df == 0:
        problem = (
            f"The class of {name!r} follows from {terms}, so the linear model cannot tell its "
            "effect from theirs. Leave that out of the design, or for donors give --pool."
        )
    elif model.residual_df == 0:
        problem = (
            f"The linear model of {listed([repr(name), *names])} fits "
            f"{counted(int(plan.used.sum()), 'sample')} exactly, and leaves nothing to estimate "
            f"the noise from. It needs replicates{', or fewer terms' if names else ''}."
        )
    else:
        if not against_rest and model.class_df < len(plan.label.classes) - 1:
            plan.warnings.append(
                f"Some classes of {name!r} cannot be told from others once {terms} is allowed "
                "for. The linear model compares only those that can."
            )
        return
    if plan.tests_by_model:
        raise XiscanError(problem)
    plan.warnings.append(f"{problem} So effect is left empty.")


def _response(plan: LabelPlan) -> tuple[Response, dict[str, Any]]:
    """Decide what the values are, say so in a note, and return how they become the response."""
    given, scale = plan.settings.value_scale, _scale(plan)
    if given != "none" and (plan.sizes is not None or plan.options.depth == "thin"):
        return _of_counts(plan, scale) if scale.is_counts else _of_amounts(plan)
    judged = _judged(plan, scale) if given == "auto" else ValueScale(given)
    if judged.name != "linear":
        return _as_they_are(plan, scale, judged)
    is_scaled_counts = scale.kind == "scaled" and scale.has_counts and not scale.is_unscaled
    if scale.is_counts or (is_scaled_counts and not plan.changes):
        return _of_counts(plan, scale)
    return _of_amounts(plan)


def _judged(plan: LabelPlan, scale: CountScale) -> ValueScale:
    """Return the judge's scale, unless it is a guess: that would multiply every effect, or take
    the logarithm of a logarithm."""
    judged = ValueScale.judged_from(scale.values, describe_values(plan.matrix, scale))
    if judged.name == "linear":
        is_guess = scale.kind in ("unknown", "calls")
    else:
        is_guess = judged.is_doubtful and not scale.values.are_mostly_zero
    return ValueScale("none", judged.because) if is_guess else judged


def _as_they_are(
    plan: LabelPlan, scale: CountScale, judged: ValueScale
) -> tuple[Response, dict[str, Any]]:
    note = "The linear model takes the values as they are"
    if judged.base:
        note += f": {scale_in_words(judged.name)}."
        if scale.values.are_too_large_for_logarithms and scale.is_finite:
            raise XiscanError(
                f"The values reach {scale.largest:,.0f}, which is too large for logarithms, so "
                f"the linear model would be wrong with --value-scale {judged.name}. Leave that "
                "option out, or give --value-scale none to fit them as they are."
            )
    elif judged.because:
        note += ". If they are amounts whose logarithms should be taken, give --value-scale linear."
        note += " effect is in their own units." if plan.per_class else ""
    else:
        note += "."
    plan.notes.append(note)
    unit = math.log2(judged.base) if judged.base else 1.0
    return Response(unit=unit), {"values": "logarithms" if judged.base else "as given"}


def _of_counts(plan: LabelPlan, scale: CountScale) -> tuple[Response, dict[str, Any]]:
    """The response is log2(1 + c / a), where a sample's a is the prior count at its depth. But for
    a constant, that is edgeR's log counts per million."""
    if scale.is_counts:
        per_value = np.ones(len(plan.used)) if plan.sizes is None else plan.sizes
        depths, by, words = _depths(plan)
    else:
        assert scale.one_count is not None
        typical = np.nanmedian(scale.one_count)
        depths = per_value = 1 / np.where(scale.one_count > 0, scale.one_count, typical)
        by, words = None, "as they were scaled"
    used = plan.used & (depths > 0)
    depths = np.where(used, depths / (math.fsum(depths[used]) / used.sum()), 1.0)
    prior = _PRIOR_COUNT_OF_CELLS if _ranks_cells(plan, scale) else _PRIOR_COUNT
    response = Response(gains=per_value / (prior * depths))
    facts: dict[str, Any] = {"values": "counts", "normalised": by, "prior_count": prior}
    note = f"The linear model takes log2 of the counts plus {prior}, {words}."
    if plan.tests_by_model:
        least = _WELL_EXPRESSED / (prior * float(np.median(depths[used])))
        response = response._replace(
            counts_per_value=np.array(per_value, float), well_expressed=least * (1 - 1e-9)
        )
        n_samples = samples_to_express(plan.label.class_sizes)
        facts["filter"] = {"counts": _WELL_EXPRESSED, "samples": n_samples}
        note += (
            f" A gene is filtered unless it has {_WELL_EXPRESSED} counts in about as many samples "
            "as the smallest class has."
        )
    plan.notes.append(note)
    return response, facts


def _ranks_cells(plan: LabelPlan, scale: CountScale) -> bool:
    """Return whether the effect stands beside a rank test of single cells."""
    if plan.tests_by_model or plan.options.pool:
        return False
    if not scale.is_counts:
        return scale.values.n_zeros > _CELLS_SHARE_OF_ZEROS * scale.values.n_values
    totals = np.asarray(plan.depths.of_matrix)[plan.used]
    return bool(np.median(totals) < _CELLS_MEAN_COUNT * len(plan.matrix.gene_ids))


def _depths(plan: LabelPlan) -> tuple[np.ndarray, str, str]:
    """Return numbers in proportion to the samples' depths; what they are; and that in words.

    What the user chose is obeyed. Else it is the median of ratios, if enough genes have no zero.
    """
    options, depths = plan.options, plan.depths
    if options.depth == "thin":
        return np.ones(len(plan.used)), "thin", "once thinned"
    if options.normalise and plan.sizes is not None:
        return plan.sizes, options.normalise, _SCALED_BY[options.normalise]
    if plan.matched_depth is not None:
        return plan.matched_depth, "total", _SCALED_BY["total"]
    if depths.given is not None:
        return depths.given, "column", f"scaled by {options.depth_column}"
    totals = np.asarray(depths.of_matrix)
    counted_in = plan.used & (totals > 0)
    factors, n_genes = depths.size_factors(counted_in, plan.workspace.memory // 2)
    if n_genes >= min(_FEW_GENES, len(plan.matrix.gene_ids) / 2) and all(factors[counted_in] > 0):
        return factors, "median-ratio", _SCALED_BY["median-ratio"]
    return totals if plan.sizes is None else plan.sizes, "total", _SCALED_BY["total"]


def _of_amounts(plan: LabelPlan) -> tuple[Response, dict[str, Any]]:
    """For intensities, TPM and their like, the response is log2 of the value. If some are zero, 1
    is added first; or the least other value, where 1 is not on their scale."""
    if plan.depths not in _EXTENTS:  # the subsets share one pass
        _EXTENTS[plan.depths] = _extents(plan.matrix)
    lows, highs, zeros = _EXTENTS[plan.depths]
    sizes = 1.0 if plan.sizes is None else plan.sizes
    least, largest = float((lows / sizes)[plan.used].min()), (highs / sizes)[plan.used].max()
    has_zeros = bool(zeros[plan.used].any())
    added = 0.0 if not has_zeros else 1.0 if least <= 1 < largest / 10 or not largest else least
    plus = f" plus {added:.4g}" if added else ""
    plan.notes.append(
        f"The linear model takes log2 of the values{plus}"
        + ("." if plan.changes else ", and does not normalise them.")
    )
    if added > 1:
        plan.notes[-1] += " So a zero stands for an amount below the least that was measured."
    gains = np.full(len(plan.used), 1 / added if added else 1.0)
    return Response(gains, offset=float(has_zeros)), {"values": "amounts", "added": added}


def _extents(matrix: Matrix) -> _Extents:
    """Return each sample's least and largest positive value, and whether it has a zero."""
    n = matrix.n_samples
    least, largest, n_non_zero = np.full(n, np.inf), np.zeros(n), np.zeros(n, np.int64)
    for block in EveryGene(matrix):
        values = values_of(block).astype(float)
        lows, highs = np.where(values > 0, values, np.inf), np.where(values > 0, values, 0)
        if isinstance(block, SparseBlock):
            samples = block[:].samples
            np.minimum.at(least, samples, lows)
            np.maximum.at(largest, samples, highs)
            n_non_zero += np.bincount(samples[values != 0], minlength=n)
        else:
            least, largest = np.fmin(least, lows.min(axis=0)), np.fmax(largest, highs.max(axis=0))
            n_non_zero += np.count_nonzero(values, axis=0)
    return least, largest, n_non_zero < len(matrix.gene_ids)
