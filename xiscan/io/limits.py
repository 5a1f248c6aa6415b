"""Sizes beyond which input is refused: far above real use, far below exhausting a machine."""

from __future__ import annotations

from xiscan.errors import XiscanError

MAX_LINE_CHARACTERS = 2**26
MAX_LINES_IN_A_CELL = 1_000
MAX_HEADER_LINES = 100_000
MAX_SAMPLE_FIELDS = 5_000
MAX_COLUMNS = 5_000_000
MAX_GENES = 100_000_000
MAX_SAMPLES = 500_000_000
MAX_CLASSES = 100_000


def check_limit(place: str, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise XiscanError(
            f"{place}: {count:,} {what}, and the limit is {limit:,}. "
            "Check that this is the right input and that it is not damaged."
        )


def check_shape(place: str, n_genes: int, n_samples: int) -> None:
    check_limit(place, n_genes, "genes", MAX_GENES)
    check_limit(place, n_samples, "samples", MAX_SAMPLES)
