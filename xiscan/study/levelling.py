"""--normalise and --depth: scale the samples, thin them, or find the depth to match them on.

A gene that holds a tenth of all counts and doubles in one class raises that class's totals by a
tenth. At equal totals every other gene is then lower there, and with enough cells significantly
so. As in the TMM method, the remedy is to scale each class so that the typical gene is level.
That assumes that most genes do not differ, which `_unsteady_class` checks. In the functions that
do this, `counts` and `exposure` are genes × classes; exposure is the depth of the samples that
have a value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError
from xiscan.kernels.thinning import thin_counts
from xiscan.phrases import quoted, significant
from xiscan.scoring.tiles import random_keys
from xiscan.study.comparison import LabelPlan
from xiscan.study.scale import CountScale, as_counts
from xiscan.study.wrapped import at_genes, at_samples, values_of, with_values

_PER_MILLION = 1e6
_SAME_DEPTH = 0.01  # depths within this ratio are one
_TOO_SHALLOW = 1 / 4  # of the shallowest class's median; thinning to less would waste the rest
_FEW_GENES = 50  # for a median of ratios
_ABSURD = 20  # between two classes' factors: 95% of one's counts would be in genes that differ
_INFLATED = 1.2  # between two classes' factors, in a panel that is too small to be corrected
_GIVE_DEPTHS = (
    "Give each sample's depth as --depth-column, from spike-ins or from the total of some genes "
    "that are known to be steady"
)

FEWEST_GENES = 200  # in a smaller panel, most genes may well differ
_LEAST_EXPECTED = 5  # counts of a gene in a class
_GENE_SPREAD = 0.05  # no gene is trusted to a smaller ratio than this, however many its counts
_CLEARLY = 3.5  # standard errors
_WELL_COUNTED = 20  # expected counts, from which Poisson noise seldom makes a ratio of 1.5
_FAR = math.log(1.5)
# Shares of the genes that lie so far from the typical one: on one side; on one side, less those on
# the other; and within a ratio of 1.35 of each other. Between blood cell types, and after
# interferon, these reach 0.37, 0.19 and 0.16.
_MOST_ON_A_SIDE, _MOST_LOPSIDED, _MOST_IN_A_CLUMP = 0.40, 0.25, 0.22


# The changes to the values. In each, a zero stays a zero and a missing value stays missing.
class Scaled:
    """Divides each sample by its size, and then multiplies it by `per`."""

    def __init__(self, sizes: np.ndarray, per: float) -> None:
        self.sizes, self.per = np.where(sizes > 0, sizes, 1.0), per

    def __call__(self, block: Block, gene_ids: Sequence[str]) -> Block:
        # In this order, 1 of 100 and 3 of 300 stay tied.
        values = values_of(block) / at_samples(block, self.sizes)
        values *= self.per
        return with_values(block, values)


class Rescaled:
    """Gives one count another worth, in values that were scaled and perhaps logged."""

    def __init__(self, scale: CountScale, one_count: np.ndarray) -> None:
        self._scale, self._one_count = scale, np.where(one_count > 0, one_count, 1.0)

    def __call__(self, block: Block, gene_ids: Sequence[str]) -> Block:
        base = self._scale.base
        values = values_of(as_counts(block, self._scale)) * at_samples(block, self._one_count)
        return with_values(block, np.log1p(values) / math.log(base) if base else values)


class Thinned:
    """Keeps each count of a sample with the chance in `shares`, as its ids and the seed say."""

    def __init__(self, shares: np.ndarray, sample_ids: Sequence[str] | None, seed: int) -> None:
        self._shares, self._seed = shares, seed
        thinned = np.flatnonzero(shares < 1).tolist()
        ids = thinned if sample_ids is None else [sample_ids[at] for at in thinned]
        self._sample_keys = np.zeros(len(shares), np.uint64)
        self._sample_keys[thinned] = random_keys(ids, seed, b"thinned sample")

    def __call__(self, block: Block, gene_ids: Sequence[str]) -> Block:
        values = values_of(block).astype(float, order="C")
        counted = (values > 0) & at_samples(block, self._shares < 1)
        gene_keys = random_keys(gene_ids, self._seed, b"thinned gene")
        keys = (at_genes(block, gene_keys) ^ at_samples(block, self._sample_keys))[counted]
        shares = np.broadcast_to(at_samples(block, self._shares), values.shape)[counted]
        counts = values[counted]
        thin_counts(counts, shares, keys)
        values[counted] = counts
        return with_values(block, values)


def drop_without_depth(comparison: LabelPlan) -> None:
    given, options = comparison.depths.given, comparison.options
    if given is not None and (options.depth or options.scaling):
        comparison.drop(~(given > 0), f"no depth above 0 in {options.depth_column}")


def plan_levelling(comparison: LabelPlan) -> None:
    """Refuse what cannot be levelled, and say what `level_samples` will need of the matrix."""
    options, depths = comparison.options, comparison.depths
    if not (options.depth or options.scaling):
        return
    if options.depth:
        _check_has_depth(comparison)
    if options.depth == "thin":
        depths.require_counts("--depth thin", whole=True)
    elif options.scaling:
        depths.require_counts("--normalise")
    if options.scaling == "median-ratio":
        comparison.drop(np.asarray(depths.of_matrix) == 0, "no counts at all")
        depths.expect_size_factors(comparison.used)
    elif _needs_correcting(comparison, depth := _depth(comparison)):
        depths.class_sums.expect(comparison.label, depth)


def level_samples(comparison: LabelPlan) -> None:
    """Scale or thin the samples, or find the depth that they are to be matched on."""
    options, depths = comparison.options, comparison.depths
    if not (options.depth or options.scaling):
        return
    if options.scaling == "median-ratio":
        depth = _size_factors(comparison)
    else:
        depth = _depth(comparison)
        if depths.given is not None:
            comparison.decisive.append(depth[comparison.used].tolist())
        if _needs_correcting(comparison, depth):
            depth = _without_composition(comparison, depth)

    if options.depth == "thin":
        _thin(comparison, depth)
    elif options.depth == "match":
        comparison.matched_depth = depth
        _scale_by_matched_depth(comparison, depth)
    if options.scaling:
        by_total = options.scaling == "total"
        comparison.changes.append(scaled := Scaled(depth, _PER_MILLION if by_total else 1.0))
        comparison.sizes = scaled.sizes / scaled.per
        comparison.facts["normalised"] = options.scaling
        if by_total:
            comparison.notes.append("Each sample's counts are scaled to counts per million.")


def _check_has_depth(comparison: LabelPlan) -> None:
    """Only a depth that the user gives makes --depth fit for intensities or calls."""
    depths, option = comparison.depths, f"--depth {comparison.options.depth}"
    if depths.given is not None or depths.scale.kind not in ("calls", "intensities"):
        return
    message = (
        f"{option} is for counts of reads, and {depths.matrix.name} holds "
        f"{depths.scale.description}. Those have no sequencing depth, and it can erase true hits "
        "and make false ones. Leave it out, or if these are counts, give their totals as "
        "--depth-column."
    )
    if depths.scale.kind == "intensities" or depths.scale.largest <= 1:
        raise XiscanError(message)
    comparison.warnings.append(message)  # no more, since very shallow counts can look like calls


def _depth(comparison: LabelPlan) -> np.ndarray:
    depths = comparison.depths
    if depths.given is not None:
        return depths.given
    if depths.of_matrix is None:
        raise XiscanError(
            f"--depth match cannot tell the depths from {depths.matrix.name}, which holds "
            f"{depths.scale.description}. Name a column with each sample's total count as "
            "--depth-column, or give the matrix of counts."
        )
    comparison.drop(depths.of_matrix == 0, "no counts at all")
    _drop_unclear(comparison)
    return depths.of_matrix


def _drop_unclear(comparison: LabelPlan) -> None:
    own = comparison.depths.of_matrix
    assert own is not None
    comparison.drop(np.isnan(own), "its values do not show what one count is worth (--depth)")


def _size_factors(comparison: LabelPlan) -> np.ndarray:
    matrix = comparison.matrix
    memory = comparison.workspace.memory // 2
    factors, n_genes = comparison.depths.size_factors(comparison.used, memory)
    if not n_genes:
        raise XiscanError(
            f"--normalise median-ratio needs genes that are non-zero in every sample, and "
            f"{matrix.name} has none, as is usual for single cells. Give --normalise total."
        )
    if n_genes < min(_FEW_GENES, len(matrix.gene_ids) / 2):
        comparison.warnings.append(
            f"The size factors rest on the only {n_genes:,} genes that are non-zero in every "
            "sample. --normalise total uses all genes."
        )
    comparison.drop(np.isnan(factors), "no value for the genes that give the size factors")
    recorded, key = comparison.depths.recorded_factors, comparison.used.tobytes()
    if key not in recorded:
        ids, rows = comparison.sample_ids, np.flatnonzero(comparison.used).tolist()
        recorded[key] = {ids[row] if ids else str(row): float(factors[row]) for row in rows}
    comparison.facts["size_factors"] = recorded[key]
    comparison.notes.append(
        f"Counts are divided by median-ratio size factors from {n_genes:,} genes, which run from "
        f"{np.nanmin(factors):.3g} to {np.nanmax(factors):.3g}."
    )
    return factors


def _is_the_matrix_depth(comparison: LabelPlan, depth: np.ndarray) -> bool:
    own = comparison.depths.of_matrix
    if own is None or not (known := comparison.used & (own > 0)).any():
        return False
    ratios = np.log(depth[known] / own[known])
    return bool(np.mean(np.abs(ratios - np.median(ratios)) <= _SAME_DEPTH) >= 0.99)


def _needs_correcting(comparison: LabelPlan, depth: np.ndarray) -> bool:
    """A depth that does not come from these genes cannot be inflated by them, and is obeyed."""
    is_plain_cpm = comparison.options.normalise and not comparison.options.depth
    has_counts = not is_plain_cpm and comparison.depths.scale.has_counts
    return has_counts and _is_the_matrix_depth(comparison, depth)


def unsteady_warning(comparison: LabelPlan, counts: np.ndarray, exposure: np.ndarray) -> str | None:
    """Return a warning if too many genes differ for the typical one to show the depth."""
    if (found := _unsteady_class(counts, exposure)) is None:
        return None
    label, by_ratios = comparison.label, comparison.options.scaling == "median-ratio"
    return (
        f"Levelling the samples assumes that most genes do not differ, but in "
        f"{quoted(label.classes[found[0]])} of {label.name}, {found[1]:.0%} of the genes are at "
        "least 1.5 times higher or lower than the typical one. If most genes differ, those that do "
        f"not will be false hits. {_GIVE_DEPTHS}{', with --normalise total' * by_ratios}."
    )


def _without_composition(comparison: LabelPlan, depth: np.ndarray) -> np.ndarray:
    """Correct each class's depths until the typical gene is level, or say why that fails."""
    depths, label = comparison.depths, comparison.label
    sums = depths.class_sums.take(label, depth, comparison.workspace.memory // 4)
    is_panel = len(depths.matrix.gene_ids) < FEWEST_GENES
    factors = _inflation_by_class(*sums, 10 if is_panel else _FEW_GENES)
    spread = 1 if factors is None else factors.max() / max(factors.min(), 1e-3)
    if spread > _ABSURD:
        raise XiscanError(
            f"The totals of {depths.matrix.name} are no measure of depth: to level the typical "
            f"gene, the classes of {label.name} would have to be corrected by factors over "
            f"{_ABSURD} times apart. {_GIVE_DEPTHS}."
        )
    if warning := unsteady_warning(comparison, *sums):
        comparison.warnings.append(warning)
    elif is_panel and spread > _INFLATED:
        comparison.warnings.append(
            f"Genes that differ between the classes of {label.name} also change their totals, by "
            f"about {spread:.1f} times, so the other genes can be false hits. With under "
            f"{FEWEST_GENES} genes, xiscan does not correct that. {_GIVE_DEPTHS}."
        )
    if factors is None or is_panel:
        return depth
    comparison.facts["depth_inflation"] = dict(zip(label.classes, factors.tolist(), strict=True))
    comparison.notes.append(
        f"Genes that differ between the classes of {label.name} also change their totals, so each "
        f"class's depths are corrected for that, by factors from {factors.min():.2f} to "
        f"{factors.max():.2f}."
    )
    depth = np.where(comparison.used, depth / factors[label.codes], 1)
    if comparison.options.depth != "match":
        return depth
    # Samples of one class and total would otherwise be tied with each other and with no one else.
    return np.exp(np.rint(np.log(depth) / _SAME_DEPTH) * _SAME_DEPTH)


def _scale_by_matched_depth(comparison: LabelPlan, depth: np.ndarray) -> None:
    """Scaled values show the depth that they were scaled by, so it must be the matched one."""
    scale = comparison.depths.scale
    if scale.one_count is None or scale.is_unscaled or not scale.is_exact:
        return
    if "depth_inflation" not in comparison.facts and _is_the_matrix_depth(comparison, depth):
        return
    if not scale.has_counts:
        comparison.warnings.append(
            f"The values were scaled by other depths than {comparison.options.depth_column}, and "
            "rare genes will still show those. Leave out --depth-column to match on them."
        )
        return
    _drop_unclear(comparison)
    per = np.median((scale.one_count * depth)[comparison.used])
    one_count = per / np.where(comparison.used, depth, 1)
    comparison.changes.append(Rescaled(scale, one_count))
    comparison.facts["rescaled"] = True
    comparison.notes.append(
        f"For {comparison.label.name}, the values are scaled anew, by the depths that are matched."
    )


def _thin(comparison: LabelPlan, depth: np.ndarray) -> None:
    codes = comparison.label.codes
    medians = [np.median(depth[codes == code]) for code in range(len(comparison.label.classes))]
    least = _TOO_SHALLOW * min(medians)
    comparison.drop(depth < least, f"depth below {significant(least)}, too little to thin to")
    used = comparison.used
    common = float(depth[used].min())
    shares = np.where(used, common / np.where(used, depth, 1), 1.0)
    comparison.changes.append(Thinned(shares, comparison.sample_ids, comparison.seed))
    comparison.facts["thinned_to"] = common
    comparison.notes.append(
        f"For {comparison.label.name}, counts are thinned at random to a depth of "
        f"{common:,.{0 if common >= 100 else 3}f}, which keeps "
        f"{common / np.median(depth[used]):.0%} of a typical sample's."
    )


def _inflation_by_class(counts: np.ndarray, exposure: np.ndarray, fewest: int) -> np.ndarray | None:
    """Return what to divide each class's depths by; None unless the classes clearly differ in it.

    A class with under `fewest` genes that are well counted keeps its depths.
    """
    factors, errors = np.ones((2, counts.shape[1]))
    # A gene that is absent from a class says nothing of its depth, however many such there are.
    level = ~_is_absent(counts, _expected(counts, exposure)).any(axis=1)
    for _ in range(3):
        expected = _expected(counts, exposure * factors)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _log_ratio(counts, expected)
            weights = np.where(expected >= _LEAST_EXPECTED, 1 / (1 / expected + _GENE_SPREAD**2), 0)
        weights[~level] = 0
        medians = [_weighted_median(*own, fewest) for own in zip(ratios.T, weights.T, strict=True)]
        shifts, errors = np.array(medians).T
        factors *= np.exp(shifts)
        # A gene that is high in one class looks low in all others, so it is left out of all.
        surprise = np.abs(np.where(weights > 0, ratios - shifts, 0)) * np.sqrt(weights)
        surprise = surprise.max(axis=1)
        level &= surprise <= max(4, np.quantile(surprise, 0.75))
    known = np.isfinite(errors)
    if known.sum() < 2:
        return None
    sizes = exposure.max(axis=0)
    factors = np.where(known, factors / np.average(factors[known], weights=sizes[known]), 1)
    is_clear = np.abs(np.log(factors)) > np.maximum(_CLEARLY * errors, 0.005)
    return (1 / factors).round(3) if is_clear.any() else None


def _unsteady_class(counts: np.ndarray, exposure: np.ndarray) -> tuple[int, float] | None:
    """Find a class in which so many genes differ that the typical one may not be level.

    Return it, with the share of the genes that differ from the typical one by half or more.
    """
    expected = _expected(counts, exposure)
    rest = [x.sum(axis=1, keepdims=True) - x for x in (counts, expected)]
    is_telling = np.minimum(expected, rest[1]) >= _WELL_COUNTED
    is_present = ~(_is_absent(counts, expected) | _is_absent(*rest))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = _log_ratio(counts, expected) - _log_ratio(*rest)
    found = []
    for at in np.flatnonzero(is_telling.sum(axis=0) >= 20).tolist():
        own, present = ratios[is_telling[:, at], at], is_present[is_telling[:, at], at]
        own = np.sort(own - (np.median(own[present]) if present.any() else 0))
        down, up = own[own < -_FAR], own[own > _FAR]
        clump = max(
            (np.searchsorted(side, side + 0.3) - np.arange(len(side))).max(initial=0)
            for side in (down, up)
        )
        excess = max(
            max(len(down), len(up)) - _MOST_ON_A_SIDE * len(own),
            abs(len(down) - len(up)) - _MOST_LOPSIDED * len(own),
            clump - _MOST_IN_A_CLUMP * len(own),
        )
        if excess > math.sqrt(len(own)) / 2:  # the standard error of a count of genes, at most
            found.append(((len(down) + len(up)) / len(own), -at))
    return (-max(found)[1], max(found)[0]) if found else None


def _expected(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the counts that each class would have if the gene were level."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return exposure * (counts.sum(axis=1) / exposure.sum(axis=1))[:, np.newaxis]


def _is_absent(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (expected >= 2 * _LEAST_EXPECTED) & (counts <= expected / 50)


def _log_ratio(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.log((counts + 1 / 6) / expected)  # a Poisson count's median is 1/6 below its mean


def _weighted_median(values: np.ndarray, weights: np.ndarray, fewest: int) -> tuple[float, float]:
    """Return the median and its standard error, which is infinite with under `fewest` values."""
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) < fewest:
        return 0.0, math.inf
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    median = values[order[np.searchsorted(below, below[-1] / 2)]]
    spread = 1.48 * np.median(np.abs(values - median) * np.sqrt(weights))
    return median, 1.25 * spread / math.sqrt(below[-1])
