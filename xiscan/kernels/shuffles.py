"""M under shuffled labels: at random, or in every way there is."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.bits import GOLDEN_STEP, scramble, uniform
from xiscan.kernels.groups import Groups, group_sizes, sample_count
from xiscan.kernels.jit import helper, kernel

# Equal values of M can be summed in different orders; distinct ones are rarely this close.
_TOLERANCE = 1e-14
_MOST_DRAWN = 48  # so that no probability underflows


@kernel
def count_exceedances(
    groups: Groups,
    genes: np.ndarray,
    observed: np.ndarray,
    seeds: np.ndarray,
    most_draws: int,
    enough: int,
    out: np.ndarray,
) -> None:
    """Shuffle the labels of each of `genes` within strata, until M has reached `observed[gene]`
    `enough` times or `most_draws` are made. `out[i]` gets those times and the draws."""
    n_segments, n_classes = groups.class_sizes.shape
    n_strata = n_segments // len(observed)
    pool_start = np.zeros(n_strata + 1, np.int64)
    counts, previous = np.zeros(n_classes, np.int64), np.zeros(n_classes, np.int64)
    left, largest = np.empty(n_classes, np.int64), np.empty(n_strata, np.int64)

    for i in range(len(genes)):
        first = genes[i] * n_strata
        for stratum in range(n_strata):
            pool_start[stratum + 1] = pool_start[stratum] + sample_count(groups, first + stratum)
        pool = np.empty(pool_start[n_strata], np.uint32)
        for stratum in range(n_strata):
            list_classes(groups.class_sizes[first + stratum], pool[pool_start[stratum] :])
            largest[stratum] = _largest_group(group_sizes(groups, first + stratum))

        state, reached, draws = scramble(seeds[i]), 0, 0
        threshold = observed[genes[i]] - _TOLERANCE * len(pool)
        while draws < most_draws and reached < enough:
            matches = 0.0
            for stratum in range(n_strata):
                labels = pool[pool_start[stratum] : pool_start[stratum + 1]]
                sizes = group_sizes(groups, first + stratum)
                if len(sizes):
                    n_drawn = len(labels) - sizes[largest[stratum]]
                    state = _shuffle_front(labels, n_drawn, state)
                    matches += _matches(
                        labels[:n_drawn], sizes, largest[stratum], groups.class_sizes[first + stratum],
                        counts, previous, left,
                    )  # fmt: skip
            reached += matches >= threshold
            draws += 1
        out[i, 0], out[i, 1] = reached, draws


@kernel
def enumerate_tail(groups: Groups, totals: np.ndarray, most_tables: int, out: np.ndarray) -> None:
    """Set `out[gene]` to the exact P(M ≥ observed), for each tied gene whose samples outside the
    largest group can be labelled in at most `most_tables` ways. Not for strata."""
    n_classes = groups.class_sizes.shape[1]
    counts, previous = np.zeros(n_classes, np.int64), np.zeros(n_classes, np.int64)
    left, present = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)
    labels, rank = np.empty(_MOST_DRAWN, np.uint32), np.empty(_MOST_DRAWN, np.int64)
    for gene in range(len(out)):
        sizes = group_sizes(groups, gene)
        if groups.n_tied[gene] == 0 or not 1 < len(sizes) <= _MOST_DRAWN:
            continue
        n_present = 0
        for j in range(n_classes):
            present[n_present] = groups.class_sizes[gene, j]
            n_present += groups.class_sizes[gene, j] > 0
        n, largest = sample_count(groups, gene), _largest_group(sizes)
        n_drawn = n - sizes[largest]
        if n_drawn > _MOST_DRAWN:
            continue
        tables, position = 1.0, 0
        for g in range(len(sizes)):
            for i in range(0 if g == largest else sizes[g]):
                labels[position], rank[position] = 0, i
                tables *= (n_present + i) / (i + 1)
                position += 1
        if tables > most_tables + 0.5:
            continue

        threshold, tail = totals[gene]["matches"] - _TOLERANCE * n, 0.0
        drawn, class_sizes, rest = labels[:n_drawn], present[:n_present], left[:n_present]
        while True:
            if _matches(drawn, sizes, largest, class_sizes, counts, previous, rest) >= threshold:
                tail += _chance(drawn, rank, class_sizes, n, rest)
            if not _next_labelling(drawn, rank, n_present):
                break
        out[gene] = min(tail, 1.0)


@helper
def _next_labelling(labels: np.ndarray, rank: np.ndarray, n_classes: int) -> bool:
    """An odometer whose digits never fall within a group; `rank` is the place in the group."""
    turning = len(labels) - 1
    while turning >= 0 and labels[turning] == n_classes - 1:
        turning -= 1
    if turning < 0:
        return False
    labels[turning] += 1
    for i in range(turning + 1, len(labels)):
        labels[i] = labels[i - 1] if rank[i] else 0
    return True


@helper
def _chance(
    labels: np.ndarray, rank: np.ndarray, class_sizes: np.ndarray, n: int, left: np.ndarray
) -> float:
    """The probability of drawing these labels, in any order within each group."""
    for j in range(len(left)):
        left[j] = class_sizes[j]
    chance, repeats = 1.0, 0
    for i in range(len(labels)):
        repeats = repeats + 1 if rank[i] and labels[i] == labels[i - 1] else 1
        chance *= max(left[labels[i]], 0) * (rank[i] + 1) / ((n - i) * repeats)
        left[labels[i]] -= 1
    return chance


@helper
def _largest_group(sizes: np.ndarray) -> int:
    largest = 0
    for g in range(len(sizes)):
        largest = g if sizes[g] > sizes[largest] else largest
    return largest


@helper
def list_classes(sizes: np.ndarray, out: np.ndarray) -> None:
    position = 0
    for j in range(len(sizes)):
        for _ in range(sizes[j]):
            out[position] = j
            position += 1


@helper
def _shuffle_front(labels: np.ndarray, n_drawn: int, state: np.uint64) -> np.uint64:
    for i in range(n_drawn):
        state += GOLDEN_STEP
        other = np.uint64(i + int(uniform(state) * (len(labels) - i)))
        labels[i], labels[other] = labels[other], labels[i]
    return state


@helper
def _matches(
    labels: np.ndarray,
    sizes: np.ndarray,
    largest: int,
    class_sizes: np.ndarray,
    counts: np.ndarray,
    previous: np.ndarray,
    left: np.ndarray,
) -> float:
    """M when the other groups take the labels in turn and the largest gets what is left."""
    for j in range(len(left)):
        left[j] = class_sizes[j]
    for i in range(len(labels)):
        left[labels[i]] -= 1
    if sizes[largest] == 1 and len(labels):  # nothing is tied, and the first sample is left
        hits = left[labels[0]]
        for i in range(1, len(labels)):
            hits += labels[i] == labels[i - 1]
        return float(hits)

    pairs = 0
    for j in range(len(left)):
        pairs += left[j] * (left[j] - 1)
    matches, start, last_start = pairs / sizes[largest], 0, 0
    for g in range(len(sizes) + 1):
        size = 0 if g == largest or g == len(sizes) else np.int64(sizes[g])
        within = with_previous = with_largest = 0
        for i in range(np.uint64(start), np.uint64(start + size)):
            j = labels[i]
            within += counts[j]
            with_previous += previous[j]
            with_largest += left[j]
            counts[j] += 1
        if size:
            across = with_previous / max(start - last_start, 1)
            across += with_largest / sizes[largest] if abs(g - largest) == 1 else 0.0
            matches += (2 * within + across) / size
        for i in range(np.uint64(last_start), np.uint64(start)):
            previous[labels[i]] = 0
        counts, previous, last_start, start = previous, counts, start, start + size
    return matches
