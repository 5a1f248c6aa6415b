"""Run a panel: open its input, rank the genes once, and select on all samples and in each fold."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from xiscan.design import UNUSED
from xiscan.engine import fingerprint
from xiscan.engine.execution import Execution
from xiscan.engine.panel_ranks import RankedMatrix, rank_matrix
from xiscan.engine.record import describe_run
from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.factor import MISSING
from xiscan.io.labels import tcga
from xiscan.io.labels.classes import as_label, fold_case
from xiscan.io.options import as_names
from xiscan.kernels.compiler.cache import on_compile
from xiscan.phrases import as_option, counted, some
from xiscan.results import panel as tables
from xiscan.results.kind import Record
from xiscan.results.panel import TABLE_NAME, GeneStatus
from xiscan.results.ranking import Genes
from xiscan.results.rows import Rows
from xiscan.scoring.panel import joint
from xiscan.scoring.panel.joint import PanelSamples, assign_folds, in_own_order, subsample
from xiscan.scoring.panel.selection import VOTERS, HeldOut, Step, Verdict, select
from xiscan.scoring.panel.settings import MOST_MISSING, PanelSettings
from xiscan.scoring.tiles import random_keys
from xiscan.settings import Settings
from xiscan.study.comparison import as_factor
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study

# The design options that compare a sample only with similar ones, and what to do in their place.
_REFUSED = {
    "--strata": "Choose one stratum with --keep, or hold out whole batches with --donor.",
    "--covariate": "Choose similar samples with --keep, or correct the matrix beforehand.",
    "--depth match": "Give --depth thin instead.",
}


@dataclass(frozen=True)
class _WithDonor(StudyOptions):
    """Has the column of donors read with the others that describe the design."""

    donor: str | None = None

    @property
    def named_columns(self) -> list[tuple[str, str]]:
        return [*super().named_columns, *(("--donor", name) for name in as_names(self.donor))]


@contextmanager
def open_panel(
    sources: tuple[Any, Any, Any], options: StudyOptions, settings: PanelSettings, how: Execution
) -> Iterator[PanelRun]:
    """Check the matrix, labels and label in `sources`. The PanelRun does the long work."""
    _refuse_unfit(as_names(sources[2]), options, settings)
    reading = _WithDonor(**asdict(options), donor=settings.donor)
    with (
        how.workspace() as workspace,
        open_study(*sources, reading, settings.seed, workspace) as study,
        ExitStack() as resources,
    ):
        study.matrix, design = study.alone(study.comparisons[0].label.name)
        study.design = replace(design, strata=None, paired=False)  # pairs are only units
        for name in as_names(settings.donor):
            _take_donors(study, name)
        study.comparisons = list(study.design)
        record = describe_run(study, sources, options, Settings(seed=settings.seed))
        record |= {"table": TABLE_NAME, "settings": json.loads(json.dumps(asdict(settings)))}
        yield PanelRun(study, record, settings, how, resources)


def _refuse_unfit(labels: tuple[str, ...], options: StudyOptions, settings: PanelSettings) -> None:
    if len(set(labels)) > 1 and not options.combine:
        raise OptionError(
            "A panel is for one label. Run it once for each, or cross them with --combine."
        )
    given = (options.strata is not None, options.covariate, options.depth == "match")
    for is_given, (flag, remedy) in zip(given, _REFUSED.items(), strict=True):
        if is_given:
            raise OptionError(
                f"A panel cannot use {flag}: it must classify a new sample from its genes alone, "
                f"not among samples picked to resemble it. {remedy}"
            )
    if settings.donor is not None and (options.pool or options.paired):
        flag = "--pool" if options.pool else "--paired"
        raise OptionError(f"{flag} already keeps its samples in one fold, so leave out --donor.")


def _take_donors(study: Study, name: str) -> None:
    label, ids, donors = (
        study.design.labels[0],
        study.design.sample_ids,
        study.as_read.columns[name],
    )
    donors = fold_case(donors) if study.options.fold_case else donors
    used = label.codes != UNUSED
    if lacking := np.flatnonzero(used & (donors.codes == MISSING)).tolist():
        study.dropped[f"no value in {name}"] = [ids[at] if ids else str(at) for at in lacking]
        used[lacking] = False
        label = as_label(label.name, as_factor(label), used)
        if len(label.classes) < 2:
            raise XiscanError(
                f"--donor: the samples that have a value in {name!r} do not span two classes of "
                f"{label.name!r}. Give a column that names the donor of every sample."
            )
        study.design = replace(study.design, labels=(label,))
    study.units = as_label(name, donors, used)


COMPILING = "Compiling the kernels for panels; later runs load them from the cache."
FEWEST_SAMPLES = 4


class PanelRun:
    def __init__(
        self,
        study: Study,
        record: Record,
        settings: PanelSettings,
        how: Execution,
        resources: ExitStack,
    ) -> None:
        """The ranks last until the caller closes `resources`."""
        self._resources = resources
        self._units = study.units
        self.study, self._record, self._settings, self._how = study, record, settings, how
        self._label = study.design.labels[0]
        self._watch = fingerprint.Watch(study.matrix.files)

    def rank(self, start: Sequence[int]) -> RankedStudy:
        """Read the matrix. `start` holds the places of the starting genes."""
        study, settings, how = self.study, self._settings, self._how
        self._remark(notes_of(study), [*warnings_of(study)])
        used = self._choose_samples()
        self._resources.enter_context(on_compile(lambda: how.progress.say(COMPILING)))
        matrix = self._resources.enter_context(rank_matrix(study, used, settings, how))
        self._watch.check()
        self._remark(notes_of(study), [*warnings_of(study)])  # reading adds to them
        self._check_genes(matrix, start)
        # Samples that agree in every rank are put in order by their ids.
        by_id = np.argsort(self._id_keys(used), kind="stable")
        keys = matrix.genes.sample_keys(settings.seed)
        keys[by_id[np.argsort(keys[by_id], kind="stable")]] = np.arange(len(used))
        units = used if self._units is None else self._units.codes[used]
        samples, codes = in_own_order(self._label.codes[used], units, keys, settings.balance)
        self._check_classes(samples, codes)
        sizes = np.bincount(self._label.codes[used], minlength=len(codes)).tolist()
        settings = settings.for_classes(sizes)
        self._record["settings"]["neighbours"] = settings.neighbours
        self._record["panel"] = {
            "class_sizes": dict(zip(self._label.classes, sizes, strict=True)),
            "units": self._units and {"name": self._units.name, "n": len(set(units.tolist()))},
            "genes": {s.name: int(np.sum(matrix.status == s)) for s in tables.READ_AS},
        }
        genes = Genes(study.matrix.gene_ids, study.matrix.gene_names)
        return RankedStudy(
            matrix, genes, samples, codes, start, settings, self._record, how, self._remark
        )

    def _remark(self, notes: Sequence[str], warnings: Sequence[str]) -> None:
        self._record["notes"] = list(dict.fromkeys([*self._record["notes"], *notes]))
        for message in warnings:
            if message not in self._record["warnings"]:
                self._record["warnings"].append(message)
                warn(message)

    def _id_keys(self, places: np.ndarray) -> np.ndarray:
        ids = self.study.design.sample_ids
        names = places.tolist() if ids is None else [ids[place] for place in places.tolist()]
        return random_keys(names, self._settings.seed, b"sample")

    def _choose_samples(self) -> np.ndarray:
        codes, settings = self._label.codes, self._settings
        used = np.flatnonzero(codes != UNUSED)
        if len(used) < FEWEST_SAMPLES:
            raise XiscanError(
                f"A panel needs at least {FEWEST_SAMPLES} samples, and {self._label.name!r} has "
                f"{len(used)}. Keep more samples."
            )
        if len(used) <= settings.max_samples:
            return used
        if 2 * len(self._label.classes) > settings.max_samples:
            raise XiscanError(
                f"--max-samples {settings.max_samples} leaves fewer than two samples for each of "
                f"{len(self._label.classes):,} classes. Raise it, or keep fewer classes."
            )
        kept = subsample(codes[used], self._id_keys(used), settings.max_samples, settings.balance)
        note = (
            f"The panel and its figures come from {len(kept):,} of the {len(used):,} samples: a "
            f"subsample of each class, drawn with --seed {settings.seed}. "
            "--max-samples sets its size."
        )
        self._remark([note], [])
        return used[kept]

    def _check_genes(self, matrix: RankedMatrix, start: Sequence[int]) -> None:
        reasons = {
            GeneStatus.constant: "the same in every sample",
            GeneStatus.missing: f"missing in over {MOST_MISSING:.0%} of the samples",
            GeneStatus.filtered: "below --min-detected",
        }
        for gene in start:
            if reason := reasons.get(GeneStatus(matrix.status[gene])):
                raise XiscanError(
                    f"The starting gene {matrix.genes.ids[gene]!r} is {reason}, so it cannot be in "
                    "a panel. Start from another."
                )
        counts = {why: int(np.sum(matrix.status == status)) for status, why in reasons.items()}
        left_out = "; ".join(f"{counted(n, 'gene')} {why}" for why, n in counts.items() if n)
        if not matrix.genes.eligible.any():
            raise XiscanError(f"No gene can be in a panel: {left_out}. Check the matrix.")
        if left_out:
            self._remark([f"Not candidates: {left_out}."], [])

    def _check_classes(self, samples: PanelSamples, codes: np.ndarray) -> None:
        units = self._units
        if units is not None and samples.units.max() == 0:
            raise XiscanError(
                f"All samples have the same {units.name}, so none can be held out or be another's "
                "neighbour. Leave that option out."
            )
        pairs = np.unique([samples.classes, samples.units], axis=1)
        lone = sorted(self._label.classes[code] for code in codes[np.bincount(pairs[0]) < 2])
        if lone:
            what = "sample" if units is None else f"value of {units.name}"
            message = (
                f"A class with a single {what} can never be recognised, and lowers every figure: "
                f"{some(lone)}. Leave such classes out with --drop-class or --min-class-size."
            )
            self._remark([], [message])


@dataclass(frozen=True)
class RankedStudy:
    matrix: RankedMatrix
    genes: Genes
    samples: PanelSamples
    codes: np.ndarray  # each class of `samples`, as the label numbers it
    start: Sequence[int]
    settings: PanelSettings
    record: Record
    how: Execution
    remark: Callable[[Sequence[str], Sequence[str]], None]  # takes notes, and warnings

    def panel(self) -> tables.Panel:
        ranked, samples, settings = self.matrix.genes, self.samples, self.settings
        n_steps = min(settings.size, int(ranked.eligible.sum()))
        n_folds = min(settings.folds, samples.n_units)
        if n_steps < settings.size:
            self.remark([f"Only {counted(n_steps, 'gene')} could be chosen."], [])
        if n_folds < settings.folds:
            self.remark([f"There are only enough independent samples for {n_folds} folds."], [])
        again = f", and again within each of {n_folds} folds" if n_folds else ""
        self.how.progress.say(f"Choosing {counted(n_steps, 'gene')}{again}.")
        tie_order = ranked.tie_order(samples.rows)

        def choose(among: PanelSamples, turn: int) -> list[Step]:
            steps = []
            for step in select(ranked, among, self.start, tie_order, settings):
                steps.append(step)
                self.how.progress.update((turn + len(steps) / n_steps) / (n_folds + 1))
            return steps

        verdict, fold_panels = None, []
        with self.how.progress.stage("Choosing"):
            steps = choose(samples, 0)
            if n_folds:
                folds = assign_folds(samples, n_folds)
                held_out = HeldOut(ranked, samples, n_steps, settings.neighbours)
                for fold in range(n_folds):
                    held = folds == fold
                    fold_panels.append([s.gene for s in choose(samples.where(~held), fold + 1)])
                    held_out.add(held, fold_panels[-1])
                verdict = held_out.verdict()

        chosen = [step.gene for step in steps]
        self._warn_of_missing_values(chosen)
        if verdict is not None and (n_small := int(np.sum(samples.class_sizes < VOTERS))):
            self.remark([], [tables.about_small_classes(n_small, VOTERS)])
        if verdict is not None:
            self.remark(*tables.about_verdict(verdict, self.record["panel"]["units"]))
        self.record["panel"] |= {
            "most_searched": max(step.searched for step in steps),
            "held_out": verdict and self._describe(verdict, fold_panels),
        }
        return tables.Panel(
            tables.panel_rows(self.genes, steps, verdict, fold_panels),
            self.record,
            ranked.columns(chosen, samples.rows),
            self.codes[samples.classes],
        )

    def conditional(self) -> Rows:
        """Every gene's ξ′ given the starting genes, without a shortlist."""
        ranked, samples, k = self.matrix.genes, self.samples, self.settings.neighbours
        points = joint.points_of(samples, ranked.columns(self.start, samples.rows))
        before = 0.0
        if self.start:
            shares = joint.neighbour_shares(points, points, samples.n_classes, k, ranked.map)
            before = joint.xi_from_shares(samples, shares)
        self._warn_of_missing_values(self.start)
        with self.how.progress.stage("Scoring every gene"):
            xi = joint.xi_with_every_gene(ranked, samples, points, k, self.how.progress.update)
        status = self.matrix.status.copy()
        status[list(self.start)] = GeneStatus.start
        return tables.conditional_rows(self.genes, xi, before, status, self.matrix.n_missing)

    def _describe(self, verdict: Verdict, fold_panels: list[list[int]]) -> dict[str, Any]:
        by_name = np.argsort(self.codes)
        return {
            "suggested_size": verdict.suggested_size,
            "xi_se": verdict.se.tolist(),
            "chance_accuracy": verdict.chance_accuracy,
            "confusion": verdict.confusion[np.ix_(by_name, by_name)].tolist(),
            "fold_panels": [[self.genes.ids[gene] for gene in panel] for panel in fold_panels],
        }

    def _warn_of_missing_values(self, chosen: Sequence[int]) -> None:
        n_missing = self.matrix.n_missing
        if gaps := [f"{self.genes.ids[g]!r} {n_missing[g]:,}" for g in chosen if n_missing[g]]:
            message = (
                f"Genes of the panel have missing values ({', '.join(gaps)}), which were given "
                "the middle rank. If they are missing mostly in one class, that alone may be why "
                "such a gene scores."
            )
            self.remark([], [message])


