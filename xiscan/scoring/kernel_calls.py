"""A scan's main kernels, each with empty arguments of the types that it is always given."""

from __future__ import annotations

from functools import cache

import numpy as np

from xiscan.kernels.compiler.calls import Call
from xiscan.kernels.fused import Measures, SampleCodes, Steps, sort_and_count
from xiscan.kernels.measures.matches import TOTALS, count_matches
from xiscan.kernels.measures.neighbours import KNN_VARIANCE, knn_variance
from xiscan.kernels.measures.rank_sums import add_rank_sums
from xiscan.kernels.sorting.sort import Tile, sort_genes
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.kernels.sorting.transpose import transpose
from xiscan.scoring.buffers import Buffers

NO_CODES = np.empty(0, np.int32)


def example_calls(slides: bool, dtype: np.dtype | type = np.float64) -> dict[str, Call]:
    """By the kernel's name. `slides` is for many classes, and `dtype` is that of the matrix."""
    offsets, indices = np.zeros(1, np.int64), np.empty(0, np.uint32)
    tile, table = Tile(offsets, np.empty(0), indices), np.empty((0, 0))
    genes, groups = Buffers().sorted("", offsets, 0), Buffers().groups("", 0, 0, 0)
    samples = SampleCodes(np.empty(0, np.uint8), indices, NO_CODES, groups.class_sizes)
    out = Measures(np.empty(0, TOTALS), table, np.empty(0, KNN_VARIANCE), table)
    neighbours = (0, offsets if slides else None)
    matrix = np.empty(0, dtype)
    matrix.flags.writeable = False
    calls = [
        Call(transpose, (matrix, 0, table)),
        Call(sort_genes, (tile, samples.used, samples.classes, genes)),
        Call(tabulate, (genes, NO_CODES, samples.class_sizes, groups)),
        Call(count_matches, (groups, out.totals, out.excess)),
        Call(knn_variance, (groups, *neighbours, out.knn_variance)),
        Call(add_rank_sums, (groups, out.rank_sums)),
        Call(
            sort_and_count, (Steps(0, 0, 0, 0, 0), 0, tile, samples, neighbours, genes, groups, out)
        ),
    ]
    return {call.kernel.__name__: call for call in calls}


@cache
def fused_steps(with_knn: bool, slides: bool, with_rank_sums: bool) -> Steps | None:
    """None if this Numba does not tell where its code is. The kernels are then called in turn."""
    calls, wanted = (
        example_calls(slides),
        {"knn_variance": with_knn, "add_rank_sums": with_rank_sums},
    )
    try:
        return Steps(
            *(calls[name].address() if wanted.get(name, True) else 0 for name in Steps._fields)
        )
    except Exception:
        return None
