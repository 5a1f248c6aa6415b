"""Moved."""

from xiscan.kernels.nulls.fitted import rank_sum_tails as rank_sum_tails
