"""The kernels that choose gene panels: nearest neighbours, centred ranks and sums over them.

A centred rank is the number of samples below a value less the number above it. It is a whole
number also with ties, so that equal distances between samples are exactly equal.

Neighbours are nearest by squared Euclidean distance between ranks, after Azadkia and Chatterjee
(2021). Each of the K neighbours weighs 1/K. Samples tied at the K-th distance share the weight that
the closer ones leave. Samples of one unit (a donor, a pair, or the sample alone) are never
neighbours. Distances are computed a row at a time, so the memory is linear in the samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

_BAND_SHIFT = 21  # leaves a float32's exponent and two more bits: four bands for each doubling
_BANDS = 1 << (31 - _BAND_SHIFT)
_FAR = np.iinfo(np.int64).max
_SCALAR_COST = 8  # one gene on its own takes as long as so many in a vectorised loop

# Two samples: their distance so far, and the ranks of each in the candidate genes.
Pair = tuple[int, np.ndarray, np.ndarray]
# The places by band of distance; the least distance in each one's band; then by place, its
# distance and its first sample.
Around = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# A sample as one number: from the top, its place, its rank in the candidate, its unit, its class.
PLACE_SHIFT, RANK_SHIFT, UNIT_SHIFT = 46, 30, 15
_FIELD, _RANK_FIELD = 2**15 - 1, 2**16 - 1
ALONE = 0  # as the unit of every sample that shares its own with no other


class Points(NamedTuple):
    """Samples, placed by the genes chosen so far."""

    ranks: np.ndarray  # int32, genes × samples
    classes: np.ndarray  # int32
    units: np.ndarray  # int32


class Places(NamedTuple):
    """The distinct places of some Points."""

    points: Points  # one for each place, each in a unit of its own
    starts: np.ndarray  # int64: the number of samples at earlier places; and at last, of all
    unit_sizes: np.ndarray  # int64, by a sample's field for its unit


@kernel
def fill_shares(asking: Points, known: Points, first: int, k: int, shares: np.ndarray) -> None:
    """Each class's share of the `k` nearest `known` samples, for those `asking` from `first` on.

    `shares` is samples × classes, and starts at zero.
    """
    n = len(known.classes)
    distances, nearest = np.empty(n, np.int64), np.empty(k, np.int64)
    for row in range(len(shares)):
        used = min(k, _fill_distances(asking, first + row, known, distances))
        if used == 0:
            continue
        nearest[:] = _FAR
        reach = _FAR
        for other in range(n):
            if distances[other] < reach:
                place = used - 1
                while place > 0 and nearest[place - 1] > distances[other]:
                    nearest[place] = nearest[place - 1]
                    place -= 1
                nearest[place] = distances[other]
                reach = nearest[used - 1]
        closer = level = 0
        for other in range(n):
            closer += distances[other] < reach
            level += distances[other] == reach
        tied_weight = (used - closer) / level
        for other in range(n):
            if distances[other] <= reach:
                weight = 1.0 if distances[other] < reach else tied_weight
                shares[row, known.classes[other]] += weight / used


@kernel
def add_candidate_matches(
    points: Points,
    candidates: np.ndarray,
    weights: np.ndarray,
    first: int,
    stop: int,
    nearest: np.ndarray,
    matches: np.ndarray,
) -> None:
    """For each candidate gene, were it added: Σ weight × share of neighbours of the own class.

    The sum is over the samples from `first` to `stop`, and is added to `matches`. `candidates` is
    samples × genes, so that one vector instruction serves many genes. `nearest` is scratch,
    K × genes, of an integer type that holds any distance.

    A further gene can only lengthen a distance. So the other samples are visited in bands of their
    distance so far, and a candidate is closed once a band begins beyond its K-th neighbour. One
    round finds the distance of that neighbour, and a second counts the classes within it.
    """
    n, width = candidates.shape
    distances, rounded = np.empty(n, np.int64), np.empty(n, np.float32)
    bits, order = rounded.view(np.uint32), np.empty(n, np.uint32)
    ends, least = np.empty(_BANDS, np.int64), np.empty(_BANDS, np.int64)
    lengths, open_genes = np.empty(width, nearest.dtype), np.empty(width, np.uint32)
    closer, level = np.empty((2, width), np.int32), np.empty((2, width), np.int32)
    for sample in range(first, stop):
        n_others = _fill_distances(points, sample, points, distances)
        k = min(len(nearest), n_others)
        if k == 0:
            continue
        for other in range(n):
            rounded[other] = distances[other]
        _order_by_band(distances, bits, order, ends, least)
        own, reach = candidates[sample], nearest[k - 1]

        nearest[:] = np.iinfo(nearest.dtype).max
        visited, n_open = 0, width
        for band in range(_BANDS):
            if ends[band] > visited and n_open > 0:
                n_open = _list_open(reach, least[band], n_open, open_genes)
                for other in order[visited : ends[band] if n_open else visited]:
                    pair = (distances[other], own, candidates[other])
                    if n_open * _SCALAR_COST > width:
                        _keep_nearest(pair, nearest[:k], lengths)
                    else:
                        _keep_nearest_of(open_genes[:n_open], pair, nearest[:k])
                visited = ends[band]

        closer[:], level[:] = 0, 0
        visited, n_open = 0, width
        for band in range(_BANDS):
            if ends[band] > visited and n_open > 0:
                n_open = _list_open(reach, least[band], n_open, open_genes)
                for other in order[visited : ends[band] if n_open else visited]:
                    pair = (distances[other], own, candidates[other])
                    same = np.intp(points.classes[other] == points.classes[sample])
                    if n_open * _SCALAR_COST > width:
                        _count(pair, reach, closer[same], level[same])
                    else:
                        _count_of(open_genes[:n_open], pair, reach, closer[same], level[same])
                visited = ends[band]

        for gene in range(width):
            left = k - closer[0, gene] - closer[1, gene]
            tied = left * level[1, gene] / (level[0, gene] + level[1, gene])
            matches[gene] += weights[sample] * (closer[1, gene] + tied) / k


@kernel
def add_tied_matches(
    places: Places,
    by_unit: np.ndarray,
    by_class: np.ndarray,
    class_weights: np.ndarray,
    k: int,
    matches: np.ndarray,
) -> None:
    """Add what `add_candidate_matches` would, where many samples share their ranks so far.

    Samples that also share the candidate's rank lie at one point. They are counted together as
    neighbours, and those of one class and unit need only one search between them.

    `by_unit` is genes × samples, and holds each sample as one number with the fields place, rank,
    unit and class, in rising order. `by_class` is the same with ALONE for every unit.
    `class_weights` is the weight of one sample of each class. `matches` has a sum for each gene.
    """
    n, n_places = by_unit.shape[1], len(places.points.classes)
    distances, rounded = np.empty(n_places, np.int64), np.empty(n_places, np.float32)
    bits, order = rounded.view(np.uint32), np.empty(n_places, np.uint32)
    ends, least = np.empty(_BANDS, np.int64), np.empty(_BANDS, np.int64)
    bounds = np.empty(n_places, np.int64)
    nearest, seen = np.empty(k, np.int64), np.empty((n, 4), np.int64)
    for place in range(n_places):
        _fill_distances(places.points, place, places.points, distances)
        distances[place] = 0
        for other in range(n_places):
            rounded[other] = distances[other]
        _order_by_band(distances, bits, order, ends, least)
        for at in range(n_places):
            bounds[at] = least[bits[order[at]] >> _BAND_SHIFT]
        around = (order, bounds, distances, places.starts)
        for gene in range(len(by_unit)):
            samples, first, stop = by_unit[gene], places.starts[place], places.starts[place + 1]
            while first < stop:
                own = samples[first]
                n_alike = _first_from(own + 1, samples, first + 1, stop) - first
                wanted = min(k, n - places.unit_sizes[own >> UNIT_SHIFT & _FIELD])
                if wanted:
                    n_seen = _find_points(own, samples, around, nearest[:wanted], seen)
                    reach = nearest[wanted - 1]
                    found = _alike_within(
                        reach, wanted, own, seen[:n_seen], samples, by_class[gene]
                    )
                    matches[gene] += n_alike * class_weights[own & _FIELD] * found / wanted
                first += n_alike


@helper
def _find_points(
    own: int, samples: np.ndarray, around: Around, nearest: np.ndarray, seen: np.ndarray
) -> int:
    """Fill `nearest` with the least distances from the sample `own`, and list the points met.

    A row of `seen` is a point's distance, its start and stop in `samples`, and the number of
    its samples that may be neighbours. Returns the number of rows.
    """
    order, bounds, distances, starts = around
    rank, n_seen, last = own >> RANK_SHIFT & _RANK_FIELD, 0, len(nearest) - 1
    for at in range(len(nearest)):
        nearest[at] = _FAR
    for at in range(len(order)):
        if bounds[at] > nearest[last]:
            break
        place = int(order[at])
        low, high = starts[place], starts[place + 1]
        # The place's points lie on a line: take them outwards from the own rank.
        above = below = _first_from(place << PLACE_SHIFT | rank << RANK_SHIFT, samples, low, high)
        while below > low or above < high:
            down = rank - (samples[below - 1] >> RANK_SHIFT & _RANK_FIELD) if below > low else _FAR
            up = (samples[above] >> RANK_SHIFT & _RANK_FIELD) - rank if above < high else _FAR
            length = distances[place] + min(down, up) ** 2
            if length > nearest[last]:
                break
            if up <= down:
                first, next_point = above, (samples[above] >> RANK_SHIFT) + 1
                above = stop = _first_from(next_point << RANK_SHIFT, samples, above + 1, high)
            else:
                stop, point = below, samples[below - 1] >> RANK_SHIFT
                below = first = _first_from(point << RANK_SHIFT, samples, low, below - 1)
            size = stop - first - _of_own_unit(own, 0, _FIELD, samples, first, stop)
            seen[n_seen, 0], seen[n_seen, 1], seen[n_seen, 2] = length, first, stop
            seen[n_seen, 3] = size
            n_seen += 1
            for _ in range(min(size, len(nearest))):
                carried = length
                for kept in range(len(nearest)):
                    nearest[kept], carried = (
                        min(nearest[kept], carried),
                        max(nearest[kept], carried),
                    )
    return n_seen


@helper
def _alike_within(
    reach: int, wanted: int, own: int, seen: np.ndarray, samples: np.ndarray, by_class: np.ndarray
) -> float:
    """Return how many of the `wanted` neighbours, which end at `reach`, have own's class."""
    own_class, closer, closer_alike, level, level_alike = own & _FIELD, 0, 0, 0, 0
    for row in range(len(seen)):
        length, first, stop, size = seen[row, 0], seen[row, 1], seen[row, 2], seen[row, 3]
        if length <= reach:
            key = samples[first] >> RANK_SHIFT << RANK_SHIFT | own_class
            alike = _count_between(key, key, by_class, first, stop)
            alike -= _of_own_unit(own, own_class, own_class, samples, first, stop)
            if length < reach:
                closer, closer_alike = closer + size, closer_alike + alike
            else:
                level, level_alike = level + size, level_alike + alike
    return closer_alike + (wanted - closer) * level_alike / level


