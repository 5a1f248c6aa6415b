"""Moved."""

from xiscan.kernels.measures.matches import count_against_rest as count_against_rest
