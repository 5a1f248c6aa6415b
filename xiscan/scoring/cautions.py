"""What a design or a setting cannot give, said before it misleads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from xiscan.columns import HIT_Q
from xiscan.design import UNUSED, Comparison, Design, Label, name_in_subset
from xiscan.phrases import counted, some
from xiscan.scoring.significance import LEARNING_TESTS, named_test
from xiscan.settings import TESTS, Settings

FEWEST_FOR_INTERVAL = 50  # `make verify` measures the coverage on either side
_SMALL_STRATUM = 6
# A rank test has too few samples if its least p-value is above the first figure; if one more hit
# would need a p-value within the second figure of that least one; or if it finds nothing in
# classes that are all smaller than the third.
_USEFUL_P, _FEW_LABELLINGS, _SMALL_CLASS = 1e-3, 5, 5
_NO_INTERVAL = (
    "With strata, covariates or matched depths the interval for xi and se are left empty, because "
    "the paper's variance does not cover the pooled coefficient."
)


def about_strata(design: Design, settings: Settings) -> Iterator[str]:
    """Yield warnings about strata that leave a rank test little to compare."""
    if design.paired:
        return
    sees_shifts = named_test(settings.test).sees_shifts
    for label in design.labels:
        cells = _cells(label, design.strata)
        if len(cells) == 1:
            continue
        n, mixed = cells.sum(axis=1), np.count_nonzero(cells, axis=1) > 1
        if _interval_was_asked_for(settings):
            yield f"{_NO_INTERVAL} --ci none silences this."
        if settings.test == "moderated":  # its model does not need samples to be matched
            continue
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


def _interval_was_asked_for(settings: Settings) -> bool:
    chosen = (settings.ci, settings.level, settings.knn)
    return settings.ci is not None and chosen != (Settings.ci, Settings.level, Settings.knn)


def _xi_is_aside(settings: Settings) -> bool:
    """Return whether ξ′ and its interval merely stand beside the test that was asked for."""
    return settings.test in LEARNING_TESTS and not _interval_was_asked_for(settings)


def narrow_interval(n: int) -> str:
    return (
        f"With {counted(n, 'sample')}, xi's interval is too narrow for a strong signal. "
        f"Do not rely on it below about {FEWEST_FOR_INTERVAL} samples."
    )


def about_scan(design: Design, settings: Settings, uses_seed: bool) -> Iterator[str]:
    """Yield warnings. `uses_seed` says whether preparing the study drew random numbers."""
    yield from unused_options(settings)
    if settings.seed != Settings.seed and not (uses_seed or draws_at_random(settings)):
        yield "--seed has no effect here: nothing in this scan is drawn at random."


def draws_at_random(settings: Settings) -> bool:
    needs_seeds = named_test(settings.test).needs_seeds
    return needs_seeds or settings.ties == "random" or settings.ci == "subsample"


def notes_about(design: Design, settings: Settings) -> Iterator[str]:
    """What is worth knowing, but makes no number wrong."""
    if design.paired and settings.test not in ("shift", "moderated"):
        yield f"With pairs, --test {settings.test} gives the p-values of the shift test."
    for label in design.labels:
        cells = _cells(label, design.strata)
        if settings.ci and not design.paired:
            if len(cells) > 1 and not _interval_was_asked_for(settings):
                yield _NO_INTERVAL
            elif len(cells) == 1 and cells.sum() < FEWEST_FOR_INTERVAL and _xi_is_aside(settings):
                yield narrow_interval(int(cells.sum()))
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


def limits_of(comparison: Comparison) -> dict[str, Any]:
    """Return what the run record keeps for `about_sample_size`: the number of strata or blocks,
    and the `least_p`; for markers, that of each class."""
    cells, reference = _cells(comparison.label, comparison.strata), comparison.reference
    if not comparison.per_class:
        return {"n_strata": len(cells), "least_p": least_p(cells)}
    others = cells.sum(axis=1, keepdims=True) - cells
    if reference is not None:
        others[:] = cells[:, [reference]]
    # `least_p` of every class's two sides at once.
    log_ways = (gammaln(cells + 1) + gammaln(others + 1) - gammaln(cells + others + 1)).sum(axis=0)
    are_alike = ((cells == others) | (cells == 0) | (others == 0)).all(axis=0)
    least = np.minimum(np.exp(log_ways) * (1 + are_alike), 1.0).tolist()
    classes = comparison.label.classes
    of_classes = {name: least[j] for j, name in enumerate(classes) if j != reference}
    return {"n_strata": len(cells), "least_p": of_classes}


def about_sample_size(entries: Sequence[Mapping[str, Any]], settings: Settings) -> str | None:
    """Return at most one warning that there are few samples, for all the run record's labels."""
    said = [] if settings.test == "moderated" else list(_too_few_to_rank(entries, settings))
    sizes = [entry["n"] for entry in entries if entry.get("n_strata") == 1]
    n = min(sizes, default=FEWEST_FOR_INTERVAL)
    if settings.ci and n < FEWEST_FOR_INTERVAL and not _xi_is_aside(settings):
        said.append(narrow_interval(n) + ("" if said else " --ci none leaves it out."))
    return " ".join(said) or None