@helper
def _of_own_unit(
    own: int, first_class: int, last_class: int, samples: np.ndarray, first: int, stop: int
) -> int:
    """Count the samples at one point that are of own's unit, and within this range of classes."""
    point, unit = samples[first] >> RANK_SHIFT, own >> UNIT_SHIFT & _FIELD
    if unit == ALONE:
        return 1 if point == own >> RANK_SHIFT else 0
    key = point << RANK_SHIFT | unit << UNIT_SHIFT
    return _count_between(key | first_class, key | last_class, samples, first, stop)


@helper
def _count_between(least: int, most: int, ascending: np.ndarray, low: int, high: int) -> int:
    return _first_from(most + 1, ascending, low, high) - _first_from(least, ascending, low, high)


@helper
def _first_from(key: int, ascending: np.ndarray, low: int, high: int) -> int:
    """Return the first index from `low` to `high` whose number is at least `key`, by bisection."""
    while low < high:
        middle = (low + high) >> 1
        is_less = ascending[middle] < key
        low, high = (middle + 1 if is_less else low), (high if is_less else middle)
    return low


@helper
def _fill_distances(asking: Points, sample: int, known: Points, distances: np.ndarray) -> int:
    """Those of the sample's own unit are _FAR. Returns the number of the others."""
    for other in range(len(distances)):
        distances[other] = 0
    for gene in range(len(known.ranks)):
        own, ranks = asking.ranks[gene, sample], known.ranks[gene]
        for other in range(len(distances)):
            step = np.int32(ranks[other] - own)
            distances[other] += step * step
    unit, units, n_others = asking.units[sample], known.units, 0
    for other in range(len(distances)):
        distances[other] = _FAR if units[other] == unit else distances[other]
        n_others += units[other] != unit
    return n_others


