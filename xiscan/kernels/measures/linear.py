"""Fit a linear model to each gene by least squares, with the sweep operator (Goodnight 1979).

Samples with the same row of the design matrix form a *cell*. A gene's responses are added up in
each cell as whole numbers, and all else runs over the cells in their sorted order. So neither the
order of the samples nor whether zeros are stored changes a bit of the result.

The factor with most levels, the *blocks*, gets no columns: its means are subtracted instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

# A column is determined by earlier ones if they leave this share of its sum of squares.
_DETERMINED = 1e-9
_ROUNDING = 1e-12  # a share of a gene's sum of squares that is indistinguishable from zero

GENE_FIT = np.dtype(
    [
        ("n", np.int64),  # finite responses
        ("n_unusable", np.int64),  # values that are not missing, but give no finite response
        ("n_well_expressed", np.int64),
        ("total_count", np.float64),
        ("mean", np.float64),
        ("null_squares", np.float64),  # the residual sum of squares without the classes
        ("null_df", np.int64),  # its degrees of freedom
        ("class_squares", np.float64),  # what all classes together explain of it
        ("class_df", np.int64),
    ]
)


class Cells(NamedTuple):
    """The design matrix: a row for each cell, with one entry for each term."""

    of_sample: np.ndarray  # int64: each sample's cell, or -1 if it is not used
    sizes: np.ndarray  # int64: each cell's samples
    first_of_block: np.ndarray  # int64: block b has the cells from entry b up to entry b + 1
    columns: np.ndarray  # int64, cells × terms: where the entries stand; the class's is last
    entries: np.ndarray  # float64, cells × terms
    n_covariates: int  # the columns before those of the classes
    is_baseline: np.ndarray  # bool, for each class; if none is, each is compared with the rest


class Response(NamedTuple):
    """How a value becomes the response: `log2(offset + gain * value)`, or else `unit * value`."""

    gains: np.ndarray = np.empty(0)  # for each sample; empty if no logarithm is taken
    offset: float = 1.0  # 1, so that a zero stays zero; or 0 if no value is zero
    unit: float = 1.0
    # Only if rare genes are filtered: the counts that a value of 1 stands for in each sample, and
    # the least `gain * value` of a gene that is well expressed.
    counts_per_value: np.ndarray = np.empty(0)
    well_expressed: float = 0.0


@kernel
def sweep_design(cells: Cells, matrix: np.ndarray, is_swept: np.ndarray) -> None:
    """Do once what all genes without missing values share. See `_invert`."""
    _invert(cells, cells.sizes, matrix, is_swept, np.empty(len(matrix)), np.empty(len(matrix)))


@kernel
def fit_genes(
    values: np.ndarray,
    offsets: np.ndarray,
    samples: np.ndarray,
    response: Response,
    cells: Cells,
    complete: np.ndarray,
    complete_swept: np.ndarray,
    fits: np.ndarray,
    effects: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill a GENE_FIT for each gene, and its row of `effects` and `variances` (genes × classes).

    Gene g has `values[offsets[g]:offsets[g + 1]]` at those `samples`, and zero elsewhere. Without
    `samples`, it has a value for every sample. An effect is the class less the baseline, or less
    the rest in a model of those two. Its variance is for a residual variance of 1. Both are NaN
    if the other terms determine the difference. `complete` and its mask are from `sweep_design`.
    """
    own, own_swept = np.empty_like(complete), np.empty_like(complete_swept)
    products, scratch = np.empty((2, len(complete)))
    counts, sums = np.empty((2, len(cells.sizes)), np.int64)
    responses, their_cells = np.empty(len(cells.of_sample)), np.empty_like(cells.of_sample)
    n_used = cells.sizes.sum()

    for gene in range(len(fits)):
        fit, stored = fits[gene], slice(offsets[gene], offsets[gene + 1])
        for cell in range(len(counts)):
            counts[cell], sums[cell] = cells.sizes[cell], 0
        fit["n"] = n_used
        n_non_zero = _respond(
            values[stored], samples[stored], response, cells, fit, counts, responses, their_cells
        )
        grain, squares = _add_up(responses[:n_non_zero], their_cells, fit, sums)
        inverse, is_swept = complete, complete_swept
        if fit["n"] < n_used:
            inverse, is_swept = own, own_swept
            _invert(cells, counts, inverse, is_swept, products, scratch)
        explained, n_blocks = _remove_blocks(cells, counts, sums, grain, products)
        of_covariates, rank = _remove_covariates(cells.n_covariates, inverse, is_swept, products)
        left = squares - explained - of_covariates
        fit["null_squares"] = left if left > _ROUNDING * squares else 0.0
        fit["null_df"] = fit["n"] - n_blocks - rank
        _compare(cells, inverse, is_swept, products, fit, effects[gene], variances[gene])