# A study's remarks speak of tests and their remedies. These find the ones to reword for a panel.
_WITHIN_DONORS = re.compile(r"(.* is constant within each (.*), so .* independent ones), and", re.S)
_DEPTH = re.compile(  # the finding, and the first remedy: the second is --depth match
    r"(.*Sequencing depth differs .*) Genes can then be hits.*?[Gg]ive (.*?)[.;](?: |$)", re.S
)
_PATIENTS = re.compile(rf"(.*), {re.escape(tcga.NOT_INDEPENDENT)}", re.S)


def notes_of(study: Study) -> list[str]:
    """Return the study's notes that concern a panel."""
    notes = [*study.notes, *study.matrix.notes]
    return [note for note in notes if "samples are compared within each" not in note]


def warnings_of(study: Study) -> Iterator[str]:
    """Yield the study's warnings, with the consequences and remedies that a panel has."""
    for message in (*study.warnings, *study.matrix.warnings):
        if found := _WITHIN_DONORS.match(message):
            if study.units is None:
                yield (
                    f"{found[1]}. The held-out figures are then too high, since genes that merely "
                    f"differ between donors will score. Give {as_option('--donor', found[2])}."
                )
        elif found := _DEPTH.match(message):
            yield (
                f"{found[1]} A panel can then tell the classes apart by depth alone, and may fail "
                f"on another assay. Give {found[2]}."
            )
        elif found := _PATIENTS.match(message):
            if not _keeps_patients_together(study):
                other = ", or give --one-per-patient" if "--one-per-patient" in message else ""
                yield (
                    f"{found[1]}, which can fall in different folds. Name the column of patients "
                    f"with --donor{other}."
                )
        else:
            yield message


def _keeps_patients_together(study: Study) -> bool:
    barcodes = tcga.barcodes_of(study.design.sample_ids, None)
    if study.units is None or barcodes is None:
        return False
    units = study.units.codes.tolist()
    pairs = {(b.patient, unit) for b, unit in zip(barcodes, units, strict=True) if b and unit >= 0}
    return len(pairs) == len(dict(pairs))
