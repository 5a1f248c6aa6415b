"""Moved."""

from xiscan.study.sample_columns import donor_warnings as donor_warnings
