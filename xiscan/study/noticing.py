"""Warn, unasked, of what would make a scan's hits false: unequal depths, and donors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc

from xiscan.design import UNUSED, Label
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.phrases import quoted
from xiscan.study.comparison import LabelPlan
from xiscan.study.depth import DepthProfile
from xiscan.study.prepared import Study, said_once
from xiscan.study.sample_columns import donor_warnings
from xiscan.study.scale import SAMPLED_FROM, describe_values
from xiscan.study.wrapped import Wrapped, sums_by_group

# A difference matters if it is this large and this sure. The second is for small studies.
_MATTERS = ((1.1, 1e-3), (1.5, 1e-2))
_SHARE_LOW = 0.05  # scaling is enough unless so many genes have low counts
_APART = 4  # standard deviations between classes that barely overlap


@dataclass(frozen=True)
class Difference:
    deepest: int
    shallowest: int
    ratio: float
    p_value: float
    barely_overlap: bool


class DepthCheck:
    def __init__(self, comparison: LabelPlan) -> None:
        self._comparison, self._options = comparison, comparison.options
        self.label: Label = comparison.label

    @property
    def reads_genes(self) -> bool:
        return not self._options.depth and self._comparison.depths.given is None

    @cached_property
    def profile(self) -> DepthProfile | None:
        depths = self._comparison.depths
        if depths.given is not None:
            return DepthProfile(np.where(depths.given > 0, depths.given, np.nan), "column")
        if self._options.depth and depths.of_matrix is not None:
            return DepthProfile(depths.of_matrix, "counts" if depths.scale.is_counts else "steps")
        return depths.estimate.profile

    @cached_property
    def warning(self) -> str | None:
        profile = None if self._options.depth else self.profile
        if profile is None or (self._options.scaling and profile.share_low < _SHARE_LOW):
            return None
        found = _difference(profile.values, self.label, self._comparison.strata)
        if found is None or not any(found.ratio >= r and found.p_value <= p for r, p in _MATTERS):
            return None
        if profile.basis in ("counts", "detected") and not self._holds_for_most_genes(found):
            return None
        return self._worded(profile, found)

    def _holds_for_most_genes(self, found: Difference) -> bool:
        """Depth raises every gene, and a class's markers only some."""
        codes = self.label.codes
        sides = np.select([codes == found.shallowest, codes == found.deepest], [0, 1], UNUSED)
        blocks = self._comparison.depths.estimate.countable()
        sums = [sums_by_group(block, sides, 2) for block in blocks]
        sizes = self.label.class_sizes[[found.shallowest, found.deepest]]
        low, high = (np.concatenate(sums) / sizes).T
        # Only genes with a few counts in the smaller class can tell, and none that is always seen.
        telling = ((low + high) * sizes.min() >= 4) & ~((low == 1) & (high == 1))
        raised = high[telling] > math.sqrt(found.ratio) * low[telling]
        return len(raised) >= 5 and bool(raised.mean() > 0.5)

    def _worded(self, profile: DepthProfile, found: Difference) -> str:
        deep, shallow = (quoted(self.label.classes[at]) for at in (found.deepest, found.shallowest))
        how = "as many of the rarer genes detected" if profile.basis == "detected" else "as deep"
        verb = "has" if profile.basis == "detected" else "is"
        scale = None if profile.basis == "column" else self._comparison.depths.estimate.scale
        is_counts = scale is not None and scale.is_counts
        thin = "--depth thin" if is_counts else "--depth thin on the raw counts"
        if is_counts and self._options.normalise:
            thin += " in place of --normalise"
        match = "--depth match"
        if scale is not None and not (scale.has_counts or scale.is_exact):
            match += " with the total counts as --depth-column"
        elif scale is not None and not (scale.is_counts or scale.is_unscaled):
            # Only some genes were looked at, and the others may not show the depth so clearly.
            match += " (with the total counts as --depth-column, if it asks for them)"
        remedy = f"Give {thin} if some classes were merely sequenced deeper, or else {match}."
        if self._comparison.paired:
            remedy = f"With pairs, give {thin}."
        elif found.barely_overlap:
            remedy = f"The depths barely overlap, so give {thin}; --depth match needs overlap."
        return (
            f"Sequencing depth differs between the classes of {self.label.name}: {deep} {verb} "
            f"about {found.ratio:.1f} times {how} as {shallow}. Genes can then be hits for that "
            f"reason alone, and normalising does not prevent it. {remedy}"
        )


