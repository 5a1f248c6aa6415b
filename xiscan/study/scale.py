"""The one judge of what the values are: counts, scaled counts, logarithms, calls or intensities.

`scale_of` gives a `CountScale`, which says whether the values have a sequencing depth and how to
turn them back into counts. `ValueScale` follows from it, and says how to take a ratio of them.

Counts lie one apart. Scaling a sample changes that step and keeps it even, so the gaps between a
sample's smallest values show both the logarithm that was taken and what one count is worth.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix
from xiscan.phrases import as_option
from xiscan.study.wrapped import (
    EveryGene,
    GeneSample,
    at_samples,
    dense_pieces,
    values_of,
    with_values,
)

_BASES = {"": None, "log": math.e, "log2": 2.0, "log10": 10.0}
_LARGEST_LOGARITHM = 40
_STEP_TOLERANCE = 0.03  # enough for logarithms written with two decimals
_SAMPLES_TO_FIT = 1000
_MOST_STEPS = 8  # a wider gap is near a whole number of steps by chance
_LARGEST_CALL = 100  # of a score or a percentage
_LARGEST_RATING = 300  # an H-score's

_LARGEST_LOG2 = 30  # of a billion
_LOG1P_OF_CP10K, _LOG1P_OF_CPM = math.log1p(1e4) + 1e-5, math.log1p(1e6) + 1e-5
SCALE_WORDS = {
    "linear": "not logged",
    "log1p": "natural logarithms, ln(1 + x)",
    "log2p1": "logarithms to base 2, log2(1 + x)",
    "log10p1": "logarithms to base 10, log10(1 + x)",
    "ln": "natural logarithms",
    "log2": "logarithms to base 2",
    "log10": "logarithms to base 10",
}


@dataclass
class ValueRange:
    """What all the genes' values are like. No order of adding the parts changes it."""

    smallest: float = 0.0
    largest: float = 0.0
    is_whole: bool = True
    n_values: int = 0
    n_zeros: int = 0
    least_positive: float = 0.0  # known only to `scale_of`

    @property
    def are_too_large_for_logarithms(self) -> bool:
        return self.largest > 2 * _LARGEST_LOG2  # intensities in proteomics can pass 2³⁰

    @property
    def are_mostly_zero(self) -> bool:
        return 2 * self.n_zeros > self.n_values

    @property
    def are_far_from_zero(self) -> bool:
        """Whether a gap parts the zeros from all other values, as in intensities or their logs."""
        if self.largest > _LARGEST_LOGARITHM:
            return self.least_positive > 100
        return self.least_positive > min(10, 0.45 * self.largest)

    @property
    def zero_is_undetected(self) -> bool:
        """False for centred or scaled values, in which a gene that was not seen is not zero."""
        return self.smallest >= 0 or self.is_whole

    def add(self, scores: Mapping[str, np.ndarray]) -> None:
        self.smallest = min(self.smallest, float(scores["smallest"].min()))
        self.largest = max(self.largest, float(scores["largest"].max()))
        self.is_whole &= bool(scores["is_whole"].all())
        self.n_values += int(scores["n_values"].sum())
        self.n_zeros += int(scores["n_zeros"].sum())


@dataclass(frozen=True)
class CountScale:
    """`kind` is one of:

    counts            whole numbers, none negative
    estimated counts  many of them whole, as RSEM and salmon write them
    calls             whole numbers that count no reads: mutations, genotypes, copy numbers, scores
    intensities       mostly whole numbers with no small ones, as in mass spectrometry
    scaled            counts times a factor for each sample, such as CPM
    log1p, log2p1, log10p1
                      logarithms of counts, scaled or not, in which a zero stays zero
    log, log2, log10  the same with another offset, as in limma's log-CPM
    linear            none negative and too large for logarithms, such as TPM
    unknown           anything else, such as microarray values, log-TPM or z-scores
    """

    kind: str
    values: ValueRange
    one_count: np.ndarray | None = None  # its worth in each sample, unlogged; NaN where unclear
    is_exact: bool = False  # whether nearly all samples show it; scaled RSEM counts do not

    @property
    def is_counts(self) -> bool:
        return self.kind in ("counts", "estimated counts")

    @property
    def is_summable(self) -> bool:
        """Whether the values are amounts as they were measured, so that a total has a meaning."""
        return self.is_counts or self.kind in ("calls", "intensities")

    @property
    def smallest(self) -> float:
        return self.values.smallest

    @property
    def largest(self) -> float:
        return self.values.largest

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
        """Whether the values can be summed as counts are, or can be turned back into them."""
        return (
            self.is_summable
            or self.is_unscaled
            or (self.is_exact and self.is_finite and self.smallest == 0)
        )

    @property
    def description(self) -> str:
        if self.is_counts:
            return self.kind
        if self.kind == "calls":
            return f"whole numbers up to {self.largest:.0f} that look like calls or scores"
        if self.kind == "intensities":
            return "intensities (hardly any value is small, as many counts would be)"
        if math.inf in (self.largest, -self.smallest):
            return "an infinite value"
        if self.base:
            return "logarithms of counts" if self.is_unscaled else "scaled and logged counts"
        if self.is_unscaled:
            return f"values from {self.smallest:.4g} that are evenly spaced, but are not counts"
        if self.kind == "scaled":
            return "scaled counts"
        return f"values from {self.smallest:.4g} to {self.largest:.4g} that are not counts"


