"""--covariate and --depth match: compare each sample only with others like it."""

from __future__ import annotations

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.io.labels.classes import as_label
from xiscan.phrases import as_option, counted, some
from xiscan.results.wording import listed
from xiscan.study.comparison import LabelPlan
from xiscan.study.matching import matched_strata
from xiscan.study.measurements import is_measurement, numbers_in

DEPTH = "sequencing depth"
_THIN = "For classes whose depths barely overlap, give --depth thin, on counts."

_MATCHING_COMPARES = (
    "If one class was merely sequenced deeper, --depth match compares its small cells with the "
    "large cells of another, and genes that go with a cell's size can be false hits. --depth thin, "
    "on raw counts, is safe then."
)


def drop_without_covariates(comparison: LabelPlan) -> None:
    """Before depths are measured, so that those see the samples that are scanned."""
    for name in comparison.options.covariate:
        comparison.complete_column(name, "--covariate")


def match_samples(comparison: LabelPlan) -> None:
    names, used = sorted(comparison.options.covariate), comparison.used
    if not names and comparison.matched_depth is None:
        return
    if comparison.paired:  # by --pool; with --paired the options are refused before this
        raise XiscanError(
            f"{comparison.options.pool!r} has several classes of {comparison.label.name!r}, so "
            "--pool compares within donors, which allows for all that a donor's samples share. "
            "Leave out --covariate, and give --depth thin in place of --depth match."
        )
    measurements, described = {}, []
    for name in names:
        column, place = comparison.columns[name], as_option("--covariate", name)
        if len(values := np.unique(column.codes[used])) == 1:
            raise XiscanError(
                f"{place} is {some([column.levels[values[0]]])} for every sample in use for "
                f"{comparison.label.name!r}, so there is nothing to allow for. Leave it out."
            )
        if is_measurement(column, used):
            measurements[name] = numbers_in(column, used, place)[used]
        else:
            comparison.split_strata(categories := as_label(name, column, used))
            described.append(f"the same {name} ({len(categories.classes):,} categories)")
    if comparison.matched_depth is not None:
        measurements[DEPTH] = comparison.matched_depth[used]
    unbalanced = _split_by(comparison, measurements) if measurements else []
    described += [f"similar {name}" for name in measurements]
    _report(comparison, listed(described), unbalanced)
    comparison.facts["matched_on"] = {
        "numeric": list(measurements),
        "categorical": [name for name in names if name not in measurements],
    }


def _split_by(comparison: LabelPlan, measurements: dict[str, np.ndarray]) -> list[str]:
    used, given = comparison.used, comparison.strata
    groups = np.zeros(used.sum(), np.int64) if given is None else given.codes[used]
    groups = np.unique(groups, return_inverse=True)[1]
    strata, unbalanced = matched_strata(comparison.label.codes[used], groups, measurements)
    codes = np.full(len(used), UNUSED, np.int32)
    codes[used] = strata
    name = " × ".join([*([] if given is None else [given.name]), *measurements])
    comparison.strata = Label(name, tuple(map(str, range(1, strata.max() + 2))), codes)
    return unbalanced


def _report(comparison: LabelPlan, likeness: str, unbalanced: list[str]) -> None:
    strata, label = comparison.strata, comparison.label
    assert strata is not None
    alone, n = comparison.alone_in(strata), int(comparison.used.sum())
    n_alone, by_depth = int(alone.sum()), comparison.matched_depth is not None
    if n_alone == n:
        raise XiscanError(
            f"No two samples with {likeness} differ in {label.name!r}, so the effect of the label "
            "cannot be told from theirs. "
            + (_THIN if by_depth else "Leave out that covariate, or for donors give --pool.")
        )
    comparison.facts |= {"strata": len(strata.classes), "not_compared": n_alone}
    comparison.notes.append(
        f"For {label.name}, samples are compared only with those of {likeness}, in "
        f"{len(strata.classes):,} {'strata' if len(strata.classes) > 1 else 'stratum'}. "
        f"{counted(n_alone, 'sample')} of {n:,} had nothing to be "
        "compared with."
    )
    if by_depth:
        comparison.notes.append(_MATCHING_COMPARES)
    compared = np.bincount(label.codes[comparison.used & ~alone], minlength=len(label.classes))
    lost = [name for name, count in zip(label.classes, compared, strict=True) if not count]
    if lost or (by_depth and 2 * n_alone > n):  # the scorer warns of the number alone
        comparison.warnings.append(
            f"For {label.name}, {n_alone:,} of {n:,} samples have no sample of another class with "
            f"{likeness}, and add nothing to the test."
            + (f" Nothing is tested about {some(lost)}." if lost else "")
            + (f" {_THIN}" if by_depth else "")
        )
    if unbalanced:
        comparison.warnings.append(
            f"Even within the finest strata, the classes of {label.name} differ in "
            f"{listed(unbalanced)}, so genes that follow it closely may be false hits. "
            + (_THIN if DEPTH in unbalanced else "Fewer covariates are matched more closely.")
        )
