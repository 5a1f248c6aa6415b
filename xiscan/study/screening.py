"""Open a screen: find its labels, in whatever form they come, and list a comparison for each.

Every label gets the samples and strata that a scan by it alone would get. One that a scan would
refuse is skipped, and what a scan would say of each label is said once for all.
"""

from __future__ import annotations

import os
import pickle
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from xiscan.design import UNUSED, Comparison, Label, ValueChange
from xiscan.errors import OptionError, XiscanError
from xiscan.io.dataset import NO_ROW, Dataset, open_dataset
from xiscan.io.factor import MISSING, Factor
from xiscan.io.formats import open_table
from xiscan.io.labels import classes, forms, tcga
from xiscan.io.labels.given import LabelTable, labels_in_memory, labels_of_column_facts
from xiscan.io.labels.joining import SampleColumns
from xiscan.io.matrices.base import OnProgress
from xiscan.io.options import InputOptions
from xiscan.io.sources import find_source
from xiscan.io.tables.base import Table
from xiscan.io.text.cls import read_cls
from xiscan.io.workspace import TemporaryFolder, Workspace
from xiscan.phrases import as_option, counted, some, unknown_name
from xiscan.scoring.cautions import about_strata
from xiscan.settings import ScreenSettings, as_flag, as_names
from xiscan.study.comparison import LabelPlan
from xiscan.study.covariates import drop_without_covariates, match_samples
from xiscan.study.designs import plan_comparisons
from xiscan.study.genes import choose_genes
from xiscan.study.levelling import drop_without_depth, level_samples, plan_levelling
from xiscan.study.missing_values import mark_missing_values
from xiscan.study.noticing import CheckedOnReading, DepthCheck
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study
from xiscan.study.wrapped import SAMPLED_FROM

# Each would give every label values or samples of its own, and leave nothing to share.
_NOT_OFFERED = ("by", "paired", "pool", "depth", "combine")
_JUDGED_LABELS = 100  # on which two ways of joining the ids must agree, for either to be taken
_SHOWN_WARNINGS = 3


class _Skipped(XiscanError):
    """Why a label is skipped, in a few words that many labels share."""


def open_screen(
    matrix: Any,
    labels: Any,
    label: Any,
    options: StudyOptions,
    settings: ScreenSettings,
    workspace: Workspace,
) -> Study:
    """Read the labels that match `label`, or all, and take the steps. The caller closes it."""
    for name in _NOT_OFFERED:
        if getattr(options, name):
            raise OptionError(f"A screen has no {as_flag(name)}. Use xiscan scan for that.")
    dataset, names = _open(matrix, labels, as_names(label), options, settings, workspace)
    try:
        chooser = _Chooser(dataset, options, workspace)
        if settings.sample_table:
            chooser.add_sample_table(settings.sample_table)
        chooser.choose(names)
        study = Study.of(dataset, options, settings, workspace)
        mark_missing_values(study)
        _plan(study, chooser)
        choose_genes(study)
        _notice_raw_counts(study)
    except BaseException:
        dataset.close()
        raise
    return study


def _helpers(options: StudyOptions) -> list[str]:
    """Return the columns that options name."""
    named = (name for _, name in options.named_columns)
    return list(dict.fromkeys([*options.kept_values, *as_names(options.strata), *named]))


