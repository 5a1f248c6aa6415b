"""Moved."""

from xiscan.kernels.measures.matches import find_top_classes as find_top_classes