@dataclass(frozen=True)
class ValueScale:
    """How a ratio of two levels is taken, as for a fold change."""

    name: str  # "none", one of SCALE_WORDS, or "log3p1" and its like for a file's own base
    because: str | None = None  # why it was assumed; None if the user gave it
    is_doubtful: bool = False

    @property
    def base(self) -> float | None:
        """The base of the logarithms; None for "linear" and "none"."""
        if self.name in ("ln", "log1p"):
            return math.e
        return float(self.name[3:].removesuffix("p1")) if self.name.startswith("log") else None

    @property
    def keeps_zero(self) -> bool:
        """Whether the values are log(1 + x)."""
        return self.name.endswith(("1p", "p1"))

    @classmethod
    def judged_from(cls, values: ValueRange, seen: Mapping[str, Any] | None = None) -> ValueScale:
        """Judge by the steps between the values, then by the file's word, then by their range.

        `seen` is from `describe_values`. The records of 0.2.0 have none.
        """
        kind, stated = (seen or {}).get("kind", ""), (seen or {}).get("stated_log_base")
        largest = f"{values.largest:.3g}"
        if kind.startswith("log") and not values.are_too_large_for_logarithms:
            # The steps show the base but not the offset, which is 1 if a zero stays zero.
            if kind in ("log", "log1p"):
                name = "ln" if values.smallest < 0 else "log1p"
            elif values.smallest >= 0 and (values.are_mostly_zero or stated):
                name = kind.removesuffix("p1") + "p1"
            else:
                name = kind.removesuffix("p1")  # bulk data, for which limma's ratio is usual
            return cls(name, "their smallest values lie whole counts apart on that scale")
        if values.smallest < 0:
            return cls("none", "some values are negative, as after centring or scaling")
        if values.is_whole:
            return cls("linear", "they are whole numbers")
        if values.largest > _LARGEST_LOG2:
            return cls("linear", f"they reach {values.largest:,.0f}")
        if kind == "scaled":
            return cls("linear", "their smallest values lie whole counts apart")
        if stated:
            name = "log1p" if math.isclose(stated, math.e) else f"log{stated:g}p1"
            return cls(name, "the file says so in uns['log1p']")
        if values.largest <= 1:
            return cls("linear", "they lie between 0 and 1", is_doubtful=True)
        if values.are_mostly_zero:
            because = f"most are zero and the largest is {largest}"
            # Over the first limit, they could as well be log2 of counts per 10,000.
            name = "log1p" if values.largest <= _LOG1P_OF_CPM else "log2p1"
            # Those show their steps, so values that do not may be of any base, as log-TPM are.
            return cls(name, because, kind == "unknown" or values.largest > _LOG1P_OF_CP10K)
        name = "log1p" if values.largest <= _LOG1P_OF_CP10K else "log2"
        return cls(name, f"the largest is {largest}", is_doubtful=True)

    def remark(self) -> str:
        """Tell the user of a scale that was assumed."""
        if self.name == "none":
            return (
                f"log2_fold_change is left empty, because {self.because}. If the values are "
                "logarithms, give their base, as in --value-scale log2."
            )
        option = f" (--value-scale {self.name})" if self.name in SCALE_WORDS else ""
        return (
            f"log2_fold_change assumes that the values are {scale_in_words(self.name)}{option}, "
            f"because {self.because}. If not, give --value-scale. No rank test depends on it."
        )

    def as_recorded(self) -> dict[str, Any]:
        return {"scale": self.name, "assumed": self.because is not None}


def scale_in_words(name: str) -> str:
    """Complete "the values are …" for the name of a `ValueScale`."""
    if name == "none":
        return "on no known scale, so there is no fold change"
    return SCALE_WORDS.get(name) or f"logarithms of 1 + x to base {ValueScale(name).base:g}"


def describe_values(matrix: Matrix, scale: CountScale) -> dict[str, Any]:
    """Return what the run record keeps as "values", from which a merge can judge their scale."""
    return {
        "kind": scale.kind,
        "stated_log_base": matrix.log_base,
        "other_layers": list(matrix.other_layers),
    }