def _open(
    matrix: Any,
    labels: Any,
    patterns: Sequence[str],
    options: StudyOptions,
    settings: ScreenSettings,
    workspace: Workspace,
) -> tuple[Dataset, list[str]]:
    """Return the matrix joined to the labels, and the names of the labels that were asked for."""
    if all(isinstance(given, str) and given == "-" for given in (matrix, labels)):
        raise OptionError("Only one of the matrix and the labels can come from standard input.")
    helpers, further = _helpers(options), [name for _, name in options.named_columns]
    reading = replace(options, drop_class=())
    if settings.sample_table:  # `_Chooser` then applies these
        reading, further = replace(reading, keep=(), strata=None), []

    def joined(table: LabelTable | None) -> Dataset:
        if table is not None:
            offered = _matching(_offered(table, helpers), patterns)[:_JUDGED_LABELS]
            table.wanted = [name for name in offered if table.names.count(name) == 1]
        given = {"workspace": workspace, "columns": further, "needs_label": False}
        return open_dataset(matrix, table, None, reading, **given)  # type: ignore[arg-type]

    readings, files = _readings(labels, helpers, options, workspace)
    try:
        dataset = joined(table := readings[0]())
    except XiscanError as error:
        if len(readings) == 1 or (isinstance(matrix, str) and matrix == "-"):
            raise
        try:
            dataset = joined(table := readings[1]())
        except XiscanError:
            raise error from None
    with ExitStack() as stack:
        stack.callback(dataset.close)
        if len(readings) > 1 and table is not None:
            _refuse_two_readings(dataset, table, options)
        dataset.files = list(dict.fromkeys([*dataset.files, *files]))
        others = set(dataset.other_names)
        offered = dataset.other_names if table is None else _offered(table, helpers)
        offered = [name for name in offered if name in others and name not in helpers]
        place = (table or dataset.matrix).name
        for pattern in patterns:
            if not _matching(offered, [pattern]):
                raise _no_such_label(place, pattern, offered, helpers)
        if not offered:
            raise OptionError(f"{place} holds no labels. Give a file of them as --labels.")
        stack.pop_all()
    return dataset, _matching(offered, patterns)


def _readings(
    labels: Any, helpers: list[str], options: InputOptions, workspace: Workspace
) -> tuple[list[Callable[[], LabelTable | None]], list[Path]]:
    """Return the ways in which the labels may be read, the likelier first, and their files."""
    temporary, pandas, files = TemporaryFolder(), sys.modules.get("pandas"), []
    if isinstance(labels, str | os.PathLike):
        source = find_source(labels, temporary)
        if source.kind == "text" and (of_cls := read_cls(source, options, [])):
            return [lambda: of_cls], list(source.files)
        table = open_table(source, options, workspace, temporary, [], as_labels=True)
        files = table.files or list(source.files)
        if not (table.column_facts or table.n_rows):
            raise XiscanError(
                f"{table.name} has a header but no rows. Check the step that made it."
            )
    elif pandas and isinstance(labels, pandas.DataFrame):
        from xiscan.io.tables.frames import FrameTable

        table = FrameTable(labels, "the table of labels", always_index=True)
    elif hasattr(labels, "columns") and hasattr(labels, "__arrow_c_stream__"):
        from xiscan.io.tables.arrow import MemoryTable

        table = MemoryTable(labels, "the table of labels")
    else:
        return [lambda: None if labels is None else labels_in_memory(labels, [], options)], []

    def kept(read: Callable[[Table], LabelTable]) -> Callable[[], LabelTable]:
        def with_temporary() -> LabelTable:
            found = read(table)
            found.temporary = temporary
            return found

        return with_temporary

    in_columns = kept(lambda table: forms.labels_in_columns(table, helpers, options))
    if forms.is_maf(table):
        return [kept(lambda table: forms.labels_of_maf(table, options))], files
    if table.column_facts:
        return [kept(labels_of_column_facts)], files
    if options.sample_column in table.columns:
        return [in_columns], files
    ways: list[Callable[[], LabelTable | None]] = [in_columns, kept(forms.labels_in_rows)]
    return ways[::-1] if forms.seems_to_have_labels_in_rows(table) else ways, files


def _refuse_two_readings(dataset: Dataset, table: LabelTable, options: InputOptions) -> None:
    """Refuse labels whose rows and columns are both named like a side of the matrix, unless their
    names or an option say which are the samples."""
    if isinstance(table, forms.LabelsInRows):
        return
    matrix, ids, names = dataset.matrix, dataset.design.sample_ids or (), set(table.names)
    if table.default_index or not (ids and table.ids):
        return
    if 2 * len(names.intersection(ids)) > min(len(names), len(ids)):
        raise OptionError(
            f"Both the rows and the columns of {table.name} are named like the samples of "
            f"{matrix.name}. Give it a sample in each row, and name its column of ids with "
            "--sample-column."
        )
    has_genes = 2 * len(names.intersection(matrix.gene_ids)) > len(matrix.gene_ids)
    if has_genes and options.genes_in == "auto" and not forms.names_samples(table):
        raise OptionError(
            f"{table.name} and {matrix.name} have the same names on both sides, so either side may "
            "be the samples. Say where the matrix has its genes with --genes-in rows or "
            "--genes-in columns."
        )


