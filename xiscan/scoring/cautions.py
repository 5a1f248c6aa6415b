"""What a design or a setting cannot give, said before it misleads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from xiscan.columns import HIT_Q
from xiscan.design import UNUSED, Design, Label
from xiscan.phrases import counted, some
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.shift import ShiftTest
from xiscan.settings import TESTS, Settings

FEWEST_FOR_INTERVAL = 50  # `make verify` measures the coverage on either side
_SMALL_STRATUM = 6
USEFUL_P = 1e-3  # short of this, only a scan in which many genes are perfect finds any


def about_strata(design: Design, settings: Settings) -> Iterator[str]:
    sees_shifts = named_test(settings.test).sees_shifts
    if design.paired:
        return
    for label in design.labels:
        cells = _cells(design, label)
        if len(cells) == 1:
            continue
        n, mixed = cells.sum(axis=1), np.count_nonzero(cells, axis=1) > 1
        if settings.ci is not None:
            yield (
                "With strata, covariates or matched depths the interval and se are left empty, "
                "because the paper's variance does not cover the pooled coefficient. "
                "--ci none silences this."
            )
        if 2 * (alone := int(n[~mixed].sum())) > n.sum():
            yield (
                f"For {label.name}, {alone:,} of {n.sum():,} samples are in strata with one class. "
                "They have nothing to be compared with."
            )
        elif 2 * (weak := int(n[n < _SMALL_STRATUM].sum())) > n.sum() and not sees_shifts:
            yield (
                f"For {label.name}, {weak:,} of {n.sum():,} samples are in strata of under "
                f"{_SMALL_STRATUM} samples. These tell --test {settings.test} little (a matched "
                "pair nothing), and pull xi below zero. Use --test shift, or --paired for pairs."
            )


def narrow_interval(n: int) -> str:
    return (
        f"With {counted(n, 'sample')}, the interval is too narrow for a strong signal. "
        f"Do not rely on it below about {FEWEST_FOR_INTERVAL} samples."
    )


def about_scan(design: Design, settings: Settings, uses_seed: bool) -> Iterator[str]:
    """`uses_seed` says whether preparing the study drew random numbers."""
    for label in design.labels:
        cells = _cells(design, label)
        n = int(cells.sum())
        if n < FEWEST_FOR_INTERVAL and settings.ci and len(cells) == 1 and not design.paired:
            yield f"{narrow_interval(n)} --ci none leaves it out."
        if (least := least_p(cells)) > USEFUL_P:
            yield (
                f"{label.name} has so few samples that can be compared that no valid p-value can "
                f"be below {least:.2g}. {what_can_be_found(least, settings)}A model such as "
                "DESeq2's or limma's suits a few replicates better than a rank test."
            )
    yield from _without_effect(settings)
    if settings.seed != Settings.seed and not (uses_seed or draws_at_random(settings)):
        yield "--seed has no effect here: nothing in this scan is drawn at random."


def draws_at_random(settings: Settings) -> bool:
    needs_seeds = named_test(settings.test).needs_seeds
    return needs_seeds or settings.ties == "random" or settings.ci == "subsample"


def notes_about(design: Design, settings: Settings) -> Iterator[str]:
    """What is worth knowing, but makes no number wrong."""
    if design.paired and settings.test != ShiftTest.name:
        yield f"With pairs, --test {settings.test} gives the p-values of the shift test."
    for label in design.labels:
        sizes = zip(label.classes, label.class_sizes.tolist(), strict=True)
        if single := [name for name, size in sizes if size == 1]:
            yield (
                f"{label.name} has {counted(len(single), 'class')} of one sample ({some(single)}). "
                "Such a sample can match no neighbour, which lowers xi; --min-class-size 2 leaves "
                "it out."
            )


def least_p(cells: np.ndarray) -> float:
    """The chance of one labelling of these strata × classes, or of one in which classes of the
    same sizes have traded places."""
    log_ways = gammaln(cells + 1).sum() - gammaln(cells.sum(axis=1) + 1).sum()
    cells = cells[np.count_nonzero(cells, axis=1) > 1]
    columns = Counter(column.tobytes() for column in cells.T if column.any())
    alike = np.array([*columns.values()])
    return min(math.exp(log_ways + gammaln(alike + 1).sum()), 1.0)


def what_can_be_found(least: float, settings: Settings) -> str:
    """A sentence, and a space, on the hits that p-values from `least` upwards allow."""
    if not named_test(settings.test).is_exact_if_small:
        return f"Smaller ones from --test {settings.test} are errors of its approximation. "
    if least > HIT_Q * (1 + 1e-9):
        return f"So no gene can reach q <= {HIT_Q}. "
    share = math.floor(1000 * least / HIT_Q) / 10
    return f"So either no gene will reach q <= {HIT_Q}, or at least {share:g}% of them will. "


def _without_effect(settings: Settings) -> Iterator[str]:
    def is_given(name: str) -> bool:
        return getattr(settings, name) != getattr(type(settings), name)

    for other in TESTS:
        for name in filter(is_given, named_test(other).own_settings):
            if other != settings.test:
                yield f"--{name} has no effect on --test {settings.test}. Add --test {other}."
    if is_given("knn") and settings.ci != "knn":
        yield f"--knn has no effect with --ci {settings.ci or 'none'}. It belongs to --ci knn."
    if is_given("level") and settings.ci is None:
        yield "--level has no effect with --ci none. It is the level of the interval."


def _cells(design: Design, label: Label) -> np.ndarray:
    """The label's class sizes in each stratum that it has samples in."""
    if design.strata is None:
        return label.class_sizes[None]
    used, n_classes = label.codes != UNUSED, len(label.classes)
    strata, places = np.unique(design.strata.codes[used], return_inverse=True)
    cells = np.bincount(places * n_classes + label.codes[used], minlength=len(strata) * n_classes)
    return cells.reshape(-1, n_classes)
