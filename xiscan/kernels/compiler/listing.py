"""Moved."""

from xiscan.kernels.compiler.memory import SET_BELOW as SET_BELOW
from xiscan.kernels.compiler.memory import SET_PLACES as SET_PLACES
from xiscan.kernels.compiler.memory import list_lanes as list_lanes
