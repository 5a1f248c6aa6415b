"""What is learnt across genes, once all of them are in: adaptive weights and moderated variances.

Each family is calibrated on its own: a label, or one class's contrast, within one subset.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from xiscan.columns import NO_CODE, Column, Scores, Status
from xiscan.design import name_in_subset
from xiscan.phrases import counted, some
from xiscan.scoring.cautions import about_sample_size
from xiscan.scoring.linear_model import Moderated
from xiscan.scoring.significance import LEARNING_TESTS
from xiscan.scoring.significance.adaptive import AdaptiveTest, combine_parts
from xiscan.scoring.significance.moderated import ModeratedTest
from xiscan.settings import MarkerSettings, Settings

_MOST_FILTERED = 9  # genes, for each that is tested
_FEW_SAMPLES, _LOPSIDED = 12, 4  # docs/tests.md has the false hits on either side
EFFECT_COLUMNS = (
    Column("effect", float, "The class less the others in a linear model of the design, in log2"),
    Column("effect_low", float, "Lower end of the interval for effect"),
    Column("effect_high", float, "Upper end of the interval for effect"),
)


def needs_model(settings: Settings) -> bool:
    """Return whether a linear model is fitted to each gene."""
    return settings.test == ModeratedTest.name or "effect" in settings.also


def learns_across_genes(settings: Settings) -> bool:
    """Return whether any column of a gene's row, besides q and rank, depends on other genes."""
    return settings.test in LEARNING_TESTS or needs_model(settings)


def added_columns(settings: Settings | None) -> list[Column]:
    """Return the columns that calibration adds to markers; without settings, all that it can."""
    scale = AdaptiveTest.columns if not settings or settings.test == AdaptiveTest.name else ()
    return [*(EFFECT_COLUMNS if not settings or needs_model(settings) else ()), *scale]


def calibrate(scores: Scores, settings: Settings, paired: bool) -> dict[str, Any] | None:
    """Finish one family's arrays over all genes, in place. Return what was learnt, if anything."""
    learnt: dict[str, Any] = {}
    if settings.test == AdaptiveTest.name:
        scores["scale"] = np.full(len(scores["status"]), NO_CODE, np.int8)
        if not paired:  # pairs get the shift test
            learnt |= combine_parts(scores)
    if needs_model(settings):
        learnt |= _moderate(scores, settings)
    return learnt or None


def _moderate(scores: Scores, settings: Settings) -> dict[str, Any]:
    model, is_the_test = Moderated(scores), settings.test == ModeratedTest.name
    if is_the_test:
        scores["status"][:], scores["log_p"][:] = model.status, model.log_p()
    if isinstance(settings, MarkerSettings):
        for name, values in model.effect_columns(settings.level).items():
            scores[name] = np.where(scores["status"] == Status.ok, values, np.nan)
        if is_the_test:
            z = -ndtri_exp(scores["log_p"] - math.log(2))
            scores["score"] = np.sign(scores["effect"]) * z + 0.0
    return model.learnt()


def cautions_after(entries: Sequence[Mapping[str, Any]], settings: Settings) -> Iterator[str]:
    """Yield the warnings that depend on what was found. `entries` are the run record's labels."""
    if warning := about_sample_size(entries, settings):
        yield warning
    if settings.test == ModeratedTest.name and (small := _outnumbered(entries)):
        yield (
            f"{some(small)} {'has' if len(small) == 1 else 'have'} under {_FEW_SAMPLES} samples, "
            f"against at least {_LOPSIDED} times as many. With such unequal classes, a few "
            "outlying samples can make false hits of --test moderated. Check them with "
            "--test adaptive, whose p-values hold there, or in xiscan markers against a "
            "--reference class of like size."
        )
    families = [own for entry in entries for own in entry.get("classes", {"": entry}).values()]
    unusable = [(own.get("learnt") or {}).get("genes_with_unusable_values", 0) for own in families]
    if any(unusable):
        yield (
            f"In {counted(max(unusable), 'gene')}, some values are infinite, or negative where a "
            "logarithm must be taken. The linear model treats those as missing. If they stand for "
            "zeros, give the values before their logarithms were taken."
        )
    are_sparse = (x["untested"].get("filtered", 0) > _MOST_FILTERED * x["tested"] for x in entries)
    if settings.test == ModeratedTest.name and all(are_sparse):
        yield (
            "Over nine tenths of the genes were filtered, as too rare to test. If these are single "
            "cells, sum each donor's with --pool, or compare the cells with --test shift."
        )


def _outnumbered(entries: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the small classes that are compared with a far larger one, or with a large rest."""
    found: dict[str, None] = {}
    for entry in entries:
        sizes, reference = entry["class_sizes"], entry.get("reference")
        for name, size in sizes.items():
            if "classes" in entry and reference is None:
                others = entry["n"] - size
            else:
                others = max(sizes.values()) if reference in (None, name) else sizes[reference]
            if size < _FEW_SAMPLES and others >= _LOPSIDED * size:
                found[name_in_subset(name, entry.get("subset"))] = None
    return list(found)