def marker_scale(
    given: str, values: ValueRange, record: Mapping[str, Any]
) -> tuple[ValueScale, list[str], list[str]]:
    """Return the scale of a table of markers, with the notes and the warnings about it.

    `given` is --value-scale, and `values` is the range of all that were scanned.
    """
    designs = record.get("design", {}).get("labels", {}).values()
    seen, scaled_here = record.get("values", {}), any(x.get("normalised") for x in designs)
    if scaled_here and given != "none":
        scale = ValueScale("linear")
    else:
        scale = ValueScale.judged_from(values, seen) if given == "auto" else ValueScale(given)
    notes, warnings = list[str](), list[str]()
    layer = next((x for x in seen.get("other_layers", ()) if x.split("/")[-1] == "raw"), None)
    layer = layer or next(iter(seen.get("other_layers", ())), None)
    if layer and not values.zero_is_undetected:
        empty = "detected_in and detected_out"
        empty = f"log2_fold_change, {empty}" if scale.name == "none" else empty
        warnings.append(
            f"Some values are negative, as after centring or scaling, so {empty} are left empty. "
            f"For the values as they were before, try {as_option('--layer', layer)}."
        )
    else:
        if not values.zero_is_undetected:
            notes.append("Values with both signs have no share detected, so that is left empty.")
        if scale.because:
            (warnings if scale.is_doubtful else notes).append(scale.remark())
    is_matched = record["input_options"].get("depth") == "match"
    if given not in ("auto", scale.name):
        warnings.append(
            f"--value-scale {given} does not apply, since xiscan has scaled the counts itself, "
            "and taken no logarithm. The fold changes are those of the scaled counts."
        )
    elif scale.base and values.are_too_large_for_logarithms:
        warnings.append(
            f"The values reach {values.largest:,.0f}, which is too large for logarithms, "
            f"so log2_fold_change is wrong with --value-scale {given}. Leave that option out."
        )
    elif is_matched and values.is_whole and not scaled_here:
        warnings.append(
            "The means and fold changes are of raw counts, so they follow sequencing depth, "
            "and can contradict the pattern. Add --normalise total."
        )
    return scale, notes, warnings


def sampled_scale(matrix: Matrix, genes: GeneSample) -> CountScale:
    """Judge the matrix from a sample of its genes, where those can tell."""
    scale = scale_of(genes)
    # A few genes of shallow cells can look like calls. The whole matrix has some large counts.
    is_unsure = scale.kind == "calls" and scale.largest > 2
    return scale_of(EveryGene(matrix)) if is_unsure else scale


def scale_of(blocks: Iterable[Block]) -> CountScale:
    """Judge these blocks, which may be gone through twice."""
    tally = _Tally(blocks)
    values = tally.values
    if values.smallest >= 0 and values.is_whole and values.largest < math.inf:
        if tally.are_calls or tally.are_ratings:
            return CountScale("calls", values)
        return CountScale("intensities" if tally.are_large else "counts", values)
    lowest = _three_smallest(blocks)
    kind, one_count, is_exact = _steps(lowest)
    is_linear = values.smallest >= 0 and _LARGEST_LOGARITHM < values.largest < math.inf
    if is_linear and tally.n_fractions <= 0.75 * tally.n_positive and not _differ(one_count):
        return CountScale("intensities" if tally.are_large else "estimated counts", values)
    if one_count is None or (kind and is_linear and values.are_too_large_for_logarithms):
        return CountScale("linear" if is_linear else "unknown", values)
    if kind and values.smallest == 0:
        kind = "log1p" if kind == "log" else f"{kind}p1"
    scale = CountScale(kind or "scaled", values, one_count, is_exact)
    # Whole numbers on both sides of zero, such as calls of copy number, count nothing; nor do
    # genotypes that were halved or centred, or any other few levels.
    is_signed = not kind and scale.is_unscaled and np.mean(lowest[0] < 0) > 0.5
    return CountScale("unknown", values) if is_signed or _has_few_levels(scale) else scale