def _offered(table: LabelTable, helpers: Sequence[str]) -> list[str]:
    names = table.offered if isinstance(table, forms.ManyLabels) else table.names
    return [name for name in dict.fromkeys(names) if name and name not in helpers]


def _matching(names: list[str], patterns: Sequence[str]) -> list[str]:
    """Return the names that are asked for, in their own order. A name is never a pattern."""
    if not patterns:
        return names
    literal = set(patterns).intersection(names)
    wild = [pattern for pattern in patterns if pattern not in literal]
    return [n for n in names if n in literal or any(fnmatchcase(n, pattern) for pattern in wild)]


def _no_such_label(place: str, name: str, offered: list[str], helpers: list[str]) -> XiscanError:
    if name in helpers:
        return OptionError(
            f"{name!r} is a label, and also chooses or groups the samples. Leave out "
            f"{as_option('--label', name)}."
        )
    return unknown_name(place, "label", name, offered)


class _Chooser:
    """Makes the dataset's labels, and keeps account of what each leaves out."""

    def __init__(self, dataset: Dataset, options: StudyOptions, workspace: Workspace) -> None:
        self._dataset, self._options, self._workspace = dataset, options, workspace
        self._used, self._ids = dataset.used, dataset.design.sample_ids
        self._barcodes = tcga.barcodes_of(self._ids, None)
        self._repeats: dict[bytes, np.ndarray] = {}
        self._dropped_classes: set[str] = set()
        self._warnings: list[str] = []
        self.skipped: dict[str, str] = {}  # the reason, by label
        self.left_out: dict[str, Counter[str]] = {}  # for each label, samples by reason

    def add_sample_table(self, path: str) -> None:
        """Take the columns that the options name from a second table, where it has them."""
        dataset, options = self._dataset, replace(self._options, sample_column=None, drop_class=())
        helpers, further = _helpers(options), [name for _, name in options.named_columns]
        if not helpers:
            raise OptionError(
                "--sample-table has no effect without --strata, --covariate or --keep. Name the "
                "column to use, or leave it out."
            )
        readings, files = _readings(path, helpers, options, self._workspace)
        table = readings[0]()
        assert table is not None
        table.wanted = [name for name in helpers if name in table.names]
        own = [name for name in helpers if name not in table.names and name in dataset.other_names]
        theirs = tuple(rule for rule in options.keep if rule.split("=")[0].strip() not in own)
        reading = replace(options, keep=theirs)
        samples = SampleColumns(dataset.matrix, table, reading, [], further)
        columns = {n: dataset.other_column(n) if n in own else samples.column(n) for n in helpers}
        selection = classes.Selection(self._ids, len(self._used), options, table.name)
        selection.drop(~self._used, NO_ROW)
        selection.dropped.clear()
        selection.drop(samples.without_a_row, f"not in {table.name}")
        dataset.design, self._used = selection.design([], columns), selection.used
        dataset.columns = {name: columns[name] for name in further}
        dataset.dropped |= selection.dropped
        dataset.notes += [*table.notes, *samples.notes]
        dataset.warnings += [*table.warnings, *samples.warnings, *selection.warnings]
        dataset.files += files

    def choose(self, names: Sequence[str]) -> None:
        """Put the labels that can be used in the dataset's design."""
        dataset, labels = self._dataset, []
        for name in names:
            try:
                labels.append(self._label(name))
            except _Skipped as reason:
                self.skipped[name] = str(reason)
        for value in self._options.drop_class:
            if value not in self._dropped_classes:
                raise OptionError(f"No label has the class of {as_option('--drop-class', value)}.")
        if not labels:
            raise self.nothing_left()
        dataset.design = replace(dataset.design, labels=tuple(labels))
        dataset.warnings += _few_of(self._warnings)
        if self._barcodes:
            by_patient = self._options.match == "tcga-patient"
            fullest = max(labels, key=lambda label: np.count_nonzero(label.codes != UNUSED))
            found = tcga.design_warnings(self._barcodes, fullest, by_patient)
            dataset.warnings += [text for text in found if tcga.NOT_INDEPENDENT not in text]
            # With a single class, the remedy for several samples of a patient is never --paired.
            alike = replace(fullest, codes=np.where(self._used, 0, UNUSED))
            found = tcga.design_warnings(self._barcodes, alike, by_patient)
            if not self._options.one_per_patient:
                dataset.warnings += [text for text in found if tcga.NOT_INDEPENDENT in text]

    def nothing_left(self) -> XiscanError:
        reasons = "; ".join(
            f"{some(names, 3)}: {reason}" for reason, names in _by_reason(self.skipped).items()
        )
        return XiscanError(
            f"No label can be used among the {counted(int(self._used.sum()), 'sample')} in use. "
            f"{reasons}. A label needs two classes of --min-class-size samples or more: give a "
            "smaller size, or other labels."
        )

    def _label(self, name: str) -> Label:
        """Choose the label's samples in the order of `classes.Selection`."""
        options, used, left_out = self._options, self._used.copy(), Counter[str]()

        def drop(unwanted: np.ndarray, reason: str) -> None:
            if count := int(np.count_nonzero(used & unwanted)):
                left_out[reason] += count
                used[unwanted] = False

        factor = self._factor(name)
        drop(factor.codes == MISSING, "no value")
        for value, rows in classes.has_value(factor, options.drop_class, options.fold_case).items():
            self._dropped_classes.add(value)
            drop(rows, "--drop-class")
        if options.one_per_patient and self._barcodes and self._ids:
            if (key := used.tobytes()) not in self._repeats:
                self._repeats[key] = tcga.repeats(self._barcodes, self._ids, used)
            drop(self._repeats[key], "--one-per-patient")
        try:
            label = classes.as_label(name, factor, used)
            if len(label.classes) > 3 and not (options.categorical or factor.declared):
                classes.check_categorical(label, "")
        except XiscanError:
            raise _Skipped("continuous, or ids (see --categorical)") from None
        if len(label.classes) < 2:
            raise _Skipped("a single class" if label.classes else "no values")
        least, sizes = options.min_class_size, label.class_sizes
        if np.count_nonzero(sizes >= least) < 2:
            raise _Skipped(f"no two classes of {least} samples (--min-class-size)")
        self._warnings += classes.spelling_warnings(label)  # a misspelt class is often small
        if sizes.min() < least:
            drop(np.append(sizes < least, False)[label.codes], "--min-class-size")
            label = classes.as_label(name, factor, used)
        self._warnings += classes.placeholder_warnings(label)
        self.left_out[name] = left_out
        return label

    def _factor(self, name: str) -> Factor:
        try:
            factor = self._dataset.other_column(name)
        except XiscanError as error:
            if " called " in str(error):
                raise _Skipped("several have this name") from None
            if " differ in " in str(error):
                raise _Skipped("the rows of one sample disagree") from None
            raise
        return classes.fold_case(factor) if self._options.fold_case else factor