def _too_few_to_rank(entries: Sequence[Mapping[str, Any]], settings: Settings) -> Iterator[str]:
    short: dict[str, float] = {}
    for entry in entries:
        name, least = name_in_subset(entry["name"], entry.get("subset")), entry.get("least_p")
        if least is None:  # in a work directory of 0.2.0, which warned beforehand
            continue
        are_small = max(entry["class_sizes"].values()) < _SMALL_CLASS
        if not isinstance(least, dict):
            families = {name: (entry, least)}
        else:
            of = f" of {name}" if len(entries) > 1 else ""
            families = {f"{key}{of}": (own, least[key]) for key, own in entry["classes"].items()}
        for key, (found, floor) in families.items():
            needed = HIT_Q * (found["hits"] + 1) / max(found["tested"], 1)
            is_near = floor > _USEFUL_P or needed < _FEW_LABELLINGS * floor
            if found["tested"] and (is_near or (are_small and not found["hits"])):
                short[key] = floor
    if not short:
        return
    least = min(short.values())
    yield (
        f"For {some(sorted(short))}, there are so few samples that a rank test is weak: no "
        f"valid p-value can be below {least:.2g}. {_what_can_be_found(least, settings)}"
        "--test moderated is made for few replicates."
    )


def _what_can_be_found(least: float, settings: Settings) -> str:
    """Return a sentence, and a space, on the hits that p-values from `least` upwards allow."""
    if not named_test(settings.test).is_exact_if_small:
        return f"Smaller ones from --test {settings.test} are errors of its approximation. "
    if least > HIT_Q * (1 + 1e-9):
        return f"So no gene can reach q <= {HIT_Q}. "
    if share := math.floor(1000 * least / HIT_Q) / 10:
        return f"So either no gene will reach q <= {HIT_Q}, or at least {share:g}% of them will. "
    return ""


def unused_options(settings: Settings) -> Iterator[str]:
    """Yield a warning for each setting that was given, and that the others make pointless."""

    def is_given(name: str) -> bool:
        return getattr(settings, name) != getattr(type(settings), name)

    for other in TESTS:
        for name in filter(is_given, named_test(other).own_settings):
            if other != settings.test:
                yield f"--{name} has no effect on --test {settings.test}. Add --test {other}."
    if is_given("knn") and settings.ci != "knn":
        yield f"--knn has no effect with --ci {settings.ci or 'none'}. It belongs to --ci knn."
    has_effect = settings.table == "markers" and (
        "effect" in settings.also or settings.test == "moderated"
    )
    if is_given("value_scale") and settings.table == "scan" and settings.test != "moderated":
        yield f"--value-scale has no effect on --test {settings.test}, which uses only ranks."
    if is_given("level") and settings.table == "markers":
        if not has_effect:
            yield "--level has no effect here. It is the level of the interval of --also effect."
    elif is_given("level") and settings.ci is None:
        yield "--level has no effect with --ci none. It is the level of the interval."


def _cells(label: Label, strata: Label | None) -> np.ndarray:
    """Return the label's class sizes in each stratum that it has samples in."""
    if strata is None:
        return label.class_sizes[None]
    used, n_classes = label.codes != UNUSED, len(label.classes)
    present, places = np.unique(strata.codes[used], return_inverse=True)
    cells = np.bincount(places * n_classes + label.codes[used], minlength=len(present) * n_classes)
    return cells.reshape(-1, n_classes)
