"""Moved."""

from xiscan.kernels.nulls.policy import TO_ENUMERATE as TO_LIST  # noqa: F401
from xiscan.kernels.nulls.policy import choose_nulls as choose_nulls