def _plan(study: Study, chooser: _Chooser) -> None:
    """Take those of a scan's steps that a screen offers, and list the comparisons."""
    plan_comparisons(study)
    errors: list[XiscanError] = []

    def each_plan(step: Callable[[LabelPlan], None], reason: str) -> None:
        for plan in study.plans:
            try:
                step(plan)
            except XiscanError as error:
                chooser.skipped[plan.name] = reason
                errors.append(error)
        study.plans = [plan for plan in study.plans if plan.name not in chooser.skipped]
        if not study.plans:
            raise errors[-1]

    each_plan(drop_without_covariates, "a single class among the samples with a --covariate")
    each_plan(drop_without_depth, "a single class among the samples with a depth")
    if study.options.scaling:
        each_plan(plan_levelling, "a single class among the samples with counts")
        levelled: dict[bytes, LabelPlan] = {}
        each_plan(lambda plan: _level_once(plan, levelled), "its samples cannot be normalised")
        first = study.plans[0]
        study.notes += first.notes
        if len(levelled) > 1 and study.options.scaling == "median-ratio":
            study.notes.append("Labels that lack other samples have size factors of their own.")
        if decisive := [plan.decisive for plan in levelled.values() if plan.decisive]:
            study.identify("depth_values", decisive)
    each_plan(match_samples, "no two samples with like covariates differ in it")
    if covariates := study.options.covariate:
        counts = sorted({plan.facts["strata"] for plan in study.plans})
        strata = f"{counts[0]:,} to {counts[-1]:,}" if len(counts) > 1 else f"{counts[0]:,}"
        study.notes.append(
            f"Samples are compared only with those that are alike in {some(covariates, 8)}, in "
            f"{strata} strata."
        )
    _list_comparisons(study, chooser)


