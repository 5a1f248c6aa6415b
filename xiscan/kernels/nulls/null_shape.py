"""Moved."""

from xiscan.kernels.nulls.fitted import matches_shape as matches_shape
