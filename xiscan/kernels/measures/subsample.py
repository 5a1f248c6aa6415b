"""Moved."""

from xiscan.kernels.measures.variance import subsample_variance as subsample_variance
