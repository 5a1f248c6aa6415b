"""Find the pairs whose p-value may be small, at a few nanoseconds each.

A pair is passed over only if it can be tested, and its statistic is well short of the level. The
level is never below 0.05, so the bounds need only hold near the centre of a distribution, where a
few moments say enough. They are not proved: `test_no_filter_loses_a_pair` and the check
`screen-filter` compare them with the calibrated p-values of every pair.

Sums are float32, and their order follows the samples'. That moves only pairs at a bound, and
those are not kept.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64, trailing_zeros
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.lanes import (
    Vector,
    as_bits,
    filled,
    greater,
    lesser,
    magnitude,
    sqrt,
    where,
)
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.fitted import matches_side
from xiscan.kernels.screen.pairs import GAP, Arranged, Members

COLUMNS = 512  # of bytes for each sample, which one walk along a gene's order serves
NO_CLASS = 255  # in such a column
N_MOMENTS = 7  # two terms of the variance, and five of the third cumulant
_WIDE = 32  # float32 in one step: enough to hide the wait for an addition
_BYTES = 256  # that are added in registers
_MOST_IN_BYTE = 255
_VALUE, _VARIANCE, _UNPOOLED = range(3)  # rows of a class's rank sums, as in RANK_SUM

# A sample adds at most ½ to a rank sum, so one of large variance is nearly normal. One of small
# variance may reach the level sooner: a single uniform score does so at 1.65 deviations, not 1.96.
_NEARLY_NORMAL, _RANK_SLACK, _FAR_FROM_NORMAL = 0.98, 0.15, 0.55
# A class counts towards the degrees of freedom from this variance, which four untied samples have.
_WHOLE_DEGREE = 0.3
# Kruskal and Wallis's statistic has a lighter tail than chi-squared in a small study. Where
# a class lacks a whole degree, its fitted curve is so skewed that it reaches the level far sooner.
_LIGHTER_TAIL, _SKEWED_TAIL = 0.85, 0.3
# M reaches the level no sooner than a normal variable, and a little later if it is skewed.
_MATCHES_NORMAL, _SKEW_RISING = 0.95, 0.05
# But once rare large gains make up its variance, the bound falls with the skewness. Past the second
# figure no pair is passed over.
_SKEW_FALLING, _SKEW_UNBOUNDED = 2.0, 7.0
# A gene of few values may have its tables enumerated, and their steps follow no curve.
_FEW_GROUPS, _FEW_VALUES = 6, 0.4
_ROUNDING = 1e-5  # of M's float32 sums, as a share of them


class Level(NamedTuple):
    """The normal scores at which a test reaches the filter's level."""

    one_sided: float
    two_sided: float
    one_of_several: float  # two-sided, at a quarter of the level


class Indicators(NamedTuple):
    """The labels of one layout, for M. A label of two classes has one column, for the smaller. A
    label of more has one for all outside the largest class, and then one for each of those."""

    rows: np.ndarray  # uint8, chunks × samples × COLUMNS: label i's column c is c * per_chunk + i
    offsets: np.ndarray  # chunks × labels in a chunk: Σ (n − 1 − 2m), less M's null mean
    multipliers: np.ndarray  # chunks × (strata × N_MOMENTS) × labels in a chunk


@kernel
def filter_rank_sums(
    arranged: Arranged, members: Members, class_sizes: np.ndarray, level: Level, out: np.ndarray
) -> None:
    """Set `out[gene, label]` where a shift may reach the level, for labels of one layout.

    A class's rank sums are the sum of its samples' rows, in a table of samples × genes.
    `class_sizes` is labels × strata × classes. Genes with missing values get no valid answer.
    """
    (n_labels, n_strata, n_classes), n_genes = class_sizes.shape, len(arranged.n_samples)
    table = np.zeros((arranged.slot_of.shape[1], _WIDE), np.float32)
    scores = np.zeros(arranged.samples.shape[1] + GAP * (n_strata + 1), np.float32)
    spread, sums = np.zeros((n_strata, _WIDE), np.float32), _new_sums(n_classes)
    for start in range(0, n_genes, _WIDE):
        n_here = min(_WIDE, n_genes - start)
        for gene in range(n_here):
            _fill_scores(arranged, start + gene, scores, spread[:, gene])
            slot_of = arranged.slot_of[start + gene]
            for sample in range(len(table)):
                table[sample, gene] = scores[slot_of[sample]]
        for label in range(n_labels):
            _sum_rows(table, members, label, sums)
            _add_variances(class_sizes[label], spread, sums)
            found = _may_be_shifted(sums, n_strata, level) & (1 << n_here) - 1
            while found:
                out[start + trailing_zeros(found), label], found = True, found & found - 1


