"""Moved."""

from xiscan.kernels.measures.rank_sums import LINKS as LINKS
from xiscan.kernels.measures.rank_sums import RANK_SUM as RANK_SUM
from xiscan.kernels.measures.rank_sums import fill_rank_scores as fill_rank_scores
from xiscan.kernels.measures.rank_sums import sum_pooled_ranks as sum_pooled_ranks
