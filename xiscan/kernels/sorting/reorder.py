"""Moved."""

from xiscan.kernels.sorting.sort import jitter_ranks as jitter_ranks
from xiscan.kernels.sorting.sort import split_strata as split_strata
