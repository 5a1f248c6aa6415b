"""Moved."""

from xiscan.study.depth import median_ratio_factors as median_ratio_factors
