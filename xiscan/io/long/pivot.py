"""Moved."""

from xiscan.io.tables.pivot import LongMatrix as LongMatrix
