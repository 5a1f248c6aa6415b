"""What a design or a setting cannot give, said before it misleads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from xiscan.design import Design
from xiscan.io.phrases import counted
from xiscan.scoring.significance import named_test
from xiscan.settings import TESTS, Settings

FEWEST_FOR_INTERVAL = 50  # `make verify` measures the coverage on either side
_SMALL_STRATUM = 6
_USEFUL_P = 1e-3  # short of this, only a scan in which many genes are perfect finds any


def about_strata(design: Design, sizes: list[np.ndarray], settings: Settings) -> Iterator[str]:
    """`sizes` are strata × classes, for each label."""
    if settings.ci is not None:
        yield (
            "With --strata the interval and se are left empty, because the paper's variance "
            "does not cover the pooled coefficient. --ci none silences this."
        )
    for label, cells in zip(design.labels, sizes, strict=True):
        n, mixed = cells.sum(axis=1), np.count_nonzero(cells, axis=1) > 1
        weak = int(n[~mixed | (n < _SMALL_STRATUM)].sum())
        if 2 * weak > n.sum():
            yield (
                f"For {label.name}, {weak:,} of {n.sum():,} samples are in strata with one "
                f"class or under {_SMALL_STRATUM} samples. Such strata tell little or nothing "
                "(a matched pair nothing), and small ones pull xi below zero."
            )


def narrow_interval(n: int) -> str:
    return (
        f"With {counted(n, 'sample')}, the interval is too narrow for a strong signal, and can "
        f"have no width. Do not rely on it below about {FEWEST_FOR_INTERVAL} samples."
    )


def about_scan(design: Design, settings: Settings) -> Iterator[str]:
    for label in design.labels:
        sizes = label.class_sizes.tolist()
        if sum(sizes) < FEWEST_FOR_INTERVAL and settings.ci and design.strata is None:
            yield f"{narrow_interval(sum(sizes))} --ci none leaves it out."
        if (least := _least_p(sizes)) > _USEFUL_P:
            yield (
                f"{label.name} has so few samples in its classes that no valid p-value can be "
                f"below {least:.2g}. Expect no hits after adjustment; a model such as DESeq2's "
                "or limma's suits a few replicates better than a rank test."
            )
    for other in TESTS:
        for name in named_test(other).own_settings:
            if other != settings.test and getattr(settings, name) != getattr(Settings, name):
                yield f"--{name} has no effect on --test {settings.test}. Add --test {other}."


def _least_p(sizes: list[int]) -> float:
    """The chance of one labelling, or of one in which classes of a size have traded places."""
    log_ways = sum(math.lgamma(count + 1) for count in [*sizes, *Counter(sizes).values()])
    return math.exp(log_ways - math.lgamma(sum(sizes) + 1))
