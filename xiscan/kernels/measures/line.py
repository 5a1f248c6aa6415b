"""Moved."""

from xiscan.kernels.measures.neighbourhoods import Bounds as Bounds
