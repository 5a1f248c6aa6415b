"""Moved."""

from xiscan.kernels.measures.variance import KNN_VARIANCE as KNN_VARIANCE
from xiscan.kernels.measures.variance import Work as Work
from xiscan.kernels.measures.variance import find_neighbourhoods as find_neighbourhoods
from xiscan.kernels.measures.variance import knn_variance as knn_variance
from xiscan.kernels.measures.variance import neighbour_count as neighbour_count
