"""Moved."""

from xiscan.kernels.nulls.fitted import weighted_simes as weighted_simes
