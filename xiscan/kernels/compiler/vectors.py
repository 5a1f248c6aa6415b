"""Moved."""

from xiscan.kernels.compiler.lanes import LANES as LANES
