"""Moved."""

from xiscan.io.tables.base import not_numbers as not_numbers
