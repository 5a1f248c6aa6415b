"""Moved."""

from xiscan.io.matrices.arrays import transposed as transposed
from xiscan.io.matrices.arrays import transposed_in_threads as transposed_in_threads
