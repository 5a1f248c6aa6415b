"""Warn, unasked, of what would make a scan's hits false: unequal depths, and donors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.study.donor_check import donor_warnings
from xiscan.study.prepared import Study
from xiscan.study.scale import SAMPLED_FROM
from xiscan.study.wrapped import Wrapped


class CheckedOnReading(Wrapped):
    """Runs a check when its first gene is prepared.

    So opening a study parses nothing, and of a run's shards only the first has any more to do.
    Its parts carry the warning to the merge.
    """

    def __init__(self, source: Matrix, check: Callable[[int, OnProgress | None], None]) -> None:
        super().__init__(source)
        self._check: Callable[[int, OnProgress | None], None] | None = check

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if self._check is not None and start == 0 < stop:
            self._check(stop, progress)
            self._check = None
        super().prepare(start, stop, progress)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_check": None}


def notice(study: Study) -> None:
    study.warnings += donor_warnings(study)
    # The check must not refer to the study, or the matrix would wait for the garbage collector.
    checks, warnings = study.depth_checks.values(), study.warnings
    whole, positions = study.as_read.matrix, study.gene_positions

    def check_depths(stop: int, progress: OnProgress | None) -> None:
        if any(check.reads_genes for check in checks):
            # One pass for the genes that are scanned and for those that are sampled.
            stop = stop if positions is None else positions[stop - 1] + 1
            whole.prepare(0, max(stop, min(SAMPLED_FROM, len(whole.gene_ids))), progress)
        warnings.extend(filter(None, (check.warning for check in checks)))

    study.matrix = CheckedOnReading(study.matrix, check_depths)