@helper
def _respond(
    values: np.ndarray,
    samples: np.ndarray,
    response: Response,
    cells: Cells,
    fit: np.void,
    counts: np.ndarray,
    responses: np.ndarray,
    their_cells: np.ndarray,
) -> int:
    """List the finite responses that are not zero, and return their number. Take the samples
    without a response off `counts` and the fit's n."""
    n_listed = 0
    for i in range(len(values)):
        sample = np.int64(samples[i]) if len(samples) else i
        cell, value = cells.of_sample[sample], values[i]
        if cell < 0 or value == 0:
            continue
        if len(response.gains):
            scaled = response.gains[sample] * value
            y = np.log2(response.offset + scaled) if value > 0 else np.nan
            if len(response.counts_per_value) and value > 0:
                fit["n_well_expressed"] += scaled >= response.well_expressed
                fit["total_count"] += np.rint(value * response.counts_per_value[sample])
        else:
            y = response.unit * value
        if not math.isfinite(y):
            counts[cell] -= 1
            fit["n"] -= 1
            fit["n_unusable"] += not math.isnan(value)
        elif y != 0:
            responses[n_listed], their_cells[n_listed] = y, cell
            n_listed += 1
    return n_listed


@helper
def _add_up(
    responses: np.ndarray, their_cells: np.ndarray, fit: np.void, sums: np.ndarray
) -> tuple[float, float]:
    """Add the responses to their cells' `sums`, and set the fit's mean. Return the unit of those
    sums, and the sum of squares. A gene without zeros is measured from its least response."""
    least, greatest = np.inf, -np.inf
    for y in responses:
        least, greatest = min(least, y), max(greatest, y)
    origin = least if 0 < len(responses) == fit["n"] else 0.0
    span = max(abs(least - origin), abs(greatest - origin)) if len(responses) else 0.0
    fit["mean"] = origin
    if span == 0:
        return 0.0, 0.0
    steps = 2.0**62 / fit["n"]  # no sum can overflow
    total, squares = np.int64(0), np.int64(0)
    for i in range(len(responses)):
        share = (responses[i] - origin) / span
        whole = np.int64(np.rint(share * steps))
        sums[their_cells[i]] += whole
        total += whole
        squares += np.int64(np.rint(share * share * steps))
    grain = span / steps
    fit["mean"] += total * grain / fit["n"]
    return grain, squares * grain * span


