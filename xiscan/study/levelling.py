"""--normalise and --depth: scale the samples, thin them, or find the depth to match them on."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.kernels.thinning import thin_counts
from xiscan.results.wording import significant
from xiscan.scoring.sorter import random_keys
from xiscan.study.comparison import LabelPlan
from xiscan.study.depth import inflation_by_class, median_ratio_factors
from xiscan.study.scale import CountScale, as_counts
from xiscan.study.wrapped import Wrapped, at_genes, at_samples, values_of, with_values

_PER_MILLION = 1e6
_SAME_DEPTH = 0.01  # depths within this ratio are one
_TOO_SHALLOW = 1 / 4  # of the shallowest class's median; thinning to less would waste the rest
_FEW_GENES = 50  # for a median of ratios


class ChangedValues(Wrapped):
    """A zero stays a zero, and a missing value stays missing."""

    def __init__(self, source: Matrix) -> None:
        super().__init__(source)
        self.dtype = np.dtype(float)

    @abstractmethod
    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        """What stands in place of `values_of(block)`, as float64."""

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        return with_values(block, self.changed(block, self.gene_ids[start:stop]))

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes) + int(40 * n_genes * self.stored_per_gene)


class Scaled(ChangedValues):
    def __init__(self, source: Matrix, sizes: np.ndarray, per: float) -> None:
        """Each sample is divided by its size, and then multiplied by `per`."""
        super().__init__(source)
        self.sizes, self._per = np.where(sizes > 0, sizes, 1.0), per

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        # In this order, 1 of 100 and 3 of 300 stay tied.
        values = values_of(block) / at_samples(block, self.sizes)
        values *= self._per
        return values


class Rescaled(ChangedValues):
    """Values that were scaled, and perhaps logged, with another worth for one count."""

    def __init__(self, source: Matrix, scale: CountScale, one_count: np.ndarray) -> None:
        super().__init__(source)
        self._scale, self._one_count = scale, np.where(one_count > 0, one_count, 1.0)

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        values = values_of(as_counts(block, self._scale)) * at_samples(block, self._one_count)
        return np.log1p(values) / math.log(self._scale.base) if self._scale.base else values


class Thinned(ChangedValues):
    """Each count of a sample is kept with the chance in `shares`, as its ids and the seed say."""

    def __init__(
        self, source: Matrix, shares: np.ndarray, sample_ids: Sequence[str] | None, seed: int
    ) -> None:
        super().__init__(source)
        self._shares, self._seed = shares, seed
        ids = range(source.n_samples) if sample_ids is None else sample_ids
        self._sample_keys = random_keys(ids, seed, b"thinned sample")

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        values = values_of(block).astype(float, order="C")
        counted = values > 0
        gene_keys = random_keys(gene_ids, self._seed, b"thinned gene")
        keys = (at_genes(block, gene_keys) ^ at_samples(block, self._sample_keys))[counted]
        shares = np.broadcast_to(at_samples(block, self._shares), values.shape)[counted]
        counts = values[counted]
        thin_counts(counts, shares, keys)
        values[counted] = counts
        return values


def drop_without_depth(comparison: LabelPlan) -> None:
    given, options = comparison.depths.given, comparison.options
    if given is not None and (options.depth or options.scaling):
        comparison.drop(~(given > 0), f"no depth above 0 in {options.depth_column}")


def level_samples(comparison: LabelPlan) -> None:
    options, depths = comparison.options, comparison.depths
    if not (options.depth or options.scaling):
        return
    if options.depth == "thin":
        depths.require_counts("--depth thin", whole=True)
    elif options.scaling:
        depths.require_counts("--normalise")
    if options.scaling == "median-ratio":
        depth = _size_factors(comparison)
    else:
        depth = _depth(comparison)
        if depths.given is not None:
            comparison.decisive.append(depth[comparison.used].tolist())
        if options.depth or not options.normalise:  # --normalise total alone is plain CPM
            depth = _without_composition(comparison, depth)

    if options.depth == "thin":
        _thin(comparison, depth)
    elif options.depth == "match":
        comparison.matched_depth = depth
        _scale_by_matched_depth(comparison, depth)
    if options.scaling:
        by_total = options.scaling == "total"
        comparison.matrix = Scaled(comparison.matrix, depth, _PER_MILLION if by_total else 1.0)
        comparison.facts["normalised"] = options.scaling
        if by_total:
            comparison.notes.append("Each sample's counts are scaled to counts per million.")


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
    comparison.drop(np.asarray(comparison.depths.of_matrix) == 0, "no counts at all")
    memory = comparison.workspace.memory // 2
    factors, n_genes = median_ratio_factors(matrix, comparison.used, memory)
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
    ids, rows = comparison.sample_ids, np.flatnonzero(comparison.used).tolist()
    comparison.facts["size_factors"] = {
        ids[row] if ids else str(row): float(factors[row]) for row in rows
    }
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


def _without_composition(comparison: LabelPlan, depth: np.ndarray) -> np.ndarray:
    """A depth that does not come from these genes cannot be inflated by them, and is obeyed."""
    depths, label = comparison.depths, comparison.label
    if not (depths.scale.has_counts and _is_the_matrix_depth(comparison, depth)):
        return depth
    factors = inflation_by_class(depths, depth, label)
    if factors is None:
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
    comparison.matrix = Rescaled(comparison.matrix, scale, one_count)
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
    comparison.matrix = Thinned(comparison.matrix, shares, comparison.sample_ids, comparison.seed)
    comparison.facts["thinned_to"] = common
    comparison.notes.append(
        f"For {comparison.label.name}, counts are thinned at random to a depth of "
        f"{common:,.{0 if common >= 100 else 3}f}, which keeps "
        f"{common / np.median(depth[used]):.0%} of a typical sample's."
    )
