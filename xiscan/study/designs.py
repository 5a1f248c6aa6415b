"""Begin a plan for each label and subset, and turn the finished plans into comparisons."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from xiscan.blocks import Block
from xiscan.columns import Scores
from xiscan.design import UNUSED, Comparison, Model, ValueChange, reference_in
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import MISSING
from xiscan.io.labels import classes, tcga
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.phrases import as_option, counted, natural_order, some
from xiscan.settings import MarkerSettings
from xiscan.study.comparison import LabelPlan, as_factor
from xiscan.study.covariates import numbers_in
from xiscan.study.depth import Depths
from xiscan.study.noticing import DepthCheck
from xiscan.study.prepared import Study, said_once
from xiscan.study.wrapped import Wrapped, values_of

_MOST_SUBSETS = 1_000
_NAMED_CONTROLS = 3


def each_plan(step: Callable[[LabelPlan], None]) -> Callable[[Study], None]:
    """Make a step of the study from a step of one plan. A subset that it refuses is skipped."""

    def for_study(study: Study) -> None:
        for plan in study.plans:
            try:
                step(plan)
            except XiscanError as error:
                study.skip(plan, error)

    return for_study


def plan_comparisons(study: Study) -> None:
    options, design, columns = study.options, study.design, study.as_read.columns
    for option, name in options.named_columns:
        if name in [label.name for label in design.labels]:
            raise OptionError(
                f"{name!r} is both a label and {option}, which would leave nothing to compare. "
                f"Give another column as {option}, or another label."
            )
    used = np.any([label.codes != UNUSED for label in design.labels], axis=0)
    given = None
    if options.depth_column is not None:
        place = as_option("--depth-column", options.depth_column)
        given = numbers_in(columns[options.depth_column], used, place)
    grouping = [name for option, name in options.named_columns if option != "--depth-column"]
    fold = classes.fold_case if options.fold_case else lambda column: column
    columns = {name: fold(columns[name]) for name in grouping}
    study.settings = study.settings.spelled_as([c for x in design.labels for c in x.classes])
    shared = (options, study.settings, study.workspace, study.matrix, Depths(study.matrix, given))
    study.plans = [
        LabelPlan(*shared, label, design.sample_ids, design.strata, columns)
        for label in design.labels
    ]
    if options.by is not None:
        _split_into_subsets(study, options.by)


def _split_into_subsets(study: Study, name: str) -> None:
    """Give each value of the column the samples and classes that --keep would give it."""
    of_labels, study.plans = study.plans, []
    column, ids = of_labels[0].columns[name], study.design.sample_ids
    used = np.any([plan.used for plan in of_labels], axis=0)
    if lacking := np.flatnonzero(used & (column.codes == MISSING)).tolist():
        study.dropped[f"no value in {name} (--by)"] = [
            ids[at] if ids else str(at) for at in lacking
        ]
    codes = np.unique(column.codes[used & (column.codes != MISSING)]).tolist()
    if not 0 < len(codes) <= min(_MOST_SUBSETS, used.sum() / 3):
        raise OptionError(
            f"{as_option('--by', name)} has {counted(len(codes), 'value')} among "
            f"{counted(int(used.sum()), 'sample')}, so it does not divide them into subsets. "
            "Give a column such as the cell type or the cancer type."
        )
    # Which sample of a patient stays is decided anew within each subset.
    study.dropped = {why: x for why, x in study.dropped.items() if "--one-per-patient" not in why}
    for code in sorted(codes, key=lambda code: natural_order(column.levels[code])):
        subset = column.levels[code]
        for whole in of_labels:
            try:
                design, dropped, warnings = study.as_read.within(
                    column.codes == code, whole.label.name
                )
            except XiscanError as error:
                study.skipped.append(
                    {"subset": subset, "label": whole.label.name, "reason": str(error)}
                )
                continue
            shared = (whole.options, whole.settings, whole.workspace, whole.matrix, whole.depths)
            plan = LabelPlan(*shared, design.labels[0], ids, design.strata, whole.columns, subset)
            plan.dropped = dropped
            plan.warnings = [text for text in warnings if text not in study.warnings]
            study.plans.append(plan)
    study.require_a_plan()


def choose_reference(study: Study) -> None:
    """For markers. Several reference classes become one, the control."""
    if not isinstance(study.settings, MarkerSettings):
        return
    names = study.settings.references
    for label in study.design.labels:
        for name in names:
            reference_in(label, name)
    control = " + ".join(names[:_NAMED_CONTROLS])
    if len(names) > _NAMED_CONTROLS:
        control += f" + {len(names) - _NAMED_CONTROLS} more"
    while len(names) > 1 and any(control in label.classes for label in study.design.labels):
        control += "′"
    for plan in study.plans:
        plan.per_class, plan.reference = True, control if names else None
        if len(names) > 1:
            merged = [control if name in names else name for name in plan.label.classes]
            factor = as_factor(plan.label).renamed(merged)
            plan.label = classes.as_label(plan.label.name, factor, plan.used)
    each_plan(_check_reference)(study)


def _check_reference(plan: LabelPlan) -> None:
    reference_in(plan.label, plan.reference)
    if len(plan.label.classes) < 2:
        raise OptionError(
            f"Every class of {plan.label.name} is a --reference, so none is left to compare with "
            "them. Name only the controls."
        )


def list_comparisons(study: Study) -> None:
    """Finish the plans. Those that change the values alike share the work of doing so."""
    each_plan(_check_reference)(study)  # later steps may have left its samples out
    matrices = list({id(plan.matrix): plan.matrix for plan in study.plans}.values())
    study.matrix = matrices[0] if len(matrices) == 1 else SideBySide(matrices)
    ends = np.cumsum([matrix.n_samples for matrix in matrices]).tolist()
    columns = {
        id(matrix): OwnSamples(end - matrix.n_samples, end)
        for matrix, end in zip(matrices, ends, strict=True)
    }
    distinct: dict[bytes, tuple[ValueChange, ...]] = {}
    for plan in study.plans:
        changes, model = tuple(plan.changes), plan.model
        if len(matrices) > 1:
            own = columns[id(plan.matrix)]
            changes, model = (own, *changes), model and OnOwnSamples(model, own)
        changes = distinct.setdefault(sha256(pickle.dumps(changes)).digest(), changes)
        reference = reference_in(plan.label, plan.reference)
        study.comparisons.append(
            Comparison(
                plan.label,
                plan.sample_ids,
                plan.strata,
                plan.paired,
                study.options.min_detected,
                per_class=plan.per_class,
                reference=reference,
                subset=plan.subset,
                changes=changes,
                model=model,
            )
        )
    study.units = study.plans[0].units
    study.depth_checks = {plan.name: DepthCheck(plan) for plan in study.plans}
    _gather_dropped(study)
    _gather_remarks(study)


class SideBySide(Wrapped):
    """The pools of one plan after those of another. All are dense, and have the same genes."""

    def __init__(self, parts: Sequence[Matrix]) -> None:
        super().__init__(parts[0])
        self._parts = parts
        self.n_samples, self.sample_ids = sum(part.n_samples for part in parts), None

    @property
    def stored_per_gene(self) -> float:
        return self.n_samples

    def stored_in(self, start: int, stop: int) -> int:
        return (stop - start) * self.n_samples

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        for part in self._parts:
            part.prepare(start, stop, progress)
        self.dtype = np.result_type(*(part.dtype for part in self._parts))

    def read(self, start: int, stop: int) -> Block:
        return np.hstack([values_of(part.read(start, stop)) for part in self._parts])

    def read_bytes(self, n_genes: int) -> int:
        return 2 * sum(part.read_bytes(n_genes) for part in self._parts)

    def close(self) -> None:
        for part in self._parts:
            part.close()


@dataclass(frozen=True)
class OwnSamples:
    """Takes one plan's pools from a block of `SideBySide`."""

    start: int
    stop: int

    def __call__(self, block: Block, gene_ids: Sequence[str]) -> Block:
        return values_of(block)[:, self.start : self.stop]