@helper
def _invert(
    cells: Cells,
    counts: np.ndarray,
    matrix: np.ndarray,
    is_swept: np.ndarray,
    totals: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Fill `matrix` with X′X within blocks, for so many samples in each cell, and sweep it.

    The covariates are swept out of all of it. Then, if there is a baseline, the other classes are
    swept within their own corner. Without one, `is_swept` marks the classes that could be.
    """
    n_columns, n_terms = len(matrix), cells.columns.shape[1]
    matrix[:], norms[:] = 0.0, 0.0
    for block in range(len(cells.first_of_block) - 1):
        totals[:], n = 0.0, 0
        for cell in range(cells.first_of_block[block], cells.first_of_block[block + 1]):
            n += counts[cell]
            for term in range(n_terms):
                row, weighted = cells.columns[cell, term], counts[cell] * cells.entries[cell, term]
                totals[row] += weighted
                norms[row] += weighted * cells.entries[cell, term]
                for other in range(n_terms):
                    matrix[row, cells.columns[cell, other]] += weighted * cells.entries[cell, other]
        for row in range(n_columns):
            if totals[row] != 0:
                for column in range(n_columns):
                    matrix[row, column] -= totals[row] * totals[column] / n

    has_baseline = _has_baseline(cells)
    for k in range(n_columns):
        is_swept[k] = matrix[k, k] > _DETERMINED * norms[k]
        if k < cells.n_covariates:
            if is_swept[k]:
                _sweep(matrix, k, 0)
        elif cells.is_baseline[k - cells.n_covariates]:
            is_swept[k] = False
        elif has_baseline and is_swept[k]:
            _sweep(matrix, k, cells.n_covariates)


@helper
def _has_baseline(cells: Cells) -> bool:
    n_baseline = 0
    for is_baseline in cells.is_baseline:
        n_baseline += is_baseline
    return n_baseline > 0


@helper
def _sweep(matrix: np.ndarray, k: int, first: int) -> None:
    """Sweep the corner from `first` onwards on column k. Among swept columns it then holds minus
    the inverse; between those and another column, that column's regression coefficients."""
    pivot = matrix[k, k]
    for row in range(first, len(matrix)):
        if row != k and matrix[row, k] != 0:
            ratio = matrix[row, k] / pivot
            for column in range(first, len(matrix)):
                matrix[row, column] -= ratio * matrix[k, column]
            matrix[row, k] = ratio
    for column in range(first, len(matrix)):
        matrix[k, column] = matrix[column, k]
    matrix[k, k] = -1 / pivot


@helper
def _remove_blocks(
    cells: Cells, counts: np.ndarray, sums: np.ndarray, grain: float, products: np.ndarray
) -> tuple[float, int]:
    """Fill `products` with X′y within blocks. Return the sum of squares that the blocks' means
    explain, and how many blocks have a response."""
    products[:] = 0.0
    explained, n_blocks = 0.0, 0
    for block in range(len(cells.first_of_block) - 1):
        first, stop = cells.first_of_block[block], cells.first_of_block[block + 1]
        n, total = 0, 0
        for cell in range(first, stop):
            n, total = n + counts[cell], total + sums[cell]
        if n == 0:
            continue
        mean = total * grain / n
        explained, n_blocks = explained + n * mean * mean, n_blocks + 1
        for cell in range(first, stop):
            centred = sums[cell] * grain - counts[cell] * mean
            for term in range(cells.columns.shape[1]):
                products[cells.columns[cell, term]] += centred * cells.entries[cell, term]
    return explained, n_blocks


@helper
def _remove_covariates(
    n_covariates: int, matrix: np.ndarray, is_swept: np.ndarray, products: np.ndarray
) -> tuple[float, int]:
    """Take the covariates out of the classes' `products`. Return the sum of squares that they
    explain, and their rank."""
    explained, rank = 0.0, 0
    for row in range(n_covariates):
        if not is_swept[row]:
            continue
        rank += 1
        for column in range(n_covariates):
            if is_swept[column]:
                explained -= products[row] * matrix[row, column] * products[column]
        for column in range(n_covariates, len(products)):
            products[column] -= matrix[row, column] * products[row]
    return explained, rank


@helper
def _compare(
    cells: Cells,
    matrix: np.ndarray,
    is_swept: np.ndarray,
    products: np.ndarray,
    fit: np.void,
    effects: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill one gene's `effects` and `variances`; with a baseline, its class_squares and df too."""
    first, has_baseline = cells.n_covariates, _has_baseline(cells)
    for j in range(len(effects)):
        k = first + j
        effects[j] = variances[j] = np.nan
        if not is_swept[k]:
            continue
        if not has_baseline:
            effects[j], variances[j] = products[k] / matrix[k, k], 1 / matrix[k, k]
            continue
        effect, is_estimable = 0.0, True
        for other in range(first, len(products)):
            if is_swept[other]:
                effect -= matrix[k, other] * products[other]
            elif not cells.is_baseline[other - first] and matrix[k, other] ** 2 > _DETERMINED:
                is_estimable = False  # that class stands in for a baseline that it never meets
        fit["class_squares"] += effect * products[k]
        fit["class_df"] += 1
        if is_estimable:
            effects[j], variances[j] = effect, -matrix[k, k]
