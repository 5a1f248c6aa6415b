"""Warn, unasked, of what would make a scan's hits false: unequal depths, donors, cell types."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from xiscan.design import Label
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.phrases import as_option, quoted
from xiscan.study.comparison import LabelPlan
from xiscan.study.depth import DepthProfile, Difference, depth_difference, layer_of_counts
from xiscan.study.levelling import FEWEST_GENES, unsteady_warning
from xiscan.study.prepared import Study, said_once
from xiscan.study.sample_columns import clustering_notes, donor_warnings, mixed_type_warnings
from xiscan.study.scale import describe_values
from xiscan.study.wrapped import SAMPLED_FROM, Wrapped

# A difference matters if it is this large and this sure. The second is for small studies.
_MATTERS = ((1.1, 1e-3), (1.5, 1e-2))
_TILTED = (1.2, 1e-2)  # the same, of the typical gene after scaling by the totals
_SHARE_LOW = 0.05  # normalising is enough unless so many genes have low counts
# After normalising, depth shifts a rare gene's z-score by at most about 0.4 times the `strength` of
# a `Difference`. These strengths began to give false hits in real counts that were thinned.
_TOO_STRONG = 2.0
_TOO_STRONG_FOR_MODEL = 10.0  # the most that was tried; the model leaves out the rare genes
# ξ′ also sees that counts of 1 sort by depth, given so many samples and so many rare genes.
_TOO_STRONG_FOR_XI, _SAMPLES_FOR_XI, _SHARE_LOW_FOR_XI = 1.0, 50, 0.25
_UNEQUAL_TOTALS = 0.12  # the standard deviation of their logarithms


class DepthCheck:
    """Whether one label's samples differ in depth, and what would allow for that."""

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

    @property
    def suited_normalisation(self) -> str | None:
        """The --normalise for these values; None unless they are raw counts."""
        estimate = self._comparison.depths.estimate
        if not estimate.scale.is_counts or estimate.profile is None:
            return None
        return "median-ratio" if estimate.profile.is_bulk else "total"

    @cached_property
    def difference(self) -> Difference | None:
        """Of the deepest and the shallowest class, if it is large, sure and true of most genes."""
        found = self._compared
        if found is None or not self._is_clear:
            return None
        return found if not self._needs_gene_sums or self._holds_for_most_genes(found) else None

    @property
    def needs_thinning(self) -> bool:
        """Whether the classes differ in depth by enough to make false hits after normalising."""
        found, profile = self.difference, self.profile
        if found is None or profile is None or profile.share_low < _SHARE_LOW:
            return False
        if profile.basis == "detected":  # which understates the ratio of the depths
            return True
        plan = self._comparison
        if self._model_of_counts:
            return found.strength >= _TOO_STRONG_FOR_MODEL
        uses_xi = plan.settings.test != "shift" and not plan.paired
        if uses_xi and plan.used.sum() >= _SAMPLES_FOR_XI and profile.share_low > _SHARE_LOW_FOR_XI:
            return found.strength >= _TOO_STRONG_FOR_XI
        return found.strength >= _TOO_STRONG

    def expect(self) -> None:
        """Say which sums `warning` will need, so that all labels' are made in one pass."""
        if self.reads_genes and (self._by_ratios or (self._is_clear and self._needs_gene_sums)):
            self._comparison.depths.estimate.class_sums.expect(self.label, self._ones)

    @cached_property
    def warning(self) -> str | None:
        profile = None if self._options.depth else self.profile
        if profile is None:
            return None
        is_normalised = self._options.scaling or self._model_of_counts
        if self._by_ratios and (unsteady := unsteady_warning(self._comparison, *self._gene_sums)):
            return unsteady
        is_unknown = profile.basis == "column" and not is_normalised  # no gene has been read
        if self.difference and (self.needs_thinning or is_unknown):
            return self._advise_thinning(profile, self.difference)
        if profile.basis == "counts" and not is_normalised:
            return self._advise_normalising(profile)
        if profile.is_bulk and self._options.normalise == "total":
            return self._advise_ratios(profile)
        return None

    @property
    def _model_of_counts(self) -> dict[str, Any]:
        """The facts of the test's linear model, if it scales counts. It takes logs as they are."""
        model = self._comparison.facts.get("model", {})
        return model if self._comparison.tests_by_model and model.get("values") == "counts" else {}

    @property
    def _by_ratios(self) -> bool:
        """Whether the samples are scaled by medians of ratios, by --normalise or by the model."""
        return (self._options.scaling or self._model_of_counts.get("normalised")) == "median-ratio"

    @property
    def _ones(self) -> np.ndarray:
        return np.ones(len(self.label.codes))

    @cached_property
    def _compared(self) -> Difference | None:
        if self.profile is None:
            return None
        return depth_difference(self.profile.values, self.label, self._comparison.strata)

    @property
    def _is_clear(self) -> bool:
        found = self._compared
        return found is not None and any(
            found.ratio >= ratio and found.p_value <= p_value for ratio, p_value in _MATTERS
        )

    @property
    def _needs_gene_sums(self) -> bool:
        return self.profile is not None and self.profile.basis in ("counts", "detected")

    @cached_property
    def _gene_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Sampled genes × classes: the counts, and the samples that have a value."""
        memory = self._comparison.workspace.memory // 8
        return self._comparison.depths.estimate.class_sums.take(self.label, self._ones, memory)

    def _holds_for_most_genes(self, found: Difference) -> bool:
        """Depth raises every gene, and a class's markers only some."""
        counts, sizes = (x[:, [found.shallowest, found.deepest]] for x in self._gene_sums)
        low, high = (counts / np.maximum(sizes, 1)).T
        # Only genes with a few counts in the smaller class can tell, and none that is always seen.
        telling = ((low + high) * sizes.min(axis=1) >= 4) & ~((low == 1) & (high == 1))
        raised = high[telling] > math.sqrt(found.ratio) * low[telling]
        return len(raised) >= 5 and bool(raised.mean() > 0.5)

    def _described(self, profile: DepthProfile, found: Difference) -> str:
        deep, shallow = (quoted(self.label.classes[at]) for at in (found.deepest, found.shallowest))
        how = "as many of the rarer genes detected" if profile.basis == "detected" else "as deep"
        verb = "has" if profile.basis == "detected" else "is"
        return (
            f"Sequencing depth differs between the classes of {self.label.name}: {deep} {verb} "
            f"about {found.ratio:.1f} times {how} as {shallow}."
        )

    def _advise_normalising(self, profile: DepthProfile) -> str | None:
        matrix, found = self._comparison.depths.matrix, self._compared
        remedy = f"--normalise {'median-ratio' if profile.is_bulk else 'total'}"
        if self.suited_normalisation is None:
            remedy = f"the raw counts with {remedy}"
        if self.difference:
            # With no rare genes, they could as well be fluorescences or an array's signals.
            doubt = "" if profile.share_low else " If the values do not count reads, do not."
            return (
                f"{self._described(profile, self.difference)} Genes can then be hits for that "
                f"reason alone. Normalising is enough here: give {remedy}.{doubt}"
            )
        # The totals of a small panel follow its genes, and are no measure of depth.
        if len(matrix.gene_ids) < FEWEST_GENES or found is None:
            return None
        if found.variance - profile.noise < _UNEQUAL_TOTALS**2:
            return None
        return (
            "The counts are not normalised, and the samples' totals differ. That hides true "
            f"differences, and can tilt all genes one way. Give {remedy}."
        )

    def _advise_ratios(self, profile: DepthProfile) -> str | None:
        """Warn if scaling by the totals leaves the typical gene lower in one class."""
        plan = self._comparison
        found = depth_difference(plan.depths.of_matrix / profile.values, self.label, plan.strata)
        if found is None or found.ratio < _TILTED[0] or found.p_value > _TILTED[1]:
            return None
        low, high = (quoted(self.label.classes[at]) for at in (found.deepest, found.shallowest))
        return (
            f"Genes that differ between the classes of {self.label.name} also change their totals. "
            f"So after --normalise total, the typical gene is about {found.ratio:.1f} times lower "
            f"in {low} than in {high}, and can be a false hit. Give --normalise median-ratio."
        )

    def _advise_thinning(self, profile: DepthProfile, found: Difference) -> str:
        depths = self._comparison.depths
        scale = None if profile.basis == "column" else depths.estimate.scale
        thin = "--depth thin"
        if layer := layer_of_counts(depths.matrix):
            thin = f"{as_option('--layer', layer)} --depth thin"
        elif scale is None or not scale.is_counts:
            thin += " on the raw counts"
        elif scale.kind == "estimated counts":
            thin += " on the counts, rounded to whole numbers"
        if self._options.normalise:
            thin += " in place of --normalise"
        match = "--depth match"
        if scale is not None and not (scale.has_counts or scale.is_exact):
            match += " with the total counts as --depth-column"
        elif scale is not None and not (scale.is_counts or scale.is_unscaled):
            # Only some genes were looked at, and the others may not show the depth so clearly.
            match += " (with the total counts as --depth-column, if it asks for them)"
        remedy = f"Give {thin}. {match} keeps all counts, but can leave some false hits."
        if self._comparison.paired:
            remedy = f"With pairs, give {thin}."
        elif found.barely_overlap:
            remedy = f"The depths barely overlap, so give {thin}; --depth match needs overlap."
        if profile.basis == "detected":
            remedy += " If the values do not come from sequencing, do neither."
        return (
            f"{self._described(profile, found)} Genes can then be hits for that reason alone, and "
            f"normalising does not prevent it. {remedy}"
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
    study.warnings += [*donor_warnings(study), *mixed_type_warnings(study)]
    study.notes += clustering_notes(study)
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
        for check in checks.values():
            check.expect()
        texts = ((subsets[name], check.warning) for name, check in checks.items())
        warnings.extend(said_once((subset, text) for subset, text in texts if text))

    study.matrix = CheckedOnReading(study.matrix, check_depths)