def _level_once(plan: LabelPlan, levelled: dict[bytes, LabelPlan]) -> None:
    """Scale the samples. With --normalise alone, that does not depend on their classes."""
    key = plan.used.tobytes()
    if (first := levelled.get(key)) is None:
        level_samples(plan)
        levelled[key] = plan
    else:
        plan.drop(~first.used, "its counts cannot be normalised")
        plan.changes = first.changes


def _list_comparisons(study: Study, chooser: _Chooser) -> None:
    distinct: dict[bytes, tuple[ValueChange, ...]] = {}
    by_list: dict[int, tuple[ValueChange, ...]] = {}
    for plan in study.plans:
        if plan.changes and id(plan.changes) not in by_list:
            key = sha256(pickle.dumps(plan.changes)).digest()
            by_list[id(plan.changes)] = distinct.setdefault(key, tuple(plan.changes))
        changes, least = by_list.get(id(plan.changes), ()), study.options.min_detected
        study.comparisons.append(
            Comparison(
                plan.label, plan.sample_ids, plan.strata, min_detected=least, changes=changes
            )
        )
        chooser.left_out[plan.name].update({why: len(ids) for why, ids in plan.dropped.items()})
    left_out = {p.name: dict(own) for p in study.plans if (own := chooser.left_out[p.name])}
    if left_out:
        reasons = dict.fromkeys(reason for own in left_out.values() for reason in own)
        most = max(sum(own.values()) for own in left_out.values())
        study.notes.append(
            f"Up to {counted(most, 'sample')} left out of each of "
            f"{counted(len(left_out), 'label')}: {', '.join(reasons)}. The run record counts them."
        )
    study.warnings += _few_of([text for plan in study.plans for text in plan.warnings])
    study.warnings += _few_of(list(_about_strata(study)))
    study.facts["screen"] = {"skipped": chooser.skipped, "left_out": left_out}
    if study.options.covariate:
        study.facts["strata"] = None  # each label has its own


def _about_strata(study: Study) -> Iterator[str]:
    for comparison in study.comparisons if study.settings.test == "auto" else ():
        if comparison.strata is not None:
            yield from about_strata(comparison.design, study.settings)


def _few_of(warnings: Sequence[str]) -> list[str]:
    """Return the first few of many labels' warnings, and the number of the others."""
    shown = list(dict.fromkeys(warnings))
    if (more := len(shown) - _SHOWN_WARNINGS) > 0:
        shown[_SHOWN_WARNINGS - 1] += f" There are {counted(more, 'more warning')} like these."
    return shown[:_SHOWN_WARNINGS]


def _by_reason(skipped: dict[str, str]) -> dict[str, list[str]]:
    """Return the skipped labels under each reason, the commonest first."""
    names: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        names.setdefault(reason, []).append(name)
    return dict(sorted(names.items(), key=lambda item: -len(item[1])))


def _notice_raw_counts(study: Study) -> None:
    """Warn of counts that are not normalised: among many labels, some go with depth by chance."""
    check, warnings = DepthCheck(study.plans[0]), study.warnings
    whole, positions = study.as_read.matrix, study.gene_positions
    study.plans = study.plans[:1]

    def check_depths(stop: int, progress: OnProgress | None) -> None:
        stop = stop if positions is None else positions[stop - 1] + 1
        whole.prepare(0, max(stop, min(SAMPLED_FROM, len(whole.gene_ids))), progress)
        if method := check.suited_normalisation:
            warnings.append(
                "The values look like raw counts. A label that goes with sequencing depth will "
                f"then seem to move most genes. Give --normalise {method}."
            )

    if not study.options.scaling:
        study.matrix = CheckedOnReading(study.matrix, check_depths)
