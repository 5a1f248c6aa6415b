"""Give a tile to `sort_and_count`, which gets the same numbers as its kernels would, but faster."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.fused import ClassMeasures, Measures, SampleCodes, batch_values, sort_and_count
from xiscan.kernels.groups import Groups
from xiscan.kernels.sorting.sort import Tile
from xiscan.scoring.kernel_calls import fused_steps
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import NO_CODES, Sorter
from xiscan.scoring.tiles import Source

_READERS_OF_VALUES = {"knn_variance", "place_classes"}


class Fusing:
    """For one label, with no strata and with averaged ties."""

    def __init__(
        self,
        context: Context,
        kernels: tuple[str, ...],
        neighbours: tuple[int, np.ndarray | None] = (0, None),
    ) -> None:
        """`kernels` name the steps that are wanted besides sorting and counting matches."""
        self._context, self._kernels, self._neighbours = context, kernels, neighbours
        self._slides = neighbours[1] is not None

    @property
    def suits_design(self) -> bool:
        return self._context.settings.ties == "average" and len(self._context.stratum_sizes) == 1

    @property
    def is_possible(self) -> bool:
        return self.suits_design and fused_steps(self._kernels, self._slides, None) is not None

    def measure(
        self,
        tile: Tile,
        source: Source,
        sorter: Sorter,
        out: Measures,
        of_classes: ClassMeasures | None = None,
    ) -> Groups:
        """Of the table that it returns, only the sizes of classes and groups are whole."""
        buffers, sizes = self._context.buffers, self._context.stratum_sizes
        dtype = source.memory.dtype if len(source.memory) else None
        steps = fused_steps(self._kernels, self._slides, dtype)
        assert steps is not None
        n_genes, n_values = len(out.totals), int(tile.offsets[-1])
        most_values = batch_values(len(sorter.used))
        capacity = min(n_values, max(most_values, len(sorter.used)))
        groups = buffers.groups("groups", n_genes, sizes.shape[1], capacity)
        n_groups = n_values + n_genes + len(groups.size)  # at most, and the spare capacity
        groups = groups._replace(
            size=buffers.array("group sizes", n_groups, np.uint32),
            value=groups.value[: 0 if _READERS_OF_VALUES.isdisjoint(self._kernels) else None],
        )
        sort_and_count(
            steps[0],
            most_values,
            tile,
            *source,
            SampleCodes(sorter.used, sorter.aliases, NO_CODES, sizes),
            self._neighbours,
            buffers.sorted("as given", np.empty_like(tile.offsets), capacity),
            groups,
            out,
            steps[1],
            of_classes,
        )
        return groups
