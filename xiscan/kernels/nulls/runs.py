"""Moved."""

from xiscan.kernels.nulls.untied import runs_log_cdf as runs_log_cdf
