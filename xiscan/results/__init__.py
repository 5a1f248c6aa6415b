"""Kinds of result table: from each gene's numbers to ranked rows, their summary and files."""