class _Tally:
    """The range of some blocks, and how many of their values are small, whole or positive."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks, self.values = blocks, ValueRange(math.inf, -math.inf, least_positive=math.inf)
        self.n_positive = self.n_fractions = 0
        self._n_ones = self._n_from_100 = self._n_from_1000 = 0
        self._n_at_top: Counter[float] = Counter()  # by the largest value of a block
        for block in blocks:
            self._add(block)

    def _add(self, block: Block) -> None:
        stored, own, top = values_of(block), self.values, -math.inf
        unstored = 0
        if isinstance(block, SparseBlock):
            unstored = len(block) * block.n_samples - stored.size
        if unstored:
            own.smallest, own.largest = min(own.smallest, 0.0), max(own.largest, 0.0)
        if stored.size:  # where all are missing, min and max keep their first argument
            top = float(np.fmax.reduce(stored, axis=None))
            own.smallest = min(own.smallest, float(np.fmin.reduce(stored, axis=None)))
            own.largest = max(own.largest, top)
        own.n_values += unstored + stored.size
        own.n_zeros += unstored + _count(stored == 0)
        if stored.dtype.kind == "f":
            own.n_values -= _count(np.isnan(stored))
            self.n_fractions += _count(stored > np.floor(stored))
            own.is_whole = not self.n_fractions
        if own.smallest < 0:
            return
        self.n_positive = own.n_values - own.n_zeros
        self._n_ones += _count(stored == 1)
        if self._n_ones and own.is_whole:
            own.least_positive = 1.0
        elif top > 0:
            own.least_positive = min(own.least_positive, float(stored[stored > 0].min()))
        if top >= 100:
            self._n_from_100 += _count(stored >= 100)
            self._n_from_1000 += _count(stored >= 1000)
        if own.largest == top <= _LARGEST_CALL:
            self._n_at_top[top] += _count(stored == top)

    @property
    def are_calls(self) -> bool:
        """Whether whole numbers lack the long upper tail that counts of reads have."""
        largest, n_values = self.values.largest, self.values.n_values
        if not 0 < largest <= _LARGEST_CALL:
            return False
        has_ceiling = self._n_at_top[largest] >= max(20, 0.005 * self.n_positive)  # scores
        are_rare_events = self._n_ones >= 0.9 * self.n_positive and largest <= 30  # mutations
        if largest <= 2 or has_ceiling or are_rare_events:
            return True
        # Copy numbers have a usual level. No count above 1 has a Poisson chance over 0.28.
        usual, may_be_percent = max(20, n_values / 3), largest >= 95
        if self.n_positive - self._n_ones <= usual and not may_be_percent:
            return False
        histogram = _histogram(self._blocks, _LARGEST_CALL)
        are_percent = may_be_percent and histogram[80:].sum() >= max(20, 0.02 * self.n_positive)
        return bool(histogram.max() > usual or are_percent)

    @property
    def are_ratings(self) -> bool:
        """Whether whole numbers keep to one narrow band, as viabilities, H-scores and Ct do.

        Genes' counts span orders of magnitude. Made-up ones may not, but have Poisson's variance.
        """
        if self._n_from_1000 or self._n_ones >= 0.05 * self.n_positive:
            return False
        below = _histogram(self._blocks, 1000).cumsum()
        median, top = np.searchsorted(below, np.multiply([0.5, 0.99], below[-1]))
        is_narrow = median >= 10 and top <= min(2.5 * median, _LARGEST_RATING)
        if not is_narrow or self.values.are_mostly_zero:
            return False
        dispersions = _dispersions(self._blocks)
        return len(dispersions) >= 20 and not 0.5 < np.median(dispersions) < 2

    @property
    def are_large(self) -> bool:
        """Whether hardly any value is small. Counts that are often zero are also often small."""
        has_zeros = self.values.n_zeros > 0.02 * self.values.n_values
        return self._n_from_1000 > 0.99 * self.n_positive or (
            has_zeros and self._n_from_100 > 0.999 * self.n_positive
        )


def _count(mask: np.ndarray) -> int:
    return int(np.count_nonzero(mask))


def _histogram(blocks: Iterable[Block], largest: int) -> np.ndarray:
    """Count each whole number from 2 to `largest`."""
    found = (stored[stored > 1].astype(np.intp) for stored in map(values_of, blocks))
    return sum((np.bincount(x, minlength=largest + 1) for x in found), np.zeros(1, np.int64))


def _dispersions(blocks: Iterable[Block]) -> np.ndarray:
    """Return each gene's variance over its mean, once the samples' levels are allowed for."""
    sums: Any = 0
    for values in dense_pieces(blocks):
        sums += np.array([np.nansum(values, axis=0, dtype=float), (values >= 0).sum(axis=0)])
    levels, found = sums[0] / np.maximum(sums[1], 1), []
    for values in dense_pieces(blocks):
        values = values[np.count_nonzero(values > 0, axis=1) > 1].astype(float)
        expected = np.where((values >= 0) & (levels > 0), levels, np.nan)
        expected *= (np.nansum(values, axis=1) / np.nansum(expected, axis=1))[:, np.newaxis]
        freedom = np.count_nonzero(expected > 0, axis=1) - 1
        found.append(np.nansum((values - expected) ** 2 / expected, axis=1) / freedom)
    return np.concatenate(found)


def _has_few_levels(scale: CountScale) -> bool:
    """Whether values that are evenly spaced in all samples span only a few steps."""
    if scale.one_count is None or not scale.is_unscaled:
        return False
    ends = np.array([scale.smallest, scale.largest])
    span = np.ptp(scale.base**ends if scale.base else ends)
    return bool(span < 4.5 * np.nanmedian(scale.one_count))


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