@array_helper
def _new_sums(n_classes: int) -> np.ndarray:
    return np.zeros((n_classes, 3, _WIDE), np.float32)


@helper
def _fill_scores(arranged: Arranged, gene: int, scores: np.ndarray, spread: np.ndarray) -> None:
    """Fill in each slot's centred rank over n + 1, and each stratum's Σ score²/(n (n − 1))."""
    n_strata, slot = len(spread), 0
    for stratum in range(n_strata):
        segment, n = gene * n_strata + stratum, arranged.n_samples[gene, stratum]
        sizes = arranged.group_size[
            arranged.first_group[segment] : arranged.first_group[segment + 1]
        ]
        own, unit, below, squares = scores[slot + GAP :], 0.5 / (n + 1), 0, 0.0
        for g in range(len(sizes)):
            score = (2 * below + int64(sizes[g]) - n) * unit
            own[g], below = score, below + int64(sizes[g])
            squares += sizes[g] * score * score
        spread[stratum], slot = squares / max(n * (n - 1), 1), slot + GAP + len(sizes)


@helper
def _sum_rows(table: np.ndarray, members: Members, label: int, sums: np.ndarray) -> None:
    n_classes, rest = len(sums), filled(np.float32(0), _WIDE)
    for j in range(n_classes):
        own, cell = filled(np.float32(0), _WIDE), label * n_classes + j
        for i in range(np.uint64(members.first[cell]), np.uint64(members.first[cell + 1])):
            own += load(table, int64(members.samples[i]) * _WIDE, _WIDE)
        store(sums[j, _VALUE], 0, own)
        rest -= own
    store(sums[members.largest[label], _VALUE], 0, rest)


@helper
def _add_variances(class_sizes: np.ndarray, spread: np.ndarray, sums: np.ndarray) -> None:
    n_strata, n_classes = class_sizes.shape
    for j in range(n_classes if n_classes > 2 else 1):
        variance = unpooled = filled(np.float32(0), _WIDE)
        for stratum in range(n_strata):
            m, n = class_sizes[stratum, j], 0
            for k in range(n_classes):
                n += class_sizes[stratum, k]
            own = load(spread, stratum * _WIDE, _WIDE)
            variance += own * float(m * (n - m))
            unpooled += own * float(m * n * (m < n))
        store(sums[j, _VARIANCE], 0, variance)
        store(sums[j, _UNPOOLED], 0, unpooled)


@helper
def _may_be_shifted(sums: np.ndarray, n_strata: int, level: Level) -> int:
    """Return a bit for each lane of `sums` that may reach the level, or that has no variance.

    With several classes, the statistic is at least the part of it that comes from those with a
    whole degree of freedom. That part's quantile is Wilson and Hilferty's (1931).
    """
    if len(sums) == 2:
        return as_bits(_may_reach(sums[0], level.two_sided))
    statistic = trace = degrees = filled(np.float32(0), _WIDE)
    one, found = filled(np.float32(1), _WIDE), 0
    for j in range(len(sums)):
        value, variance = load(sums[j, _VALUE], 0, _WIDE), load(sums[j, _VARIANCE], 0, _WIDE)
        weight = where(variance > 0.0, one / load(sums[j, _UNPOOLED], 0, _WIDE), 0.0)
        statistic += value * value * weight
        trace += where(variance >= _WHOLE_DEGREE, variance * weight, 0.0)
        degrees += where(variance >= _WHOLE_DEGREE, one, 0.0)
        if n_strata > 1:  # then the most extreme class is tested too
            found |= as_bits(_may_reach(sums[j], level.one_of_several) & (variance > 0.0))
    spread = (2 / 9) / lesser(greater(degrees, 1.0), float(len(sums) - 1))
    root = 1.0 - spread + sqrt(spread) * level.one_sided
    share = where(degrees < float(len(sums)), one * _SKEWED_TAIL, _LIGHTER_TAIL)
    return found | as_bits(statistic >= trace * root * root * root * share)


