"""--covariate and --depth match: compare each sample only with others like it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, ndtr

from xiscan.design import UNUSED, Label
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels.classes import as_label
from xiscan.io.text.numbers import plain_number
from xiscan.io.vocabulary import plain
from xiscan.phrases import as_option, counted, listed, quoted, some
from xiscan.study.comparison import LabelPlan
from xiscan.study.depth import depth_difference
from xiscan.study.missing_values import code_among, written

DEPTH = "sequencing depth"
_THIN = "For classes whose depths barely overlap, give --depth thin, on counts."

# Columns of each cell's total counts or genes detected, as scanpy, Seurat and scater name them.
_DEPTH_COLUMN = re.compile(
    r"(log\w*)?((n|num|total|sum)(counts?|umis?|reads|genes?|features?)\w*"
    r"|lib(rary)?size|(seq|sequencing)?depth|umis?|reads)"
)
_DEPTHS_DIFFER = (1.05, 1e-3)  # the ratio and the p-value from which matching can mislead

_MAY_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
_MOST_CATEGORIES = 10

SMALLEST_STRATUM = 4
_BALANCED = 0.01  # the p-value from which a measurement no longer tells the classes apart


def drop_without_covariates(comparison: LabelPlan) -> None:
    """Before depths are measured, so that those see the samples that are scanned."""
    for name in comparison.options.covariate:
        column = comparison.complete_column(name, "--covariate")
        numbers = map(_number, _used_levels(column, comparison.used).values())
        code = code_among(np.array([number for number in numbers if number is not None]))
        if code is not None and is_measurement(column, comparison.used):
            comparison.warnings.append(
                f"{as_option('--covariate', name)} has the value {written(code)} far from all "
                "others. If it stands for a missing value, replace it with NA."
            )


def match_samples(comparison: LabelPlan) -> None:
    names, used = sorted(comparison.options.covariate), comparison.used
    if not names and comparison.matched_depth is None:
        return
    if comparison.paired and comparison.tests_by_model and comparison.matched_depth is None:
        return  # the covariates are terms of the model, and xi compares within the blocks
    if comparison.paired and comparison.options.paired:
        raise OptionError(
            "--paired compares samples within their blocks, so they cannot also be matched by "
            "--covariate. The blocks already allow for all that their samples share. With "
            "--test moderated, a covariate can be added as a term of the model."
        )
    if comparison.paired:
        raise XiscanError(
            f"{comparison.options.pool!r} has several classes of {comparison.label.name!r}, so "
            "--pool compares within donors, which allows for all that a donor's samples share. "
            "Leave out --covariate, and give --depth thin in place of --depth match."
        )
    measurements, described, as_given = {}, [], comparison.strata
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
    blind_spot = _blind_spot(comparison, measurements)
    unbalanced = _split_by(comparison, measurements) if measurements else []
    described += [f"similar {name}" for name in measurements]
    if comparison.tests_by_model and comparison.matched_depth is None:
        _report_for_xi(comparison, listed(described), as_given)
    else:
        _report(comparison, listed(described), unbalanced, blind_spot)
    comparison.facts["matched_on"] = {
        "numeric": list(measurements),
        "categorical": [name for name in names if name not in measurements],
    }


def _blind_spot(comparison: LabelPlan, measurements: dict[str, np.ndarray]) -> str | None:
    """Return a warning if samples are matched on a depth in which their classes differ.

    A cell's total is its size times how deeply it was sequenced, and the data cannot say which of
    the two differs. Matching is right only if it is the size.
    """
    label, used = comparison.label, comparison.used
    for name, values in measurements.items():
        if name != DEPTH and not (_DEPTH_COLUMN.fullmatch(plain(name)) and values.min() > 0):
            continue
        depth = np.full(len(used), np.nan)
        depth[used] = np.exp(values) if plain(name).startswith("log") else values
        found = depth_difference(depth, label, comparison.strata)
        if found and found.ratio >= _DEPTHS_DIFFER[0] and found.p_value <= _DEPTHS_DIFFER[1]:
            deep, shallow = (quoted(label.classes[at]) for at in (found.deepest, found.shallowest))
            option = "--depth match" if name == DEPTH else as_option("--covariate", name)
            return (
                f"In {label.name}, {deep} has about {found.ratio:.2f} times the sequencing depth "
                f"of {shallow}, and {option} may not remove that. If a class was merely sequenced "
                "deeper, its small cells are compared with the large cells of another, and genes "
                "that go with a cell's size, such as MALAT1, are false hits. Give --depth thin in "
                "its place, on raw counts and with no --normalise."
            )
    return None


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


def _report_for_xi(comparison: LabelPlan, likeness: str, as_given: Label | None) -> None:
    """The model has the covariates as terms, so its test does not rest on these strata."""
    assert comparison.strata is not None
    if comparison.alone_in(comparison.strata).sum() == comparison.used.sum():
        comparison.strata = as_given
        how = f"xi ignores the covariates, since no samples of {likeness} differ in class"
    else:
        comparison.facts["strata"] = len(comparison.strata.classes)
        how = f"xi compares samples only with those of {likeness}"
    comparison.notes.append(f"For {comparison.label.name}, {how}.")


def _report(
    comparison: LabelPlan, likeness: str, unbalanced: list[str], blind_spot: str | None
) -> None:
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
    if blind_spot:
        comparison.warnings.append(blind_spot)
        # That warning has the remedy for depths that differ.
        unbalanced = [name for name in unbalanced if name != DEPTH]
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


def numbers_in(column: Factor, used: np.ndarray, place: str) -> np.ndarray:
    """NaN for a sample that is not used or has no value. Text among the numbers is refused."""
    levels = _used_levels(column, used)
    commas = [level for level in levels.values() if "," in level]
    if commas and all(map(_MAY_BE_THOUSANDS.fullmatch, commas)):
        raise XiscanError(
            f"{place}: the comma in {some(commas, 2)} may mark thousands or decimals. "
            "Write the numbers without it."
        )
    numbers = {code: _number(level) for code, level in levels.items()}
    if words := sorted(levels[code] for code, number in numbers.items() if number is None):
        raise XiscanError(
            f"{place} must hold numbers throughout, and has {some(words)}. "
            "Replace those with numbers, or with NA to leave their samples out."
        )
    by_code = np.full(len(column.levels) + 1, np.nan)
    by_code[list(numbers)] = list(numbers.values())
    return by_code[np.where(used, column.codes, MISSING)]


def is_measurement(column: Factor, used: np.ndarray) -> bool:
    """False for words, and for numbers that are few or that only number some groups."""
    numbers = list(map(_number, _used_levels(column, used).values()))
    known = [number for number in numbers if number is not None]
    if column.declared or 2 * len(known) <= len(numbers):
        return False
    if 2 * len(numbers) > used.sum():
        return True
    is_whole = all(number.is_integer() for number in known)
    is_numbering = is_whole and min(known) in (0, 1) and max(known) <= len(known)
    return len(numbers) > _MOST_CATEGORIES and not is_numbering


def _used_levels(column: Factor, used: np.ndarray) -> dict[int, str]:
    codes = np.unique(column.codes[used]).tolist()
    return {code: column.levels[code] for code in codes if code != MISSING}


def _number(text: str) -> float | None:
    is_grouped = text.count(",") > 1
    return plain_number(text.replace(",", "" if is_grouped else "."))


def matched_strata(
    classes: np.ndarray, groups: np.ndarray, measurements: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Each sample's stratum within its group; and the measurements that stay unbalanced.

    What a stratum leaves of a measurement shows as its size over √n, so that is where the size
    starts. No gene can follow a measurement more closely than the measurement itself does, so the
    size is halved for as long as that is associated with the classes within the strata.
    """
    size = max(math.sqrt(len(classes)), SMALLEST_STRATUM)
    while True:
        strata = groups
        for done, values in enumerate(measurements.values()):
            ranks, sizes = _ranks_within(strata, values)
            slices = np.maximum(np.rint((sizes / size) ** (1 / (len(measurements) - done))), 1)
            place = (ranks * slices // sizes).astype(np.int64)
            strata = np.unique(strata * (place.max() + 1) + place, return_inverse=True)[1]
        p_values = {name: _balance(classes, strata, x) for name, x in measurements.items()}
        if min(p_values.values()) >= _BALANCED:
            return strata, []
        if size == SMALLEST_STRATUM:
            return strata, [name for name, p in p_values.items() if p < _BALANCED / 10]
        size = max(size / 2, SMALLEST_STRATUM)


def _ranks_within(groups: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's rank from ½, shared by ties so that none is ever split; its group's size."""
    levels, codes = np.unique(values, return_inverse=True)
    keys = groups.astype(np.int64) * len(levels) + codes
    _, tie, tied = np.unique(keys, return_inverse=True, return_counts=True)
    sizes = np.bincount(groups)
    return (np.cumsum(tied) - tied / 2)[tie] - (np.cumsum(sizes) - sizes)[groups], sizes[groups]


def _balance(classes: np.ndarray, strata: np.ndarray, values: np.ndarray) -> float:
    """The smaller p-value of two rank tests: for one direction in all strata, and for any."""
    ranks, own_size = _ranks_within(strata, values)
    ranks -= own_size / 2
    sizes = np.bincount(strata)
    spread = np.bincount(strata, ranks**2) / np.maximum(sizes - 1, 1)
    n_classes = int(classes.max()) + 1
    cells, cell_of, counts = np.unique(
        strata * n_classes + classes, return_inverse=True, return_counts=True
    )
    stratum, of_class = np.divmod(cells, n_classes)
    telling = (counts < sizes[stratum]) & (spread[stratum] > 0)
    if not telling.any():
        return 1.0
    sums, counts = np.bincount(cell_of, ranks)[telling], counts[telling]
    stratum, of_class = stratum[telling], of_class[telling]
    size, spread = sizes[stratum], spread[stratum]

    variances = np.bincount(of_class, spread * counts * (size - counts) / size**3)
    z = np.bincount(of_class, sums / size)[variances > 0] / np.sqrt(variances[variances > 0])
    kruskal = (sums**2 / counts / spread).sum()
    freedom = len(sums) - len(np.unique(stratum))
    return float(min(2 * len(z) * ndtr(-np.abs(z).max()), chdtrc(freedom, kruskal)))
