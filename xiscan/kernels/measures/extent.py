"""Moved."""

from xiscan.kernels.measures.placements import EXTENT as EXTENT
from xiscan.kernels.measures.placements import measure_extent as measure_extent
