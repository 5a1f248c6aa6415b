"""Share a memory budget between the program, the reader, the results and the blocks in hand."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xiscan.engine.resources import (
    GIB,
    MIB,
    format_size,
    memory_limit,
    parse_size,
    peak_resident_bytes,
    private_bytes,
)
from xiscan.errors import XiscanError
from xiscan.results.kind import table_named
from xiscan.study.prepared import CHANGE_BYTES

if TYPE_CHECKING:
    from xiscan.io.matrices.base import Matrix
    from xiscan.scoring.scorer import Scorer

DEFAULT_BUDGET = 2 * GIB
# The rest is for the page cache, and for whatever else runs in the job.
SHARE_OF_LIMIT = 0.85
# Python, NumPy, Arrow and Numba, and the compiler at work on an empty cache.
PROGRAM_BYTES = 340 * MIB
# Allocators keep freed blocks for a while, so a block counts for more than its size.
ALLOCATOR_SLACK = 1.5
ID_BYTES = 100  # a Python string, and the references to it
_DEFAULT_RESULT_BYTES = 128 * MIB  # a longer table is as quick to write piece by piece
_LEAST_BLOCK_BYTES = 8 * MIB  # smaller blocks would save little, and be far slower


@dataclass(frozen=True)
class Demand:
    """What a scan holds besides the program and what its reader has staged."""

    fixed: int  # ids, labels, and a table that is returned as a DataFrame
    per_thread: Callable[[int], int]  # while reading and scoring a block of so many genes
    of_table: int = 0  # the part of `fixed` that a cut would save


def demand_of(matrix: Matrix, scorer: Scorer, result_bytes: int, gives_frame: bool) -> Demand:
    """`result_bytes` are those of one gene. Results that do not fit go to disk until the end."""
    comparisons, n_genes = scorer.comparisons, len(matrix.gene_ids)
    table = table_named(scorer.settings.table)
    of_table = table.bytes_of_rows(comparisons, scorer.settings, n_genes) if gives_frame else 0
    ids = ID_BYTES * (n_genes + (0 if matrix.sample_ids is None else matrix.n_samples))
    working = scorer.working_bytes()
    per_value = CHANGE_BYTES if any(comparison.changes for comparison in comparisons) else 0
    # One gene of a sparse matrix may be stored for every sample.
    fullest = math.ceil(matrix.n_samples / max(matrix.stored_per_gene, 1))

    def per_thread(genes: int) -> int:
        held = max(genes, fullest)
        values = matrix.read_bytes(held) + per_value * held * matrix.stored_per_gene
        return working + int(ALLOCATOR_SLACK * values) + 2 * genes * result_bytes

    return Demand(ids + scorer.label_bytes() + of_table, per_thread, of_table)


class Budget:
    """At the command line it covers the whole process; in a library call, what the call adds."""

    def __init__(self, requested: int | float | str | None, whole_process: bool) -> None:
        self.whole_process = whole_process
        self._callers = 0 if whole_process else private_bytes()
        self._available = max(int((memory_limit() - self._callers) * SHARE_OF_LIMIT), 0)
        self._ceiling = self._available
        self._requested = requested is not None
        self._earlier_peak = peak_resident_bytes() if whole_process else 0
        self._program = PROGRAM_BYTES if whole_process else 0
        if requested is None:
            self.total = min(DEFAULT_BUDGET, self._ceiling)
        else:
            self.total = self._ceiling = parse_size(requested)

    @property
    def for_reader(self) -> int:
        """Half of what the program leaves. The other half is `fit`'s to share."""
        return max((min(self.total, self._available) - self._program) // 2, 16 * MIB)

    @property
    def for_merging(self) -> int:
        """What the results may take where nothing is read or scored."""
        return max((self._ceiling - PROGRAM_BYTES) // 2, 0)

    def for_results(self, demand: Demand, threads: int, block_genes: int) -> int:
        """Return what `fit`, which gave these threads and genes, leaves for the results."""
        ours = (min(self._ceiling, self._available) - self._program) // 2
        in_use = demand.fixed - demand.of_table + threads * demand.per_thread(block_genes)
        left = max(ours - in_use, 16 * MIB)
        is_streamed = self.whole_process and not self._requested
        return min(left, _DEFAULT_RESULT_BYTES) if is_streamed else left

    def fit(self, demand: Demand, threads: int, block_genes: int) -> tuple[int, int]:
        """The threads and the genes in a block, both at most as given, that the budget allows."""

        def needed(threads: int, genes: int) -> int:
            return self._program + 2 * (demand.fixed + threads * demand.per_thread(genes))

        # Blocks smaller than this would lose more time than another thread gains.
        small = least = max(block_genes // 8, 1)
        while demand.per_thread(least) > demand.per_thread(1) + _LEAST_BLOCK_BYTES:
            least = least * 3 // 4
        if needed(1, least) > self._ceiling:
            cut_helps = needed(1, least) - 2 * demand.of_table <= self._ceiling
            cut = " Or keep fewer rows, with --top or --max-q." if cut_helps else ""
            raise XiscanError(self._refusal(needed(1, least)) + cut)
        while threads > 1 and needed(threads, small) > self._ceiling:
            threads -= 1
        # The default grows, within the limit, rather than leave threads idle.
        allowed = max(self.total, min(self._ceiling, needed(threads, small)))
        while block_genes > least and needed(threads, block_genes) > allowed:
            block_genes = max(block_genes * 3 // 4, least)
        return threads, block_genes

    def overrun(self) -> str | None:
        """A warning, if the process has outgrown a budget that the user set for it."""
        peak = peak_resident_bytes()
        if not (self._requested and self._program and peak > max(self.total, self._earlier_peak)):
            return None
        return (
            f"This run reached {format_size(peak)}, over --memory {format_size(self.total)}. "
            "Allow for that in a job's limit, or scan a copy made by xiscan convert."
        )

    def _refusal(self, needed: int) -> str:
        needed = -(-needed // MIB) * MIB
        if self._requested:
            return (
                f"--memory {format_size(self.total)} is too small: even in small blocks, this "
                f"scan needs {format_size(needed)}. Give --memory {format_size(needed)} or more."
            )
        return (
            f"Even in small blocks, this scan needs {format_size(needed)}, and the job's limit "
            f"leaves it {format_size(self._ceiling)}. Ask the scheduler or the container for "
            f"{format_size(int(needed / SHARE_OF_LIMIT) + self._callers + MIB)} or more."
        )
