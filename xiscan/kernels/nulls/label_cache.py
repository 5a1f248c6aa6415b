"""What a null distribution needs to know of the class sizes, kept from one gene to the next.

Genes without missing values all have the same. There is a slot for each stratum of each contrast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.nulls.mantel import Multipliers, Side, multipliers, pair_step

_LABEL = np.dtype(
    [
        *((name, np.float64) for name in Multipliers._fields),
        ("n_present", np.float64),  # classes
        ("pair_total", np.float64),  # of the matrix's Side
        ("pair_step", np.float64),
        ("eigenvalue", np.float64),  # `mantel.class_eigenvalue`
        # For M alone: the cumulants of one link between untied neighbours.
        ("link_fourth", np.float64),
        ("link_clustering", np.float64),  # what the fourth gains from neighbouring links
        ("link_poisson", np.float64),  # the fourth of a Poisson with the same second and third
    ]
)


class LabelCache(NamedTuple):
    sizes: np.ndarray  # slots × classes
    labels: np.ndarray  # a _LABEL for each slot


@array_helper
def new_label_cache(n_slots: int, n_classes: int) -> LabelCache:
    sizes = np.empty((n_slots, n_classes), np.int64)
    for slot in range(n_slots):
        sizes[slot, 0] = -1
    return LabelCache(sizes, np.empty(n_slots, _LABEL))


@helper
def is_new(cache: LabelCache, slot: int, class_sizes: np.ndarray, never_change: bool) -> bool:
    """Whether the slot is for other sizes. It is then taken for these, and must be filled."""
    if never_change and cache.sizes[slot, 0] >= 0:
        return False
    differences = 0
    for j in range(len(class_sizes)):
        differences |= cache.sizes[slot, j] ^ class_sizes[j]
        cache.sizes[slot, j] = class_sizes[j]
    return differences != 0


@helper
def store_side(side: Side, n: float, label: np.void) -> None:
    found = multipliers(side, n)
    label["total"], label["row_squares"], label["row_cubes"], label["squares"] = found[:4]
    label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"] = found[4:8]
    label["limit_squares"], label["limit_triangles"] = found[8:]
    label["pair_total"], label["pair_step"] = side.total, pair_step(side)


@helper
def stored_multipliers(label: np.void) -> Multipliers:
    return Multipliers(
        label["total"], label["row_squares"], label["row_cubes"], label["squares"],
        label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"],
        label["limit_squares"], label["limit_triangles"],
    )  # fmt: skip
