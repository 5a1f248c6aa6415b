"""Work out each label's design on its own, and bring the labels together again."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import Factor
from xiscan.io.labels import classes, tcga
from xiscan.io.matrices.base import Matrix
from xiscan.phrases import as_option
from xiscan.study.comparison import LabelPlan, as_factor
from xiscan.study.covariates import drop_without_covariates, match_samples
from xiscan.study.depth import Depths
from xiscan.study.depth_check import DepthCheck
from xiscan.study.measurements import numbers_in
from xiscan.study.pairs import pair_samples
from xiscan.study.prepared import Study
from xiscan.study.side_by_side import Changed, SideBySide


def apply_design(study: Study) -> None:
    comparisons = _begin(study)
    if study.options.has_design:
        for comparison in comparisons:
            for step in _steps():
                step(comparison)
            if comparison.changes:
                comparison.matrix = Changed(comparison.matrix, comparison.changes)
        _join(study, comparisons)
        _gather_remarks(study, comparisons)
    study.depth_checks = {c.label.name: DepthCheck(c) for c in comparisons}


def _steps() -> tuple[Callable[[LabelPlan], None], ...]:
    """Those that leave samples out come before those that measure the rest."""
    from xiscan.study.levelling import drop_without_depth, level_samples
    from xiscan.study.pooling import pair_donors, pool_samples

    return (
        *(drop_without_covariates, drop_without_depth, pool_samples),
        *(pair_samples, pair_donors, level_samples, match_samples),
    )


def _begin(study: Study) -> list[LabelPlan]:
    options, design, columns = study.options, study.design, dict(study.as_read.columns)
    for option, name in options.named_columns:
        if name in [label.name for label in design.labels]:
            raise OptionError(
                f"{name!r} is both a label and {option}, which would leave nothing to compare. "
                f"Give another column as {option}, or another label."
            )
    given = None
    if options.depth_column is not None:
        used = np.any([label.codes != UNUSED for label in design.labels], axis=0)
        place = as_option("--depth-column", options.depth_column)
        given = numbers_in(columns[options.depth_column], used, place)
    grouping = [name for option, name in options.named_columns if option != "--depth-column"]
    fold = classes.fold_case if options.fold_case else lambda column: column
    columns = {name: fold(columns[name]) for name in grouping}
    shared = (options, study.seed, study.workspace, study.matrix, Depths(study.matrix, given))
    return [
        LabelPlan(*shared, label, design.sample_ids, design.strata, columns)
        for label in design.labels
    ]


def _join(study: Study, comparisons: list[LabelPlan]) -> None:
    first = comparisons[0]
    if unlike := [c for c in comparisons if c.paired != first.paired]:
        raise XiscanError(
            f"Of the labels {first.label.name!r} and {unlike[0].label.name!r}, one differs within "
            "donors and one only between them, so --pool makes one paired and the other not. "
            "Scan them one at a time."
        )
    labels, ids, strata, units = [first.label], first.sample_ids, first.strata, first.units
    study.matrix = first.matrix
    if len(comparisons) > 1 and _can_share_samples(comparisons):
        labels = [c.label for c in comparisons]
        strata = _overlaid([c.strata for c in comparisons], comparisons)
        units = _overlaid([c.units for c in comparisons], comparisons)
    elif len(comparisons) > 1:
        study.matrix = SideBySide([c.matrix for c in comparisons])
        ids = [str(x) for c in comparisons for x in c.sample_ids or range(c.matrix.n_samples)]
        labels = [_among_others(c, comparisons) for c in comparisons]
        strata = _end_to_end([c.strata for c in comparisons], comparisons)
        units = _end_to_end([c.units for c in comparisons], comparisons)
    study.units = units
    study.design = replace(
        study.design, labels=tuple(labels), sample_ids=ids, strata=strata, paired=first.paired
    )


def _can_share_samples(comparisons: list[LabelPlan]) -> bool:
    """Whether all labels have the same values, and strata that do not depend on the label."""
    first = comparisons[0]
    return all(
        _same_values(c.matrix, first.matrix) and not c.facts.get("matched_on", {}).get("numeric")
        for c in comparisons
    )


def _same_values(one: Matrix, other: Matrix) -> bool:
    if isinstance(one, Changed) and isinstance(other, Changed):
        is_same = pickle.dumps(one.changes) == pickle.dumps(other.changes)
        return one.source is other.source and is_same
    return one is other


def _overlaid(groupings: Sequence[Label | None], comparisons: list[LabelPlan]) -> Label | None:
    """One grouping from several that agree wherever two have the same sample."""
    if groupings[0] is None:
        return None
    names, codes = list[str](), np.full(len(groupings[0].codes), UNUSED)
    for grouping, comparison in zip(groupings, comparisons, strict=True):
        assert grouping is not None
        codes[comparison.used] = grouping.codes[comparison.used] + len(names)
        names += grouping.classes
    return classes.as_label(groupings[0].name, Factor(names, codes).renamed(names), codes != UNUSED)


def _end_to_end(groupings: Sequence[Label | None], comparisons: list[LabelPlan]) -> Label | None:
    if groupings[0] is None:
        return None
    names, codes = list[str](), []
    for grouping, comparison in zip(groupings, comparisons, strict=True):
        assert grouping is not None
        own = classes.as_label(grouping.name, as_factor(grouping), comparison.used)
        codes.append(np.where(comparison.used, own.codes + len(names), UNUSED))
        names += [f"{name} ({comparison.label.name})" for name in own.classes]
    return Label(groupings[0].name, tuple(names), np.concatenate(codes).astype(np.int32))


def _among_others(own: LabelPlan, comparisons: list[LabelPlan]) -> Label:
    codes = [
        c.label.codes if c is own else np.full_like(c.label.codes, UNUSED) for c in comparisons
    ]
    return replace(own.label, codes=np.concatenate(codes))


def _gather_remarks(study: Study, comparisons: list[LabelPlan]) -> None:
    for comparison in comparisons:
        for reason, ids in comparison.dropped.items():
            everywhere = all(c.dropped.get(reason) == ids for c in comparisons)
            study.dropped[reason if everywhere else f"{reason}, for {comparison.label.name}"] = ids
        study.notes += [note for note in comparison.notes if note not in study.notes]
        study.warnings += [text for text in comparison.warnings if text not in study.warnings]
    study.facts["design"] = {
        "samples_in_input": int(study.as_read.matrix.n_samples),
        "labels": {c.label.name: c.facts for c in comparisons},
    }
    if decisive := [c.decisive for c in comparisons if c.decisive]:
        study.identify("pool_members" if study.options.pool else "depth_values", decisive)
    if _keeps_patients_together(study):
        study.warnings[:] = [text for text in study.warnings if tcga.NOT_INDEPENDENT not in text]


def _keeps_patients_together(study: Study) -> bool:
    """Then the warning about TCGA patients with several samples has been answered."""
    name = study.options.pool or study.options.paired
    barcodes = tcga.barcodes_of(study.as_read.design.sample_ids, None) if name else None
    if name is None or barcodes is None:
        return False
    units = study.as_read.columns[name].codes.tolist()
    found = {(b.patient, unit) for b, unit in zip(barcodes, units, strict=True) if b and unit >= 0}
    return len(found) == len(dict(found))
