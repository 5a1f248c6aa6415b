"""What the values are: counts, counts scaled by sample, their logarithms, or something else.

    scale = scale_of(GeneSample(matrix))

Counts lie one apart. Scaling a sample changes that step and keeps it even, so the gaps between a
sample's smallest values show both the logarithm that was taken and what one count is worth.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix
from xiscan.study.wrapped import (
    VALUES_AT_ONCE,
    at_samples,
    small_runs,
    stack_genes,
    values_of,
    with_values,
)

SAMPLED_FROM = 5_000  # the first genes, so that a text file need not be parsed to its end
_RUNS = 8
_SHARE_SAMPLED = 1 / 64
_FEWEST_GENES, _FEWEST_VALUES = 64, 100_000

_BASES = {"": None, "log": math.e, "log2": 2.0, "log10": 10.0}
_LARGEST_LOGARITHM = 40
_STEP_TOLERANCE = 0.03  # enough for logarithms written with two decimals
_SAMPLES_TO_FIT = 1000
_MOST_STEPS = 8  # a wider gap is near a whole number of steps by chance


@dataclass(frozen=True)
class CountScale:
    """`kind` is one of:

    counts            whole numbers, none negative
    estimated counts  many of them whole, as RSEM and salmon write them
    scaled            counts times a factor for each sample, such as CPM
    log1p, log2p1, log10p1
                      logarithms of counts, scaled or not, in which a zero stays zero
    log, log2, log10  the same with another offset, as in limma's log-CPM
    linear            none negative and too large for logarithms, such as TPM
    unknown           anything else, such as microarray values, log-TPM or z-scores
    """

    kind: str
    smallest: float
    largest: float
    one_count: np.ndarray | None = None  # its worth in each sample, unlogged; NaN where unclear
    is_exact: bool = False  # whether nearly all samples show it; scaled RSEM counts do not

    @property
    def is_counts(self) -> bool:
        return self.kind in ("counts", "estimated counts")

    @property
    def base(self) -> float | None:
        """Of the logarithm, if one was recognised."""
        return _BASES.get(self.kind.removesuffix("p1").replace("log1p", "log"))

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.largest - self.smallest)

    @property
    def is_unscaled(self) -> bool:
        """Whether they are counts that were logged or shifted, but alike in every sample.

        Then the worth of one count says nothing of depth, and the totals do.
        """
        if self.one_count is None or not self.is_finite:
            return False
        steps = self.one_count[~np.isnan(self.one_count)]
        are_ones = np.count_nonzero(np.abs(steps - 1) < _STEP_TOLERANCE) >= 0.75 * len(
            self.one_count
        )
        return bool(are_ones or steps.max() < (1 + _STEP_TOLERANCE) * steps.min())

    @property
    def has_counts(self) -> bool:
        """Whether the values are counts, or can be turned back into them."""
        return (
            self.is_counts
            or self.is_unscaled
            or (self.is_exact and self.is_finite and self.smallest == 0)
        )

    @property
    def description(self) -> str:
        if self.is_counts:
            return self.kind
        if math.inf in (self.largest, -self.smallest):
            return "an infinite value"
        if self.base:
            return "logarithms of counts" if self.is_unscaled else "scaled and logged counts"
        if self.is_unscaled:
            return f"values from {self.smallest:.4g} that are evenly spaced, but are not counts"
        if self.kind == "scaled":
            return "scaled counts"
        return f"values from {self.smallest:.4g} to {self.largest:.4g} that are not counts"


class GeneSample:
    """The blocks of a few genes. Which genes depends on the matrix's shape alone."""

    def __init__(self, matrix: Matrix) -> None:
        n_genes = len(matrix.gene_ids)
        span = min(n_genes, SAMPLED_FROM)
        wanted = max(n_genes * _SHARE_SAMPLED, _FEWEST_GENES, _FEWEST_VALUES / matrix.n_samples)
        length = math.ceil(min(wanted, SAMPLED_FROM / 5) / _RUNS)
        if length * _RUNS >= span:
            runs = [range(span)]
        else:
            starts = ((span - length) * (2 * run + 1) // (2 * _RUNS) for run in range(_RUNS))
            runs = [range(start, start + length) for start in starts]
            if span - length < length * _RUNS:  # they would overlap
                runs = [range(length * _RUNS)]
        matrix.prepare(0, span)
        self._matrix = matrix
        self._runs = [small for run in runs for small in small_runs(matrix, run)]
        self._held: Block | None = None
        if sum(matrix.stored_in(run.start, run.stop) for run in self._runs) <= 2 * VALUES_AT_ONCE:
            self._held = stack_genes(list(self))

    def __iter__(self) -> Iterator[Block]:
        if self._held is not None:
            return iter([self._held])
        return (self._matrix.read(run.start, run.stop) for run in self._runs)


def scale_of(blocks: Iterable[Block]) -> CountScale:
    """`blocks` are gone through twice, unless they hold counts."""
    smallest, largest, non_zero, fractions = math.inf, -math.inf, 0, 0
    for block in blocks:
        values = values_of(block)
        if isinstance(block, SparseBlock) and values.size < len(block) * block.n_samples:
            smallest, largest = min(smallest, 0.0), max(largest, 0.0)
        if values.size:  # where all are missing, min and max keep their first argument
            smallest = min(smallest, float(np.fmin.reduce(values, axis=None)))
            largest = max(largest, float(np.fmax.reduce(values, axis=None)))
        if smallest >= 0:
            non_zero += int(np.count_nonzero(values > 0))
            if values.dtype.kind == "f":
                fractions += int(np.count_nonzero(values > np.floor(values)))
    if smallest >= 0 and not fractions and largest < math.inf:
        return CountScale("counts", smallest, largest)
    lowest = _three_smallest(blocks)
    kind, one_count, is_exact = _steps(lowest)
    is_linear = smallest >= 0 and _LARGEST_LOGARITHM < largest < math.inf
    if is_linear and fractions <= 0.75 * non_zero and not _differ(one_count):
        return CountScale("estimated counts", smallest, largest)
    if one_count is None:
        return CountScale("linear" if is_linear else "unknown", smallest, largest)
    if kind and smallest == 0:
        kind = "log1p" if kind == "log" else f"{kind}p1"
    scale = CountScale(kind or "scaled", smallest, largest, one_count, is_exact)
    # Whole numbers on both sides of zero, such as calls of copy number, count nothing.
    is_signed = not kind and scale.is_unscaled and np.mean(lowest[0] < 0) > 0.5
    return CountScale("unknown", smallest, largest) if is_signed else scale


def as_counts(block: Block, scale: CountScale) -> Block:
    """Undo the logarithm and the scaling. Only for a scale that `has_counts`."""
    if scale.one_count is None:
        return block
    values = values_of(block).astype(float)
    if scale.base:
        values = np.expm1(values * math.log(scale.base))
        values -= math.expm1(scale.smallest * math.log(scale.base))  # another pseudocount than 1
    elif scale.smallest > 0:
        values -= scale.smallest
    if scale.is_unscaled:
        values /= np.nanmedian(scale.one_count)
    else:
        values /= at_samples(block, scale.one_count)
    return with_values(block, np.rint(values).clip(min=0))


def _differ(one_count: np.ndarray | None) -> bool:
    """Whether a count is clearly worth something other than 1 in many samples."""
    return one_count is not None and np.mean(np.abs(one_count - 1) > _STEP_TOLERANCE) > 0.25


def _three_smallest(blocks: Iterable[Block]) -> np.ndarray:
    """Each sample's three smallest distinct values, as 3 × samples; infinite where it has fewer."""
    found = None
    for block in blocks:
        more = _smallest_sparse(block) if isinstance(block, SparseBlock) else _smallest(block)
        found = more if found is None else _smallest(np.concatenate([found, more]))
    assert found is not None
    return found


def _smallest(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        values = values.astype(float)
    found = [np.fmin.reduce(values, axis=0, initial=np.inf)]
    for _ in range(2):
        found.append(np.where(values > found[-1], values, np.inf).min(axis=0))
    return np.array(found, float)


def _smallest_sparse(block: SparseBlock) -> np.ndarray:
    block = block[:]
    samples = block.samples.astype(np.intp)
    values = np.asarray(block.values, np.result_type(block.values, np.float32))
    found = np.full((3, block.n_samples), np.inf, values.dtype)
    has_zero = np.bincount(samples, minlength=block.n_samples) < len(block)
    found[0, has_zero] = 0
    # Usually zero is everyone's smallest value, and that saves a pass.
    first = int(has_zero.all() and values.min(initial=1) > 0)
    if not first:
        values = np.where(np.isnan(values), np.inf, values)
    for place in range(first, 3):
        if place > first:
            above = np.flatnonzero(values > found[place - 1].take(samples))
            samples, values = samples.take(above), values.take(above)
        np.minimum.at(found[place], samples, values)
    return found.astype(float)


def _steps(smallest: np.ndarray) -> tuple[str, np.ndarray | None, bool]:
    """The logarithm under which values lie whole steps apart, and each sample's step.

    The last result says whether nearly every sample agrees.
    """
    is_telling = np.isfinite(smallest[0]) & np.isfinite(smallest[2])
    if (n_telling := np.count_nonzero(is_telling)) < 2:
        return "", None, False
    if n_telling > 2 * _SAMPLES_TO_FIT:  # chosen by value, so that their order does not matter
        lottery = smallest[2].view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        drawn = is_telling & (lottery < np.uint64(2**64 * _SAMPLES_TO_FIT // int(n_telling)))
        is_telling = drawn if np.count_nonzero(drawn) > _SAMPLES_TO_FIT / 4 else is_telling
    telling = smallest[:, is_telling]
    decimals = np.log10(np.diff(telling, axis=0).min(axis=0))
    if np.mean((decimals < -0.5) & (np.abs(decimals - np.rint(decimals)) < 1e-3)) > 1 / 3:
        return "", None, False  # the steps are those of rounding
    fits = {}
    for kind, base in _BASES.items():
        errors = _step_and_error(telling, base)[1]
        errors = errors[~np.isnan(errors)]
        if 2 * len(errors) >= telling.shape[1] and np.mean(errors <= _STEP_TOLERANCE) >= 0.75:
            fits[kind] = float(np.median(errors))
    if not fits:
        return "", None, False
    kind = min(fits, key=fits.__getitem__)
    step, errors = _step_and_error(smallest, _BASES[kind])
    misfit = errors > _STEP_TOLERANCE
    is_exact = bool(np.count_nonzero(misfit) <= 0.05 * n_telling)
    return kind, np.where(misfit | ~np.isfinite(step), np.nan, step), is_exact


def _step_and_error(smallest: np.ndarray, base: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The error is NaN where the values cannot tell."""
    with np.errstate(all="ignore"):
        first, second = np.diff(
            smallest if base is None else np.exp(smallest * math.log(base)), 1, 0
        )
        narrower = np.fmin(first, second)
        steps = np.maximum(first, second) / narrower
        errors = np.where(steps <= _MOST_STEPS + 0.5, np.abs(steps / np.rint(steps) - 1), np.nan)
        return first / np.rint(first / narrower), errors
