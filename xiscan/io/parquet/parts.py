"""Moved."""

from xiscan.io.parquet.reader import _FOOTER_GROWTH as _FOOTER_GROWTH
