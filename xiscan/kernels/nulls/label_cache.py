"""What a null distribution needs to know of the class sizes, kept from one gene to the next.

Genes without missing values all have the same. There is a slot for each stratum of each contrast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.nulls.mantel import Side

_LABEL = np.dtype(
    [
        *((name, np.float64) for name in Side._fields),
        ("n_present", np.float64),  # classes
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
def is_new(cache: LabelCache, slot: int, class_sizes: np.ndarray) -> bool:
    """Whether the slot is for other sizes. It is then taken for these, and must be filled."""
    differences = 0
    for j in range(len(class_sizes)):
        differences |= cache.sizes[slot, j] ^ class_sizes[j]
        cache.sizes[slot, j] = class_sizes[j]
    return differences != 0


@helper
def store_side(side: Side, label: np.void) -> None:
    label["total"], label["row_squares"], label["row_cubes"], label["squares"] = side[:4]
    label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"] = side[4:]


@helper
def stored_side(label: np.void) -> Side:
    return Side(
        label["total"], label["row_squares"], label["row_cubes"], label["squares"],
        label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"],
    )  # fmt: skip