@helper
def _may_reach(sums: np.ndarray, score: float) -> Vector:
    reach = sqrt(load(sums[_VARIANCE], 0, _WIDE)) * score
    bound = greater(reach * _NEARLY_NORMAL - _RANK_SLACK, reach * _FAR_FROM_NORMAL)
    return magnitude(load(sums[_VALUE], 0, _WIDE)) >= bound


@kernel
def filter_rank_sums_with_gaps(
    arranged: Arranged, codes: np.ndarray, n_classes: int, level: Level, out: np.ndarray
) -> None:
    """As `filter_rank_sums`, where labels or genes each lack samples of their own.

    Ranks then differ between labels, and are counted in a walk along the gene's order. `codes`
    (uint8, chunks × samples × up to COLUMNS) has each label's classes, or NO_CLASS.
    """
    (n_genes, n_strata), sums = arranged.n_samples.shape, _new_sums(n_classes)
    running, n_used = np.empty((6, COLUMNS), np.float32), np.empty(COLUMNS, np.float32)
    pooled = np.empty((n_classes, 3, COLUMNS), np.float32)
    cells = pooled.reshape(pooled.size)
    for chunk in range(len(codes)):
        first_label = chunk * COLUMNS
        n_labels = min(COLUMNS, out.shape[1] - first_label)
        width = n_labels + _WIDE - 1 & -_WIDE
        for gene in range(n_genes):
            for cell in range(len(cells)):
                cells[cell] = 0
            for j in range(n_classes if n_classes > 2 else 1):
                start = 0
                for i in range(width):
                    n_used[i] = 0
                for stratum in range(n_strata):
                    bounds = arranged.first_group[gene * n_strata + stratum :]
                    sizes = arranged.group_size[bounds[0] : bounds[1]]
                    samples = arranged.samples[gene, start:]
                    _walk_ranks(codes[chunk], np.uint8(j), samples, sizes, width, running)
                    _pool_stratum(running, width, pooled[j], n_used)
                    start += arranged.n_samples[gene, stratum]
            for i in range(0, n_labels, _WIDE):
                for row in range(3 * n_classes):
                    store(sums, row * _WIDE, load(pooled, row * COLUMNS + i, _WIDE))
                found = _may_be_shifted(sums, n_strata, level)
                found |= as_bits(load(n_used, i, _WIDE) < 3.0)
                found &= (1 << min(_WIDE, n_labels - i)) - 1
                while found:
                    out[gene, first_label + i + trailing_zeros(found)] = True
                    found &= found - 1


@helper
def _walk_ranks(
    codes: np.ndarray,
    j: np.uint8,
    samples: np.ndarray,
    sizes: np.ndarray,
    width: int,
    running: np.ndarray,
) -> None:
    """Leave in `running` each column's samples of class j and in use, the class's lead over the
    rest, and the sum of the squares of the doubled centred ranks."""
    own_below, below, lead, squares = running[0], running[1], running[2], running[3]
    own_here, here, start = running[4], running[5], 0
    for i in range(width):
        own_below[i] = below[i] = lead[i] = squares[i] = own_here[i] = here[i] = 0
    for g in range(len(sizes)):
        stop = start + int64(sizes[g])
        for place in range(np.uint64(start), np.uint64(stop)):
            row = codes[samples[place]]
            for i in range(min(width, len(row))):
                own_here[i] += np.float32(1) if row[i] == j else np.float32(0)
                here[i] += np.float32(1) if row[i] != np.uint8(NO_CLASS) else np.float32(0)
        for i in range(0, width, _WIDE):
            own, size = load(own_here, i, _WIDE), load(here, i, _WIDE)
            own_before, before = load(own_below, i, _WIDE), load(below, i, _WIDE)
            store(lead, i, load(lead, i, _WIDE) + (own * before - size * own_before))
            store(squares, i, load(squares, i, _WIDE) + size * before * (before + size))
            store(own_below, i, own_before + own)
            store(below, i, before + size)
            store(own_here, i, filled(np.float32(0), _WIDE))
            store(here, i, filled(np.float32(0), _WIDE))
        start = stop


