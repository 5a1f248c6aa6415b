"""Moved."""

from xiscan.results.rows import decode as decode
