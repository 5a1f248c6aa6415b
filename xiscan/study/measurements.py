"""Moved."""

from xiscan.study.covariates import is_measurement as is_measurement
from xiscan.study.covariates import numbers_in as numbers_in