@helper
def _pool_stratum(running: np.ndarray, width: int, pooled: np.ndarray, n_used: np.ndarray) -> None:
    for i in range(0, width, _WIDE):
        m, n = load(running[0], i, _WIDE), load(running[1], i, _WIDE)
        unit = 0.5 / (n + 1.0)
        spread = load(running[3], i, _WIDE) * unit * unit / greater(n * (n - 1.0), 1.0)
        for row, term in (
            (int64(_VALUE), load(running[2], i, _WIDE) * unit),
            (int64(_VARIANCE), spread * m * (n - m)),
            (int64(_UNPOOLED), where(m < n, spread * m * n, 0.0)),
        ):
            store(pooled[row], i, load(pooled[row], i, _WIDE) + term)
        store(n_used, i, load(n_used, i, _WIDE) + n)


@kernel
def describe_labels(class_sizes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, labels × strata × N_MOMENTS, with each label's `mantel.Multipliers` for M's
    variance and then for its third cumulant. `class_sizes` is labels × strata × classes."""
    for label in range(len(out)):
        for stratum in range(out.shape[1]):
            sizes, own, n = class_sizes[label, stratum], out[label, stratum], 0.0
            for j in range(len(sizes)):
                n += sizes[j]
            if n >= 3:
                b = mantel.multipliers(matches_side(sizes, n), n)
                own[0], own[1], own[2], own[3] = b.row_squares, b.squares, b.row_cubes, b.cubes
                own[4], own[5], own[6] = b.triangles, b.row_by_squares, b.row_form


@kernel
def filter_matches(
    arranged: Arranged, indicators: Indicators, n_classes: int, level: Level, out: np.ndarray
) -> None:
    """Set `out[gene, label]` where M may reach the level, for labels of one layout.

    M is taken apart as in `pairs._count_classes`, and its exact cumulants are sums of products of
    the gene's moments and the label's. Genes with missing values get no valid answer.
    """
    (n_genes, n_strata), per_chunk = arranged.n_samples.shape, indicators.offsets.shape[1]
    sides = np.zeros((n_genes, n_strata * N_MOMENTS))
    for segment in range(n_genes * n_strata):
        _describe_groups(arranged, segment, sides.reshape(sides.size)[segment * N_MOMENTS :])
    shares = np.empty(n_genes)
    for gene in range(n_genes):
        n_groups = (
            arranged.first_group[(gene + 1) * n_strata] - arranged.first_group[gene * n_strata]
        )
        shares[gene] = _FEW_VALUES if n_groups - n_strata < _FEW_GROUPS else _MATCHES_NORMAL
    running, counts = np.empty((4, COLUMNS), np.float32), np.empty(COLUMNS, np.uint8)
    matches, ends = running[0], running[1]
    found, variance, third = np.empty(per_chunk), np.empty(per_chunk), np.empty(per_chunk)
    for chunk in range(len(indicators.rows)):
        multipliers, offsets = indicators.multipliers[chunk], indicators.offsets[chunk]
        for gene in range(n_genes):
            _walk_matches(arranged, gene, indicators.rows[chunk], counts, running)
            for i in range(per_chunk):
                found[i] = matches[i] * (2.0 if n_classes == 2 else 1.0) + ends[i]
                variance[i] = third[i] = 0.0
            for column in range(1, n_classes if n_classes > 2 else 0):
                of_class = matches[column * per_chunk :]
                for i in range(per_chunk):
                    found[i] += of_class[i]
            for k in range(len(multipliers)):
                side, own = sides[gene, k], multipliers[k]
                cumulant = variance if k % N_MOMENTS < 2 else third
                for i in range(per_chunk):
                    cumulant[i] += side * own[i]
            verdicts, score = out[gene, chunk * per_chunk :], level.one_sided * shares[gene]
            for i in range(min(per_chunk, len(verdicts))):
                excess = found[i] * (1 + _ROUNDING) + offsets[i]
                verdicts[i] = _may_match(excess, variance[i], third[i], score)


@helper
def _may_match(excess: float, variance: float, third: float, score: float) -> bool:
    deviation = math.sqrt(max(variance, 1e-30))
    skewness = third / (deviation * deviation * deviation)
    share = min((_SKEW_UNBOUNDED - skewness) * (1 / (_SKEW_UNBOUNDED - _SKEW_FALLING)), 1.0)
    share *= (1 + _SKEW_RISING * min(max(skewness, 0.0), 1.0)) / (1 + max(-skewness, 0.0))
    is_bounded = (variance > 1e-9) & (skewness < _SKEW_UNBOUNDED)
    return (not is_bounded) | (excess >= score * share * deviation)


@helper
def _describe_groups(arranged: Arranged, segment: int, out: np.ndarray) -> None:
    """Fill in the segment's side of the products of `describe_labels`."""
    first, stop = arranged.first_group[segment], arranged.first_group[segment + 1]
    n_strata = arranged.n_samples.shape[1]
    n = float(arranged.n_samples[segment // n_strata, segment % n_strata])
    if n >= 3 and stop - first >= 2:
        a = mantel.centre(mantel.neighbour_sums(arranged.group_size, first, stop, n)[0], n)
        out[0], out[1], out[2], out[3] = a.row_squares, a.squares, a.row_cubes, a.cubes
        out[4], out[5], out[6] = a.triangles, a.row_by_squares, a.row_form


@helper
def _walk_matches(
    arranged: Arranged, gene: int, rows: np.ndarray, counts: np.ndarray, running: np.ndarray
) -> None:
    """Leave each column's matches in `running[0]`, and its shares of the end groups in `[1]`."""
    matches, ends, shares, large = running[0], running[1], running[2], running[3]
    n_strata, samples, place = arranged.n_samples.shape[1], arranged.samples[gene], 0
    for i in range(COLUMNS):
        matches[i] = ends[i] = 0
    for segment in range(gene * n_strata, (gene + 1) * n_strata):
        sizes = arranged.group_size[
            arranged.first_group[segment] : arranged.first_group[segment + 1]
        ]
        g = 0
        for i in range(COLUMNS):
            shares[i] = 0
        while g < len(sizes):
            size, n_untied = int64(sizes[g]), 0
            if g and sizes[g - 1] == 1:
                while g + n_untied < len(sizes) and sizes[g + n_untied] == 1:
                    n_untied += 1
                    if n_untied == _MOST_IN_BYTE:
                        break
            if n_untied:
                _add_untied(rows, samples[place - 1 : place + n_untied], counts, matches, shares)
                g, place = g + n_untied, place + n_untied
                continue
            if size <= _MOST_IN_BYTE:
                _count_rows(rows, samples[place : place + size], counts)
                _add_group(counts, size, matches, shares)
            else:
                for i in range(COLUMNS):
                    large[i] = 0
                for start in range(place, place + size, _MOST_IN_BYTE):
                    _count_rows(
                        rows, samples[start : min(start + _MOST_IN_BYTE, place + size)], counts
                    )
                    for i in range(COLUMNS):
                        large[i] += np.float32(counts[i])
                _add_group(large, size, matches, shares)
            for i in range(0 if g else COLUMNS):
                ends[i] += shares[i]
            g, place = g + 1, place + size
        for i in range(COLUMNS):
            ends[i] += shares[i]


@helper
def _count_rows(rows: np.ndarray, samples: np.ndarray, counts: np.ndarray) -> None:
    for start in range(0, COLUMNS, _BYTES):
        added = load(rows, int64(samples[0]) * COLUMNS + start, _BYTES)
        for i in range(1, len(samples)):
            added += load(rows, int64(samples[i]) * COLUMNS + start, _BYTES)
        store(counts, start, added)


@helper
def _add_group(counts: np.ndarray, size: int, matches: np.ndarray, shares: np.ndarray) -> None:
    """Add the matches within a group and with the one before, whose `shares` it then replaces."""
    per_size = np.float32(1 / size)
    for i in range(COLUMNS):
        count = np.float32(counts[i])
        matches[i] += count * per_size * (count - np.float32(1) + shares[i])
        shares[i] = count * per_size


@helper
def _add_untied(
    rows: np.ndarray,
    samples: np.ndarray,
    counts: np.ndarray,
    matches: np.ndarray,
    shares: np.ndarray,
) -> None:
    """As `_add_group`, for each but the first of a run of groups of one."""
    for start in range(0, COLUMNS, _BYTES):
        added = filled(np.uint8(0), _BYTES)
        for i in range(1, len(samples)):
            before = load(rows, int64(samples[i - 1]) * COLUMNS + start, _BYTES)
            added += before & load(rows, int64(samples[i]) * COLUMNS + start, _BYTES)
        store(counts, start, added)
    last = rows[samples[len(samples) - 1]]
    for i in range(COLUMNS):
        matches[i] += np.float32(counts[i])
        shares[i] = np.float32(last[i])
