"""M under random shuffles of the labels.

A shuffle costs the samples outside the largest tie group, or those outside the largest class,
whichever are fewer.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, int64, scramble, uniform
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, largest, sample_count

# For each sample. Equal values of M can be summed in different orders.
TOLERANCE = 1e-14


@kernel
def count_exceedances(
    groups: Groups,
    n_strata: int,
    genes: np.ndarray,
    observed: np.ndarray,
    seeds: np.ndarray,
    most_draws: int,
    enough: int,
    out_reached: np.ndarray,
    out_draws: np.ndarray,
) -> None:
    """Shuffle the labels of each of `genes` within strata, until M has reached `observed[i]`
    `enough` times or `most_draws` are made. The outputs get those times and the draws."""
    n_classes = groups.class_sizes.shape[1]
    for i in range(len(genes)):
        first = genes[i] * n_strata
        # For each stratum: where its pool starts, and its largest group and class.
        plan = np.empty((n_strata + 1, 3), np.int64)
        plan[0, 0], width = 0, n_classes
        for stratum in range(n_strata):
            plan[stratum + 1, 0] = plan[stratum, 0] + sample_count(groups, first + stratum)
            width = max(width, len(group_sizes(groups, first + stratum)) + 2)
        pool, tallies = np.empty(plan[n_strata, 0], np.uint32), np.empty((3, width), np.int64)
        tallies[:] = 0
        for stratum in range(n_strata):
            sizes = group_sizes(groups, first + stratum)
            class_sizes = groups.class_sizes[first + stratum]
            plan[stratum, 1], plan[stratum, 2] = largest(sizes), largest(class_sizes)
            if len(sizes) and sizes[plan[stratum, 1]] >= class_sizes[plan[stratum, 2]]:
                plan[stratum, 2] = -1
                list_members(class_sizes, pool[plan[stratum, 0] :])
            else:
                list_members(sizes, pool[plan[stratum, 0] :])

        state, reached, draws = scramble(seeds[i]), 0, 0
        while draws < most_draws and reached < enough:
            matches = 0.0
            for stratum in range(n_strata):
                members = pool[plan[stratum, 0] : plan[stratum + 1, 0]]
                sizes = group_sizes(groups, first + stratum)
                class_sizes = groups.class_sizes[first + stratum]
                bulk, majority = plan[stratum, 1], plan[stratum, 2]
                n_drawn = len(members) - (sizes[bulk] if majority < 0 else class_sizes[majority])
                state = _shuffle_front(members, n_drawn, state)
                if majority < 0:
                    matches += matches_of_labels(
                        members[:n_drawn], sizes, bulk, class_sizes, tallies
                    )
                elif len(members):
                    matches += _matches_of_places(members, sizes, majority, class_sizes, tallies)
            reached += matches >= observed[i] - TOLERANCE * len(pool)
            draws += 1
        out_reached[i], out_draws[i] = reached, draws


@helper
def list_members(sizes: np.ndarray, out: np.ndarray) -> None:
    """Write each index as many times as its size."""
    position = 0
    for index in range(len(sizes)):
        for _ in range(sizes[index]):
            out[position] = index
            position += 1


@helper
def _shuffle_front(members: np.ndarray, n_drawn: int, state: np.uint64) -> np.uint64:
    for i in range(n_drawn):
        state += GOLDEN_STEP
        other = np.uint64(i + int(uniform(state) * (len(members) - i)))
        members[i], members[other] = members[other], members[i]
    return state


@helper
def matches_of_labels(
    labels: np.ndarray, sizes: np.ndarray, bulk: int, class_sizes: np.ndarray, tallies: np.ndarray
) -> float:
    """M when the other groups take the labels in turn, and the group `bulk` gets what is left.

    `tallies` has three rows of zeros, and is left that way.
    """
    counts, previous, left = tallies[0], tallies[1], tallies[2]
    for j in range(len(class_sizes)):
        left[j] = class_sizes[j]
    for i in range(len(labels)):
        left[labels[i]] -= 1
    matches, start, last_start = 0.0, 0, 0
    for g in range(len(sizes) + 1):
        size = 0 if g == bulk or g == len(sizes) else int64(sizes[g])
        within = with_previous = with_bulk = 0
        for i in range(start, start + size):
            j = labels[np.uint64(i)]
            within += counts[j]
            with_previous += previous[j]
            with_bulk += left[j]
            counts[j] += 1
        if size:
            across = with_previous / max(start - last_start, 1)
            across += with_bulk / sizes[bulk] if abs(g - bulk) == 1 else 0.0
            matches += (2 * within + across) / size
        for i in range(last_start, start):
            previous[labels[np.uint64(i)]] = 0
        counts, previous, last_start, start = previous, counts, start, start + size
    pairs = 0
    for j in range(len(class_sizes)):
        pairs += left[j] * (left[j] - 1)
        left[j] = 0
    return matches + pairs / sizes[bulk]


@helper
def _matches_of_places(
    places: np.ndarray,
    sizes: np.ndarray,
    majority: int,
    class_sizes: np.ndarray,
    tallies: np.ndarray,
) -> float:
    """M when all samples are of the class `majority`, but for the other classes, which take the
    groups in `places` in turn. Each such sample loses its matches with the rest."""
    moved, own = tallies[0], tallies[1]  # by group + 1, so that the ends have neighbours
    last, start, change = len(sizes) - 1, 0, 0.0
    for j in range(len(class_sizes)):
        stop = start + (0 if j == majority else class_sizes[j])
        for i in range(start, stop):
            g = places[np.uint64(i)]
            gain = 2.0 * (moved[g + 1] + own[g + 1] + 1 - sizes[g])
            if g > 0:
                gain += (moved[g] + own[g]) / sizes[g - 1] - 1
            if g < last:
                gain += (moved[g + 2] + own[g + 2]) / sizes[g + 1] - 1
            change += gain / sizes[g]
            moved[g + 1] += 1
            own[g + 1] += 1
        for i in range(start, stop):
            own[places[np.uint64(i)] + 1] = 0
        start = stop
    for i in range(start):
        moved[places[i] + 1] = 0
    return len(places) - 1 + change