@helper
def _order_by_band(
    distances: np.ndarray, bits: np.ndarray, order: np.ndarray, ends: np.ndarray, least: np.ndarray
) -> None:
    """A counting sort. Each band gets its end in `order`, and its `least` distance."""
    for band in range(_BANDS):
        ends[band], least[band] = 0, _FAR
    for other in range(len(distances)):
        band = bits[other] >> _BAND_SHIFT
        ends[band] += 1
        least[band] = min(least[band], distances[other])
    start = 0
    for band in range(_BANDS):
        ends[band], start = start, start + ends[band]
    for other in range(len(distances)):
        band = bits[other] >> _BAND_SHIFT
        order[ends[band]] = other
        ends[band] += 1


@helper
def _list_open(reach: np.ndarray, distance: int, n_open: int, open_genes: np.ndarray) -> int:
    """Keep, of the first `n_open` of `open_genes`, those that reach so far. Returns how many."""
    everything, kept = n_open == len(reach), 0
    for place in range(n_open):
        gene = np.uint32(place) if everything else open_genes[place]
        open_genes[kept] = gene
        kept += reach[gene] >= distance
    return kept


@helper
def _keep_nearest(pair: Pair, nearest: np.ndarray, lengths: np.ndarray) -> None:
    """Insert the pair's distances into each gene's ascending column of `nearest`."""
    so_far, own, other = pair
    narrow = lengths.dtype.type  # Numba would widen to 64 bits, which halves a vector's lanes
    kept = nearest[0]
    for gene in range(len(own)):
        step = other[gene] - own[gene]
        length = narrow(so_far + step * step)
        kept[gene], lengths[gene] = min(kept[gene], length), max(kept[gene], length)
    for place in range(1, len(nearest)):
        kept = nearest[place]
        for gene in range(len(own)):
            length = lengths[gene]
            kept[gene], lengths[gene] = min(kept[gene], length), max(kept[gene], length)


