"""Moved."""

from xiscan.scoring.formulas.one_gene import knn_probabilities as knn_probabilities
