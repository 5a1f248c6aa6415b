"""Where the time goes inside one tile."""

from functools import partial

import numpy as np

from bench import speed_inputs as inputs
from bench.speed_timing import medians
from xiscan.design import Design, Label
from xiscan.kernels.measures.matches import TOTALS, count_matches
from xiscan.kernels.measures.variance import KNN_VARIANCE, knn_variance, sliding_counts
from xiscan.kernels.nulls.fitted import SHAPE, matches_shape
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.tiles import NO_CODES, Buffers, Sorter, cut_into_tiles


def _stage_times(matrix, labels, repeats):
    """Nanoseconds a value. The first two read the whole matrix; the others work in the cache."""
    n_classes, buffers = labels.max() + 1, Buffers()
    label = Label("y", tuple(map(str, range(n_classes))), labels.astype(np.int32))
    reading = {
        "one pass over the matrix (`max`)": matrix.max,
        "transpose and widen": lambda: sum(1 for _ in cut_into_tiles(matrix.T, 0, buffers)),
    }
    times = {name: taken / matrix.size for name, taken in medians(reading, repeats).items()}

    genes, tile = next(cut_into_tiles(matrix.T, 0, buffers))
    sort, n = partial(Sorter(Design((label,))).sort, tile, None, buffers), genes.stop
    groups, totals = buffers.groups("groups", n, n_classes, len(tile.values)), np.zeros(n, TOTALS)
    sizes = label.class_sizes[None]
    in_cache = {
        "sort": sort,
        "tabulate ties": partial(tabulate, sort()[0], NO_CODES, sizes, groups),
        "count matches": partial(count_matches, groups, totals, np.zeros((n, n_classes))),
        "null moments": partial(
            matches_shape,
            Margins(groups.first_group, groups.size, sizes[None, None], sizes.sum(keepdims=True)),
            np.ones(n, bool),
            np.zeros(n, SHAPE),
            np.zeros(n),
        ),
        "k-NN interval": partial(
            knn_variance, groups, 0, sliding_counts(n_classes), np.empty(n, KNN_VARIANCE)
        ),
        "NumPy's `argsort`, for scale": partial(np.argsort, np.ascontiguousarray(matrix.T[:n])),
    }
    times |= {name: taken / len(tile.values) for name, taken in medians(in_cache, repeats).items()}
    return {name: taken * 1e9 for name, taken in times.items()}


def stages(repeats):
    """Nanoseconds a value on one thread, by stage."""
    kinds = {"float32": inputs.continuous, "counts": inputs.counts, "n = 11,000": inputs.pan_cancer}
    columns = [_stage_times(*make(), repeats) for make in kinds.values()]
    yield "Stage", *kinds
    for stage in columns[0]:
        yield stage, *(f"{column[stage]:.1f}" for column in columns)


SECTIONS = {"stages": stages}