@helper
def _keep_nearest_of(genes: np.ndarray, pair: Pair, nearest: np.ndarray) -> None:
    so_far, own, other = pair
    reach = nearest[len(nearest) - 1]
    for gene in genes:
        step = other[gene] - own[gene]
        length = so_far + step * step
        if length < reach[gene]:
            for place in range(len(nearest)):
                kept = nearest[place, gene]
                nearest[place, gene], length = min(kept, length), max(kept, length)


@helper
def _count(pair: Pair, reach: np.ndarray, closer: np.ndarray, level: np.ndarray) -> None:
    """Count the pair for each gene by which it is within `reach`, or exactly at it."""
    so_far, own, other = pair
    narrow = reach.dtype.type
    for gene in range(len(own)):
        step = other[gene] - own[gene]
        length, limit = narrow(so_far + step * step), reach[gene]
        closer[gene] += length < limit
        level[gene] += length == limit


@helper
def _count_of(
    genes: np.ndarray, pair: Pair, reach: np.ndarray, closer: np.ndarray, level: np.ndarray
) -> None:
    so_far, own, other = pair
    for gene in genes:
        step = other[gene] - own[gene]
        length = so_far + step * step
        if length <= reach[gene]:
            closer[gene] += length < reach[gene]
            level[gene] += length == reach[gene]


@kernel
def add_single_matches(
    ranks: np.ndarray,
    classes: np.ndarray,
    unit_ends: np.ndarray,
    weights: np.ndarray,
    k: int,
    matches: np.ndarray,
) -> None:
    """Add each gene's Σ weight × share of the `k` nearest neighbours that have the own class.

    `ranks` is genes × samples. The samples are in the order of their units, which end at
    `unit_ends`. A unit is taken out of the counts while its own samples look for neighbours.
    """
    n = len(classes)
    group_at = np.empty(2**16, np.int32)  # by rank, from the gene's lowest
    group_of, places = np.empty(n, np.int32), np.empty(n, np.int64)
    sizes, counts = np.empty(n, np.int32), np.empty((classes.max() + 1, n), np.int32)
    for gene in range(len(ranks)):
        n_groups = _group_ties(ranks[gene], group_at, group_of, places)
        sizes[:n_groups], counts[:, :n_groups] = 0, 0
        _add_samples(0, n, 1, group_of, classes, sizes, counts)
        first = 0
        for stop in unit_ends:
            wanted = min(k, n - (stop - first))
            _add_samples(first, stop, -1, group_of, classes, sizes, counts)
            for sample in range(first, stop if wanted else first):
                alike = counts[classes[sample]]
                found = _alike_among(wanted, group_of[sample], places[:n_groups], sizes, alike)
                matches[gene] += weights[sample] * found / wanted
            _add_samples(first, stop, 1, group_of, classes, sizes, counts)
            first = stop


