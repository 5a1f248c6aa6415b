"""Moved."""

from xiscan.scoring.formulas.one_gene import hilbert_schmidt as hilbert_schmidt
