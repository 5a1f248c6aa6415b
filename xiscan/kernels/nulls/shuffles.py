"""M under random shuffles of the labels.

A shuffle costs the samples outside the largest tie group, or those outside the largest class,
whichever are fewer.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, int64, scramble, uniform
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import largest
from xiscan.kernels.nulls.margins import Margins, groups_of, row_of, samples_in, split_by_gene

# For each sample. Equal values of M can be summed in different orders.
TOLERANCE = 1e-14
_PLAN = np.dtype(  # one record for each stratum
    [
        ("start", np.int64),  # of its members in the pool
        ("bulk", np.int64),  # its largest group
        ("majority", np.int64),  # its largest class; or −1 if labels, not places, are drawn
    ]
)


@kernel
def count_exceedances(
    margins: Margins,
    cases: np.ndarray,
    observed: np.ndarray,
    seeds: np.ndarray,
    n_draws: int,
    reached: np.ndarray,
) -> None:
    """Set `reached[case]` to how many of `n_draws` shuffles give an M of `observed[case]` or more,
    for each of `cases`. `seeds[case]` starts its random numbers."""
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    plans = np.empty(n_strata + 1, _PLAN)
    for case in cases:
        gene, contrast = split_by_gene(case, n_contrasts)
        first = gene * n_strata
        plans[0]["start"], width = 0, n_classes
        for stratum in range(n_strata):
            size = samples_in(margins, gene, stratum)
            plans[stratum + 1]["start"] = plans[stratum]["start"] + size
            width = max(width, len(margins.group_size[groups_of(margins, first + stratum)]) + 2)
        pool, tallies = (
            np.empty(plans[n_strata]["start"], np.uint32),
            np.zeros((3, width), np.int64),
        )
        for stratum in range(n_strata):
            sizes = margins.group_size[groups_of(margins, first + stratum)]
            own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
            plan = plans[stratum]
            plan["bulk"], plan["majority"] = largest(sizes), largest(own)
            if len(sizes) and sizes[plan["bulk"]] >= own[plan["majority"]]:
                plan["majority"] = -1
                list_members(own, pool[plan["start"] :])
            else:
                list_members(sizes, pool[plan["start"] :])

        state, reached[case] = scramble(seeds[case]), 0
        for _ in range(n_draws):
            matches = 0.0
            for stratum in range(n_strata):
                members = pool[plans[stratum]["start"] : plans[stratum + 1]["start"]]
                sizes = margins.group_size[groups_of(margins, first + stratum)]
                own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
                bulk, majority = plans[stratum]["bulk"], plans[stratum]["majority"]
                n_drawn = len(members) - (sizes[bulk] if majority < 0 else own[majority])
                state = _shuffle_front(members, n_drawn, state)
                if majority < 0:
                    matches += _matches_of_labels(members[:n_drawn], sizes, bulk, own, tallies)
                elif len(members):
                    matches += _matches_of_places(members, sizes, majority, own, tallies)
            reached[case] += matches >= observed[case] - TOLERANCE * len(pool)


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
def _matches_of_labels(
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
