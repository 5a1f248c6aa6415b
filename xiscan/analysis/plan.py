"""Look at a study, and choose the options of its scan and its markers.

`RULES` is the whole policy. Each rule asks `study/` for facts, and has no statistics of its own.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.errors import OptionError, XiscanError
from xiscan.io.dataset import Dataset
from xiscan.io.vocabulary import plain
from xiscan.keywords import pick, with_keywords
from xiscan.phrases import as_option, counted, listed, quoted, some
from xiscan.settings import MARKER_EXTRAS, SORT_KEYS, MarkerSettings, Settings, as_flag, as_names
from xiscan.study import sample_columns
from xiscan.study.depth import layer_of_counts
from xiscan.study.genes import find_decoys
from xiscan.study.missing_values import find_code
from xiscan.study.prepared import Study
from xiscan.study.sample_columns import Grouping, names_cell_types
from xiscan.study.scale import CountScale, ValueScale, describe_values
from xiscan.study.wrapped import SAMPLED_FROM

OFF = "none"  # given for one of these options, it keeps a rule from choosing it
CAN_BE_OFF = ("normalise", "depth", "pool", "paired", "by")
FEW_REPLICATES = 12  # below this many in a class, sharing variances finds more than ranking
MIN_CELLS = 10
MOSTLY_MEASURED = 0.55  # the share of samples in which an intensity must have a value
_LOPSIDED, _ENOUGH_LABELLINGS = 4, 10_000
_FEWEST_CELLS = 200  # fewer samples are not taken for cells
_SAME_THING = 0.8  # the share of guessing errors that one column saves in another
_BATCH_P = 0.01
# Labels that each cell has on its own, rather than from the sample that it was in.
_OF_A_CELL = re.compile(r".*(guide|grna|perturb|target).*|(cellcycle)?phase")
# Columns that may divide a donor, and so give way to one that names the donor itself.
_PART_OF_A_DONOR = re.compile(r".*(sample|specimen|biopsy|library|rep|ident).*")
_NUMBERING = re.compile(r".*rep(licate)?(id|no|nr|num|number)?")
_OF_MARKERS = ("reference", "only")
_OF_SCAN = ("ci", "knn")


@dataclass(frozen=True)
class Choice:
    options: Mapping[str, Any]  # by keyword; none where the choice is to do nothing
    reason: str

    def __str__(self) -> str:
        flags = [
            as_option(as_flag(name), value)
            for name, values in self.options.items()
            for value in as_names(values)
        ]
        return f"{' '.join(flags)}: {self.reason}" if flags else self.reason


@dataclass(frozen=True)
class Plan:
    """What was chosen and why. With these keywords, `scan` and `markers` give the same tables."""

    choices: tuple[Choice, ...]
    scan: dict[str, Any]
    markers: dict[str, Any]
    warnings: tuple[str, ...]

    @property
    def lines(self) -> list[str]:
        return list(map(str, self.choices))

    def __str__(self) -> str:
        return "\n".join(map(with_keywords, self.lines))


@dataclass
class Planner:
    """The options so far, and the study that they give."""

    prepare: Callable[[Mapping[str, Any], Settings], Study]  # from keywords, without reading again
    given: Mapping[str, Any]
    chosen: dict[str, Any] = field(default_factory=dict)
    choices: list[Choice] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def options(self) -> dict[str, Any]:
        given = {k: v for k, v in self.given.items() if not (k in CAN_BE_OFF and v == OFF)}
        return self.chosen | given

    def is_open(self, *names: str) -> bool:
        """Whether the user left all of these options to the rules."""
        return not any(name in self.given for name in names)

    def has(self, *names: str) -> bool:
        return any(self.options.get(name) for name in names)

    def choose(self, reason: str, **options: Any) -> None:
        options = {name: value for name, value in options.items() if self.is_open(name)}
        self.chosen |= options
        self.choices.append(Choice(options, reason))

    def study(self, without: Sequence[str] = (), test: str = "shift") -> Study:
        """Return the study under the options so far, with its values not yet scaled or matched."""
        left_out = {"normalise", "depth", "covariate", *without}
        options = {name: value for name, value in self.options.items() if name not in left_out}
        if "pool" not in options:
            options.pop("min_cells", None)
        return self.prepare(options, Settings(test=test))

    @property
    def as_read(self) -> Study:
        """The study before any samples are pooled, paired or divided into subsets."""
        return self.study(without=("pool", "paired", "by"))

    @property
    def dataset(self) -> Dataset:
        """Its other columns are those that the user named in no option."""
        return self.as_read.as_read

    @property
    def label(self) -> Label:
        return self.dataset.design.labels[0]

    @property
    def scale(self) -> CountScale:
        return self.as_read.plans[0].depths.estimate.scale

    @property
    def has_cells(self) -> bool:
        """Whether the samples are single cells, as they are read."""
        if self.dataset.matrix.n_samples < _FEWEST_CELLS or self.scale.kind == "calls":
            return False
        profile = self.as_read.plans[0].depths.estimate.profile
        if profile is not None and profile.is_bulk:
            return False
        names = [self.label.name, *self.dataset.other_names]
        return (
            self.scale.values.are_mostly_zero
            or self.dataset.matrix.sparse
            or any(map(names_cell_types, names))
        )

    def find_counts(self) -> bool:
        """Return whether the values are raw counts, once any layer that has them is chosen."""
        layer = None if self.scale.is_counts else layer_of_counts(self.dataset.matrix)
        if layer is not None and self.is_open("layer"):
            self.choices = [choice for choice in self.choices if "layer" not in choice.options]
            self.choose("the next step needs raw counts, and this layer has them.", layer=layer)
        return bool(self.scale.is_counts)


def make_plan(
    prepare: Callable[[Mapping[str, Any], Settings], Study], given: Mapping[str, Any]
) -> Plan:
    """Apply the rules to the options that the user left open."""
    planner = Planner(prepare, given)
    for rule in RULES:
        rule(planner)
    scan, markers = _for_each_table(planner)
    return Plan(tuple(planner.choices), scan, markers, tuple(planner.warnings))


def _for_each_table(planner: Planner) -> tuple[dict[str, Any], dict[str, Any]]:
    """Divide the options between the tables, and ask for the columns that the report shows."""
    options = planner.options
    also = [name.strip() for item in as_names(options.get("also")) for name in item.split(",")]
    scan = {name: value for name, value in options.items() if name not in _OF_MARKERS}
    markers = {name: value for name, value in options.items() if name not in _OF_SCAN}
    scan["also"] = ["direction", *(name for name in also if name != "effect")]
    markers["also"] = [name for name in also if name in MARKER_EXTRAS]
    if scan.get("sort_by") not in SORT_KEYS:
        scan.pop("sort_by", None)
    if options["test"] != "moderated":
        scan.pop("value_scale", None)
    with_effect = markers | {"also": [*markers["also"], "effect"]}
    with suppress(XiscanError):  # no linear model fits this design, so there is no volcano plot
        planner.prepare(with_effect, pick(MarkerSettings, with_effect))
        markers = with_effect
    return scan, markers


def _the_one(candidates: Sequence[Grouping], label: Label, what: str, flag: str) -> Grouping | None:
    """Return the only candidate, or the first of several that group the samples alike."""
    distinct: list[Grouping] = []
    for candidate in candidates:
        if not any(
            _is_within(candidate, x, label) and _is_within(x, candidate, label) for x in distinct
        ):
            distinct.append(candidate)
    if len(distinct) > 1:
        ways = ", ".join(as_option(flag, each.name) for each in distinct)
        raise XiscanError(
            f"{listed([quoted(each.name) for each in distinct])} could each be {what}, and would "
            f"give different tables. Choose one: {ways}, or {flag} {OFF}."
        )
    return distinct[0] if distinct else None


def _is_within(fine: Grouping, coarse: Grouping, label: Label) -> bool:
    """Whether the samples of each group of `fine` all share a group of `coarse`."""
    used = label.codes != UNUSED
    pairs = np.unique(np.stack([fine.column.codes[used], coarse.column.codes[used]]), axis=1)
    return len(np.unique(pairs[0])) == pairs.shape[1]


def _is_of_each_cell(label: Label) -> bool:
    name = label.name
    return names_cell_types(name) or bool(_OF_A_CELL.fullmatch(plain(name)))


def _needs_pooling(donors: Grouping, planner: Planner) -> bool:
    if donors.label_is_constant:
        return True
    # A donor's cells under several treatments. Sums of a few cells each are no such samples.
    sums_are_large = np.median(donors.counts[donors.counts > 0]) >= MIN_CELLS
    return bool(planner.has_cells and sums_are_large and not _is_of_each_cell(planner.label))


def join_samples(planner: Planner) -> None:
    """Try TCGA's barcodes if the ids do not match. Giving a patient's label to each sample is no
    such plain case, since it also labels normal tissue."""
    try:
        labels = planner.dataset.design.labels
    except XiscanError as refusal:
        if not planner.is_open("match"):
            raise
        planner.choose("the files have TCGA barcodes of the same samples.", match="tcga-sample")
        try:
            labels = planner.dataset.design.labels
        except XiscanError:
            raise refusal from None
    if len(labels) > 1:
        raise OptionError(
            f"An analysis has one label, since each of {some(x.name for x in labels)} may need "
            "other options. Give one, or cross them with --combine."
        )


def undo_scaling(planner: Planner) -> None:
    """scanpy's usual steps leave z-scores of a few genes in X, and all genes' values in `raw`."""
    has_raw = "raw" in planner.dataset.matrix.other_layers
    if planner.is_open("layer") and has_raw and not planner.scale.values.zero_is_undetected:
        planner.choose("X is centred or scaled, and this has the values before that.", layer="raw")


def leave_out_non_measurements(planner: Planner) -> None:
    dataset = planner.dataset
    if planner.is_open("missing_value") and not dataset.matrix.sparse:
        code = find_code(dataset.matrix, 0, min(len(dataset.matrix.gene_ids), SAMPLED_FROM))
        if code is not None:
            reason = "it lies far from all other values, and so means 'not measured'."
            planner.choose(reason, missing_value=int(code) if code.is_integer() else code)
    if planner.is_open("drop_gene") and (decoys := find_decoys(dataset)):
        n_rows = sum(int(rows.sum()) for rows in decoys.values())
        planner.choose(
            f"the file marks {counted(n_rows, 'row')} as decoys, contaminants or doubtful.",
            drop_gene=list(decoys),
        )


def pool_donors(planner: Planner) -> None:
    label = planner.label
    if planner.is_open("pool") and not planner.has("paired"):
        found = sample_columns.donor_columns(planner.dataset, label)
        # With one donor in each class there are no replicates to pool; the scan warns of that.
        found = [x for x in found if np.count_nonzero(x.counts) > len(label.classes)]
        found = [x for x in found if _needs_pooling(x, planner)]
        whole = [x for x in found if not _PART_OF_A_DONOR.fullmatch(plain(x.name))]
        found = [
            x
            for x in found
            if any(x is y for y in whole) or not any(_is_within(x, y, label) for y in whole)
        ]
        if donors := _the_one(found, label, "the donor", "--pool"):
            _choose_pool(planner, donors)
    if planner.has("pool") and planner.has_cells and planner.is_open("min_cells"):
        planner.choose("a sum of fewer cells is mostly noise.", min_cells=MIN_CELLS)


def _choose_pool(planner: Planner, donors: Grouping) -> None:
    things, label = "cells" if planner.has_cells else "samples", planner.label
    seen = (
        f"the {donors.n_samples:,} {things} share {donors.n_groups:,} values of "
        f"{quoted(donors.name)}, and those are the true replicates of {quoted(label.name)}"
    )
    if planner.find_counts():
        planner.choose(f"{seen}.", pool=donors.name)
    elif planner.has_cells:
        raise XiscanError(
            f"T{seen[1:]}. Comparing those needs raw counts, and these values are "
            f"{planner.scale.description}. Give the counts; or --pool {OFF} to rank the genes by "
            "their cells, with p-values that are too small."
        )


def divide_by_cell_type(planner: Planner) -> None:
    label = planner.label
    if not planner.is_open("by") or not planner.has_cells or names_cell_types(label.name):
        return
    found = sample_columns.cell_type_columns(planner.dataset, label)
    found = [types for types in found if not _tell_each_other(types.counts)]
    named = [types for types in found if not sample_columns.names_clusters(types.name)]
    # Clusters may have been made by the label's own effect, so only donors' sums use them.
    found = named or (found if planner.has("pool") else [])
    if types := _the_one(found, label, "the cell type", "--by"):
        planner.choose(
            f"the cells are of {types.n_groups:,} kinds, and a different mix of those is no "
            "change in a gene.",
            by=types.name,
        )


def _tell_each_other(counts: np.ndarray) -> bool:
    """Whether the rows nearly give the columns, or the reverse: then both are cell types."""

    def errors_saved(table: np.ndarray) -> float:
        blind = table.sum(axis=0).max()
        return (table.max(axis=1).sum() - blind) / max(table.sum() - blind, 1)

    return max(errors_saved(counts), errors_saved(counts.T)) >= _SAME_THING


def pair_samples(planner: Planner) -> None:
    if not planner.is_open("paired") or planner.has("pool") or planner.has_cells:
        return
    options = planner.options
    takes_covariates = options.get("test", "moderated") == "moderated"
    if options.get("depth") == "match" or (planner.has("covariate") and not takes_covariates):
        return
    found = sample_columns.pair_columns(planner.dataset, planner.label)
    n_samples = int(planner.label.class_sizes.sum())
    # Replicates are often merely numbered, which is no reason to leave any sample out.
    found = [
        blocks
        for blocks in found
        if blocks.n_in_complete_blocks == n_samples or not _NUMBERING.fullmatch(plain(blocks.name))
    ]
    if blocks := _the_one(found, planner.label, "what pairs the samples", "--paired"):
        complete = blocks.n_in_complete_blocks
        planner.choose(
            f"it puts {'all' if complete == n_samples else f'{complete:,} of the'} {n_samples:,} "
            "samples in sets with one of each class.",
            paired=blocks.name,
        )


def require_measurements(planner: Planner) -> None:
    """A mean of two or three values is so uncertain that such proteins make most false hits."""
    has_gaps = planner.chosen.get("missing_value") == 0
    if has_gaps and planner.options.get("test") == "moderated" and planner.is_open("min_detected"):
        reason = "what was measured in half of the samples or fewer gives unreliable p-values."
        planner.choose(reason, min_detected=MOSTLY_MEASURED)


def allow_for_depth(planner: Planner) -> None:
    if planner.is_open("depth") and not planner.has("normalise"):
        study = planner.study(test=planner.options["test"])
        checks = [check for check in study.depth_checks.values() if check.needs_thinning]
        ratio = max((check.difference.ratio for check in checks if check.difference), default=None)
        if ratio and planner.find_counts() and planner.scale.values.is_whole:
            planner.choose(
                f"one class was sequenced {ratio:.1f} times as deeply as another, which scaling "
                "would not make up for in rare genes.",
                depth="thin",
            )
    # Donors' sums are scaled unasked, in a way that allows for genes that take over the totals.
    if not planner.is_open("normalise") or planner.has("pool"):
        return
    if planner.options.get("depth") == "thin":
        return
    suited = [check.suited_normalisation for check in planner.study().depth_checks.values()]
    if all(suited):
        by_ratios = set(suited) == {"median-ratio"} and not planner.has("depth_column")
        normalise = "median-ratio" if by_ratios else "total"
        planner.choose("the values are raw counts.", normalise=normalise)


def _has_few_replicates(label: Label) -> bool:
    """Whether the two largest classes call for a linear model rather than ranks.

    Against a much larger class, a few outlying values give the model false hits. A rank test has
    none, and can find genes once there are enough labellings for its p-values to be small.
    """
    fewer, more = np.sort(label.class_sizes)[-2:].tolist()
    if fewer >= FEW_REPLICATES:
        return False
    ranks_will_do = (
        more >= _LOPSIDED * fewer and math.comb(fewer + more, fewer) >= _ENOUGH_LABELLINGS
    )
    return not ranks_will_do


def choose_test(planner: Planner) -> None:
    compares_cells = planner.has_cells and not planner.has("pool")
    if planner.is_open("test"):
        plans, units = planner.study().plans, "donors" if planner.has("pool") else "samples"
        small = [plan.label.class_sizes for plan in plans if _has_few_replicates(plan.label)]
        if planner.has("paired") and planner.has("covariate"):
            planner.choose("only a linear model takes both pairs and covariates.", test="moderated")
        elif compares_cells:
            planner.choose("in single cells, differences of shape are mostly depth.", test="shift")
        elif 2 * len(small) > len(plans) and planner.scale.kind != "calls":
            size = int(np.median([np.sort(sizes)[-2] for sizes in small]))
            planner.choose(
                f"with only {size} {units} in a class, genes must share their variances.",
                test="moderated",
            )
        elif all(plan.paired for plan in plans):
            planner.choose("there are enough pairs for a test of ranks.", test="shift")
        else:
            planner.choose(
                f"there are enough {units} to learn whether genes differ in level or in shape.",
                test="adaptive",
            )
    if compares_cells and planner.is_open("sort_by"):
        planner.choose("markers that are up by more than twofold come first.", sort_by="specific")


def name_the_logarithm(planner: Planner) -> None:
    """Microarrays and logged bulk counts show no base, and nearly always have base 2."""
    if planner.is_open("value_scale") and not planner.has("normalise", "pool", "depth"):
        scale = planner.scale
        judged = ValueScale.judged_from(
            scale.values, describe_values(planner.dataset.matrix, scale)
        )
        if judged.is_doubtful and judged.name == "log2":
            planner.choose(
                "by their range the values are logarithms, which are usually to base 2. Only the "
                "fold changes depend on it.",
                value_scale="log2",
            )


def warn_of_batches(planner: Planner) -> None:
    """A batch that goes with the label may be the biology, so the user has to decide."""
    label, pool = planner.label, planner.options.get("pool")
    if planner.has_cells and pool is None and _is_of_each_cell(label):
        return
    for batches in sample_columns.batch_columns(planner.dataset, label):
        if batches.name in planner.chosen.values():
            continue
        if pool is not None and not (batches := _among_pools(batches, planner, pool)).n_groups:
            continue
        about = f"{quoted(batches.name)} looks like a batch, and"
        if batches.label_is_constant and batches.association_p < 5 * _BATCH_P:
            planner.warnings.append(
                f"{about} nearly every batch has one class of {quoted(label.name)}. The hits may "
                "be effects of the batch, and no --covariate can tell the two apart."
            )
        elif batches.association_p < _BATCH_P:
            planner.warnings.append(
                f"{about} goes with {quoted(label.name)}, so some hits may be effects of the "
                f"batch. To compare within batches, give {as_option('--covariate', batches.name)}."
            )


def _among_pools(batches: Grouping, planner: Planner, pool: str) -> Grouping:
    """Count each donor's sum once, rather than its cells, and only if it is of one batch."""
    label, donors = planner.label, planner.study().as_read.columns[pool]
    columns = np.stack([donors.codes, label.codes, batches.column.codes])
    distinct, first = np.unique(columns, axis=1, return_index=True)
    _, pools, n_batches = np.unique(distinct[:2], axis=1, return_inverse=True, return_counts=True)
    first = first[n_batches[pools.ravel()] == 1]
    codes = np.full_like(label.codes, UNUSED)
    codes[first] = label.codes[first]
    return Grouping.of(batches.name, batches.column, replace(label, codes=codes))


# The design comes first, since depths and class sizes are those of the samples that it leaves.
RULES: tuple[Callable[[Planner], None], ...] = (
    join_samples,
    undo_scaling,
    leave_out_non_measurements,
    pool_donors,
    divide_by_cell_type,
    pair_samples,
    choose_test,
    require_measurements,
    allow_for_depth,
    name_the_logarithm,
    warn_of_batches,
)
