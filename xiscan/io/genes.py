"""Moved."""

from xiscan.io.vocabulary import gene_warnings as gene_warnings
