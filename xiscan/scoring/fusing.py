"""Moved."""

from xiscan.scoring.kernel_calls import Fusing as Fusing
