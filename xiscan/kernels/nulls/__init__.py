"""Null distributions: what a statistic does when the labels are shuffled within strata.

A null distribution depends only on the margins of the table of groups by classes. Kernels take the
groups' sizes from `groups`, and the classes' from `class_sizes`, which is cases × strata × classes.
A case is one gene under one labelling: a scan has one for each gene, and markers one a class.
"""