@helper
def _group_ties(
    ranks: np.ndarray, group_at: np.ndarray, group_of: np.ndarray, places: np.ndarray
) -> int:
    """Number the distinct ranks upwards, and note their `places`. Returns how many there are."""
    lowest = highest = ranks[0]
    for rank in ranks:
        lowest, highest = min(lowest, rank), max(highest, rank)
    for place in range(highest - lowest + 1):
        group_at[place] = 0
    for rank in ranks:
        group_at[rank - lowest] = 1
    n_groups = 0
    for place in range(highest - lowest + 1):
        group_at[place], n_groups = n_groups, n_groups + group_at[place]
    for sample in range(len(ranks)):
        group_of[sample] = group = group_at[ranks[sample] - lowest]
        places[group] = ranks[sample]
    return n_groups


@helper
def _add_samples(
    first: int,
    stop: int,
    sign: int,
    group_of: np.ndarray,
    classes: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
) -> None:
    for sample in range(first, stop):
        sizes[group_of[sample]] += sign
        counts[classes[sample], group_of[sample]] += sign


@helper
def _alike_among(
    wanted: int, own: int, places: np.ndarray, sizes: np.ndarray, alike: np.ndarray
) -> float:
    """Of the `wanted` samples nearest to the group `own`, how many `alike` counts."""
    below, above, found = own - 1, own + 1, 0
    size, matching = int(sizes[own]), int(alike[own])
    while size < wanted:
        found, wanted = found + matching, wanted - size
        down = places[own] - places[below] if below >= 0 else _FAR
        up = places[above] - places[own] if above < len(places) else _FAR
        size = matching = 0
        if down <= up:
            size, matching, below = size + sizes[below], matching + alike[below], below - 1
        if up <= down:
            size, matching, above = size + sizes[above], matching + alike[above], above + 1
    return found + wanted * matching / size


@kernel
def fill_ranks(
    order: np.ndarray, rises: np.ndarray, n_present: np.ndarray, ranks: np.ndarray
) -> None:
    """Fill `ranks`, genes × samples. It keeps what it holds where a value is missing.

    `order` lists each gene's samples by value, with the `n_present` that have one first.
    `rises[g, i]` says whether the value at place i + 1 of that order is above the one at place i.
    """
    for gene in range(len(order)):
        n, first = n_present[gene], 0
        for place in range(n):
            if place == n - 1 or rises[gene, place]:
                for tied in range(first, place + 1):
                    ranks[gene, order[gene, tied]] = first - (n - 1 - place)
                first = place + 1


@kernel
def add_sample_keys(ranks: np.ndarray, scrambled: np.ndarray, keys: np.ndarray) -> None:
    """Add to each sample's key the `scrambled` form of the size of each of its `ranks`."""
    for sample in range(len(ranks)):
        key = keys[sample]
        for gene in range(ranks.shape[1]):
            key += scrambled[np.uint64(abs(ranks[sample, gene]))]
        keys[sample] = key


@kernel
def add_squares(ranks: np.ndarray, rows: np.ndarray, squares: np.ndarray) -> None:
    """Add each gene's Σ rank² over these `rows` of `ranks`, samples × genes."""
    for row in rows:
        for gene in range(len(squares)):
            squares[gene] += np.float64(ranks[row, gene]) ** 2


@kernel
def add_weighted_sums(
    ranks: np.ndarray, rows: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ weight × rank to `sums[0]` and Σ weight × |rank| to `sums[1]`, each classes × genes.

    `ranks` is samples × genes, and `weights` is `rows` × classes. A zero weight costs nothing.
    """
    for place in range(len(rows)):
        for j in range(weights.shape[1]):
            if weights[place, j] != 0:
                _add_sample(ranks[rows[place]], weights[place, j], sums[0, j], sums[1, j])


@helper
def _add_sample(ranks: np.ndarray, weight: float, level: np.ndarray, spread: np.ndarray) -> None:
    for gene in range(len(ranks)):
        rank = np.float64(ranks[gene])
        level[gene] += weight * rank
        spread[gene] += weight * abs(rank)
