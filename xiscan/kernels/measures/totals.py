"""Moved."""

from xiscan.kernels.measures.matches import BY_CHANCE as BY_CHANCE
from xiscan.kernels.measures.matches import OF_CLASS as OF_CLASS
from xiscan.kernels.measures.matches import TOTALS as TOTALS
from xiscan.kernels.measures.matches import add_chance as add_chance
from xiscan.kernels.measures.matches import expect as expect
