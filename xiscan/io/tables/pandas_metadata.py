"""Moved."""

from xiscan.io.tables.arrow import categorical_entries as categorical_entries
