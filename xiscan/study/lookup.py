"""Moved."""

from xiscan.study.genes import find_gene as find_gene
