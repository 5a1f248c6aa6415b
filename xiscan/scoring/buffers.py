"""Working arrays that are reused from tile to tile; fresh ones cost a page fault every 4 KB."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.groups import Groups
from xiscan.kernels.sorting.sort import Sorted


class Buffers:
    """Named arrays for one thread. Asking for a name again invalidates what it held."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, length: int, dtype: DTypeLike) -> np.ndarray:
        held = self._arrays.get(name)
        if held is None or len(held) < length:
            held = self._arrays[name] = np.empty(length + length // 8, dtype)
        return held[:length]

    def sorted(self, name: str, offsets: np.ndarray, n_values: int) -> Sorted:
        counts = np.empty((2, len(offsets) - 1), np.int64)
        values = self.array(f"{name} values", n_values, np.float64)
        samples = self.array(f"{name} samples", n_values, np.uint32)
        return Sorted(offsets, counts[0], counts[1], values, samples)

    def groups(self, name: str, n_segments: int, n_classes: int, n_values: int) -> Groups:
        # The zeros take an entry for each class, and kernels write whole vectors.
        n_cells = n_segments * n_classes
        capacity = n_values + n_cells + 2 * LANES
        return Groups(
            self.array(f"{name} class sizes", n_cells, np.int64).reshape(n_segments, n_classes),
            np.empty(n_segments, np.int64),
            np.empty(n_segments + 1, np.int64),
            self.array(f"{name} value", capacity, np.float64),
            *self.array(f"{name} indices", 5 * capacity, np.uint32).reshape(5, capacity),
        )