def _difference(depth: np.ndarray, label: Label, strata: Label | None) -> Difference | None:
    """An analysis of variance of the logarithms, within strata."""
    known = (label.codes != UNUSED) & np.isfinite(depth)
    depth, classes = depth[known], label.codes[known].astype(np.intp)
    sizes = np.bincount(classes, minlength=len(label.classes))
    n_classes, n_strata = int(np.count_nonzero(sizes)), 1
    if n_classes < 2 or not depth.any():
        return None
    logarithms = np.log(depth + depth.mean() / 20)
    if strata is not None:
        stratum = strata.codes[known]
        members = np.bincount(stratum)
        n_strata, members = int(np.count_nonzero(members)), np.maximum(members, 1)
        logarithms -= (np.bincount(stratum, logarithms) / members)[stratum]
        usual = (np.bincount(stratum, depth) / members)[stratum]
        depth = np.divide(depth, usual, out=np.ones_like(depth), where=usual > 0)
    logarithms -= logarithms.mean()
    levels, means = (
        np.bincount(classes, x, len(sizes)) / np.maximum(sizes, 1) for x in (logarithms, depth)
    )
    freedom = len(depth) - n_strata - n_classes + 1
    if freedom < 1:
        return None
    within = max(float(np.square(logarithms - levels[classes]).sum()) / freedom, 1e-12)
    between = float((sizes * levels**2).sum()) / (n_classes - 1)
    # A class of a few samples would head the list by chance.
    large = np.flatnonzero(sizes >= min(5, np.sort(sizes)[-2]))
    deepest, shallowest = large[means[large].argmax()], large[means[large].argmin()]
    return Difference(
        int(deepest),
        int(shallowest),
        float(means[deepest] / max(means[shallowest], means[deepest] / 1000, 1e-300)),
        float(fdtrc(n_classes - 1, freedom, between / within)),
        bool(np.diff(np.sort(levels[large])).max() > _APART * math.sqrt(within)),
    )


class CheckedOnReading(Wrapped):
    """Runs a check when its first gene is prepared.

    So opening a study parses nothing, and of a run's shards only the first has any more to do.
    Its parts carry the warning to the merge.
    """

    def __init__(self, source: Matrix, check: Callable[[int, OnProgress | None], None]) -> None:
        super().__init__(source)
        self._check: Callable[[int, OnProgress | None], None] | None = check

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if self._check is not None and start == 0 < stop:
            self._check(stop, progress)
            self._check = None
        super().prepare(start, stop, progress)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_check": None}


def notice(study: Study) -> None:
    study.warnings += donor_warnings(study)
    # The check must not refer to the study, or the matrix would wait for the garbage collector.
    checks, warnings, found = study.depth_checks, study.warnings, study.found
    subsets = {plan.name: plan.subset for plan in study.plans}
    depths = study.plans[0].depths if study.plans[0].per_class else None  # for fold changes
    whole, positions = study.as_read.matrix, study.gene_positions

    def check_depths(stop: int, progress: OnProgress | None) -> None:
        if checks and (depths or any(check.reads_genes for check in checks.values())):
            # One pass for the genes that are scanned and for those that are sampled.
            stop = stop if positions is None else positions[stop - 1] + 1
            whole.prepare(0, max(stop, min(SAMPLED_FROM, len(whole.gene_ids))), progress)
        if checks and depths:
            found["values"] = describe_values(whole, depths.estimate.scale)
        texts = ((subsets[name], check.warning) for name, check in checks.items())
        warnings.extend(said_once((subset, text) for subset, text in texts if text))

    study.matrix = CheckedOnReading(study.matrix, check_depths)
