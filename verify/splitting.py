"""Multilevel splitting: shuffles of one gene's labels that reach a probability of 1e-10.

Hold some shuffles, keep the quarter with the largest statistic, refill from those, and mix by swaps
that stay past the cut; then repeat. Each shuffle that falls below a cut stands for a known share of
all labellings, so the weighted shuffles estimate the chance of any event. The statistics here only
steer the search, and use none of xiscan's code.
"""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np
from numpy.polynomial import legendre
from scipy.stats import rankdata

_KEPT = 0.25
_MOST_LEVELS = 24
_SMALLEST_SHARE = 1e-9
_SWAPS = 120  # proposed for each shuffle, at each level


class Statistic(NamedTuple):
    """M if there are no scores; otherwise Σ_j w_j (|Σφ|² − Σ own) over each class's samples."""

    group: np.ndarray  # for each sample, from 1; an empty group lies between strata
    per_size: np.ndarray  # for each group
    scores: np.ndarray  # samples × dimensions
    own: np.ndarray  # for each sample
    weights: np.ndarray  # for each class


class Shuffles(NamedTuple):
    labels: np.ndarray  # shuffles × samples
    chance: np.ndarray  # the share of all labellings that each stands for
    value: np.ndarray  # its statistic


def matches(values: np.ndarray, strata: np.ndarray, width: int = 1) -> Statistic:
    """With a width, tie groups are merged into bins of about so many samples."""
    group, first = np.zeros(len(values), np.int64), 1
    for stratum in np.unique(strata):
        inside = strata == stratum
        places = rankdata(values[inside]) - 0.5
        if width > 1:
            places //= len(places) / max((2 * len(places) + width) // (2 * width), 1)
        group[inside] = first + np.unique(places, return_inverse=True)[1]
        first = group.max() + 2
    sizes = np.bincount(group, minlength=first)
    none = np.zeros(len(values))
    return Statistic(
        group, (sizes > 0) / np.maximum(sizes, 1), np.zeros((len(values), 0)), none, none
    )


def rank_scores(
    values: np.ndarray, strata: np.ndarray, labels: np.ndarray, degree: int, is_kruskal: bool
) -> Statistic:
    """Kruskal and Wallis's is pooled over the strata; the others have dimensions for each."""
    blocks = []
    for stratum in np.unique(strata):
        inside, block = strata == stratum, np.zeros((len(values), degree))
        places = (2 * rankdata(values[inside]) - 1) / inside.sum() - 1
        terms = legendre.legvander(places, degree)[:, 1:]
        emphasis = (1 - 0.1 * np.arange(degree)) * (2 * np.arange(degree) + 3)
        block[inside] = (terms - terms.mean(axis=0)) * np.sqrt(emphasis)
        blocks.append(block)
    scores = np.sum(blocks, axis=0) if is_kruskal else np.hstack(blocks)
    weights = np.maximum(np.bincount(labels), 1) ** (-1.0 if is_kruskal else -0.75)
    own = (scores**2).sum(axis=1) * (not is_kruskal)
    return matches(values, strata)._replace(scores=scores, own=own, weights=weights)


def split(
    statistic: Statistic,
    labels: np.ndarray,
    strata: np.ndarray,
    n_held: int,
    rng: np.random.Generator,
) -> Shuffles:
    """Labels are shuffled within strata, whose samples must lie together."""
    starts = np.searchsorted(strata, strata), np.searchsorted(strata, strata, "right")
    keys = strata + rng.random((n_held, len(labels)))
    held = labels.astype(np.int8)[np.argsort(keys, axis=1)]
    # Only a sample outside its stratum's largest group is worth picking first.
    sizes = np.bincount(statistic.group)[statistic.group]
    bulk = [statistic.group[strata == s][sizes[strata == s].argmax()] for s in np.unique(strata)]
    active = np.flatnonzero(~np.isin(statistic.group, bulk) | (sizes < 3))
    majority = int(np.bincount(labels).argmax())

    found, share, cut = [], 1.0, -np.inf
    for level in range(_MOST_LEVELS):
        seed, n_swaps = int(rng.integers(2**62)), _SWAPS * (level > 0) * (len(active) > 0)
        values = _mix(statistic, held, *starts, active, majority, cut, n_swaps, seed)
        cut = float(np.quantile(values, 1 - _KEPT, method="lower"))
        cut += 1e-9 * (1 + abs(cut))
        kept = values > cut
        if share < _SMALLEST_SHARE or kept.sum() < 3 or level == _MOST_LEVELS - 1:
            kept[:] = False
        found.append((held[~kept], np.full((~kept).sum(), share / n_held), values[~kept]))
        if not kept.any():
            break
        held, share = (
            held[np.resize(rng.permutation(np.flatnonzero(kept)), n_held)],
            share * kept.mean(),
        )
    return Shuffles(*map(np.concatenate, zip(*found, strict=True)))


def evaluate(statistic: Statistic, labels: np.ndarray) -> np.ndarray:
    none = np.zeros(0, np.int64)
    return _mix(statistic, labels, none, none, none, 0, -np.inf, 0, 0)


@numba.njit(cache=True)
def _mix(
    statistic: Statistic,
    held: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    active: np.ndarray,
    majority: int,
    cut: float,
    n_swaps: int,
    seed: int,
) -> np.ndarray:
    """Swap labels in place while the statistic stays above the cut, and return its values."""
    group, per_size, scores, own, weights = statistic
    n_classes, values, state = held.max() + 1, np.empty(len(held)), np.uint64(seed)
    counts, sums = np.zeros((len(per_size) + 1, n_classes)), np.zeros((n_classes, scores.shape[1]))
    minority = np.empty(held.shape[1], np.int64)

    def add(i: int, j: int, sign: float) -> float:
        if scores.shape[1] == 0:
            g = group[i]
            counts[g, j] += sign
            beside = counts[g - 1, j] * per_size[g - 1] + counts[g + 1, j] * per_size[g + 1]
            return sign * per_size[g] * (2 * counts[g, j] - sign - 1 + beside)
        gain = -sign * own[i]
        for d in range(scores.shape[1]):
            gain += scores[i, d] * (2 * sign * sums[j, d] + scores[i, d])
            sums[j, d] += sign * scores[i, d]
        return gain * weights[j]

    for row in range(len(held)):
        labels, value, n_minority = held[row], 0.0, 0
        counts[: len(counts) * (scores.shape[1] == 0)] = 0
        sums[:] = 0
        for i in range(len(labels)):
            value += add(i, labels[i], 1.0)
            minority[n_minority], n_minority = i, n_minority + (labels[i] != majority)
        by_label = n_minority < len(active)  # either way, a swap is as likely as its reverse
        for _ in range(n_swaps):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            first, second = (
                np.int64(state >> np.uint64(44)),
                np.int64(state >> np.uint64(24)) & 0xFFFFF,
            )
            place = first * (n_minority if by_label else len(active)) >> 20
            i = minority[place] if by_label else active[place]
            k = low[i] + (second * (high[i] - low[i]) >> 20)
            a, b = labels[i], labels[k]
            if a == b:
                continue
            gain = add(i, a, -1.0) + add(k, b, -1.0) + add(i, b, 1.0) + add(k, a, 1.0)
            if value + gain > cut:
                value, labels[i], labels[k] = value + gain, b, a
                if by_label and b == majority:
                    minority[place] = k
            else:
                gain = add(i, b, -1.0) + add(k, a, -1.0) + add(i, a, 1.0) + add(k, b, 1.0)
        values[row] = value
    return values
