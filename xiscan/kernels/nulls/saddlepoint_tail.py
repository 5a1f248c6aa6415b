"""Moved."""

from xiscan.kernels.nulls.fitted import SHAPE as SHAPE
from xiscan.kernels.nulls.fitted import fit_tails as fit_tails
