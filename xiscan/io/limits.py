"""Sizes beyond which input is refused: far above real use, far below exhausting a machine."""

from __future__ import annotations

from xiscan.errors import XiscanError

MAX_LINE_CHARACTERS = 2**26
MAX_BLANK_LINES = 1_500_000  # Excel may write all 1,048,576 rows of a sheet
MAX_BLANK_CHARACTERS = 2**27
MAX_REPEATED_LINES = 500_000
MAX_REPEATED_CHARACTERS = 2**28
MAX_CELL_BYTES = 2**20  # Excel allows 32,767 characters
MAX_WORKBOOK_TEXT_BYTES = 2**27
MAX_WORKBOOK_EXPANSION = 200
MAX_EMPTY_COLUMNS = 200
MAX_ROWS_PER_BYTE = 100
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


def check_declared_rows(place: str, n_rows: int, n_bytes: int) -> None:
    """Before memory is set aside for rows that a file only claims to have."""
    if n_rows > max(MAX_ROWS_PER_BYTE * n_bytes, 2**20):
        raise XiscanError(
            f"{place} declares {n_rows:,} rows, but has only {n_bytes:,} bytes; the limit is "
            f"{MAX_ROWS_PER_BYTE} rows for each byte. It is damaged, or repeats one row: "
            "export it again."
        )
    check_limit(place, n_rows, "rows", MAX_SAMPLES)


def check_shape(place: str, n_genes: int, n_samples: int) -> None:
    check_limit(place, n_genes, "genes", MAX_GENES)
    check_limit(place, n_samples, "samples", MAX_SAMPLES)
