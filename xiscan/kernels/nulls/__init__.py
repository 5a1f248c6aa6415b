"""Null distributions: what a statistic does when the labels are shuffled."""
