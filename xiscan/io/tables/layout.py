"""Moved."""

from xiscan.io.tables.wide import find_layout as find_layout
