"""Open the input of a panel, and refuse the designs that a panel cannot honour."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from xiscan.design import UNUSED
from xiscan.engine.execution import Execution
from xiscan.engine.panel.run import PanelRun
from xiscan.engine.record import describe_run
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import MISSING
from xiscan.io.labels.classes import as_label, fold_case
from xiscan.io.options import as_names
from xiscan.results.panel import TABLE_NAME
from xiscan.scoring.panel.settings import PanelSettings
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