@dataclass(frozen=True)
class OnOwnSamples:
    model: Model
    own: OwnSamples

    def measure(self, block: Block, gene_ids: Sequence[str]) -> Scores:
        return self.model.measure(self.own(block, gene_ids), gene_ids)

    def digest(self) -> str:
        return self.model.digest()


def _gather_dropped(study: Study) -> None:
    of_labels: dict[str, dict[str, list[str]]] = {}
    for plan in study.plans:
        own = of_labels.setdefault(plan.label.name, {})
        for reason, ids in plan.dropped.items():
            is_pool = plan.subset is not None and plan.sample_ids is not study.design.sample_ids
            named = [f"{name} in {plan.subset}" for name in ids] if is_pool else ids
            own.setdefault(reason, []).extend(named)
    everywhere: dict[str, bool] = {}
    for name, own in of_labels.items():
        for reason, ids in own.items():
            if reason not in everywhere:
                everywhere[reason] = all(other.get(reason) == ids for other in of_labels.values())
            reason = reason if everywhere[reason] else f"{reason}, for {name}"
            study.dropped[reason] = list(dict.fromkeys([*study.dropped.get(reason, ()), *ids]))


def _gather_remarks(study: Study) -> None:
    plans, options = study.plans, study.options
    notes = [note for plan in plans for note in plan.notes]
    if options.by is not None:
        # The summary has a line for each subset, and only the record has all their notes.
        notes = [note for note in plans[0].notes if all(note in plan.notes for plan in plans)]
        study.facts["subsets"] = {
            "by": options.by,
            "skipped": study.skipped,
            "notes": {plan.name: plan.notes for plan in plans},
        }
        if study.skipped:
            first, names = study.skipped[0], dict.fromkeys(x["subset"] for x in study.skipped)
            study.warnings.append(
                f"Skipped {counted(len(names), 'subset')} of {options.by} that cannot be tested: "
                f"{some(names, 8)}. In {some([first['subset']])}: {first['reason']}"
            )
    warnings = said_once((plan.subset, text) for plan in plans for text in plan.warnings)
    study.notes[:] = dict.fromkeys([*study.notes, *notes])
    study.warnings[:] = dict.fromkeys([*study.warnings, *warnings])
    if options.has_design or any(plan.facts for plan in plans):
        study.facts["design"] = {
            "samples_in_input": int(study.as_read.matrix.n_samples),
            "labels": {plan.name: plan.facts for plan in plans},
        }
    if decisive := [plan.decisive for plan in plans if plan.decisive]:
        study.identify("pool_members" if options.pool else "depth_values", decisive)
    if models := [plan.model.digest() for plan in plans if plan.model is not None]:
        study.identify("model_terms", models)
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
