"""Null distributions: what a statistic does when the labels are shuffled within strata.

A case is one gene under one labelling: a scan has one for each gene, and markers one a class.
"""
