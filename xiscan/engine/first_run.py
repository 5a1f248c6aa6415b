"""Make the kernels ready before threads need them; on an empty cache, in two processes at once."""

from __future__ import annotations

import numpy as np

from xiscan.engine.resources import MIB
from xiscan.kernels.compiler.jit import compile_in_two_processes
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.scorer import Scorer

SECOND_PROCESS_BYTES = 260 * MIB


def kernels_are_loaded() -> bool:
    return bool(getattr(sort_genes, "signatures", None))


def warm_up(scorer: Scorer, dtype: np.dtype, sparse: bool, threads: int, spare_bytes: int) -> None:
    """`spare_bytes` is memory that nothing else will use until this returns."""
    if threads > 1 and spare_bytes >= SECOND_PROCESS_BYTES:
        calls = [call for call in scorer.likely_calls(dtype, sparse) if not call.is_compiled()]
        if len(calls) > 2:
            compile_in_two_processes(calls)
    scorer.warm_up(dtype, sparse)
