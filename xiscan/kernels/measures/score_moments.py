"""Moved."""

from xiscan.kernels.measures.polynomials import N_PAIRS as N_PAIRS
from xiscan.kernels.measures.polynomials import PointScores as PointScores
from xiscan.kernels.measures.polynomials import level_sums as level_sums
from xiscan.kernels.measures.polynomials import score_sums as score_sums
from xiscan.kernels.measures.polynomials import sum_products as sum_products
