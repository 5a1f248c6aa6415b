"""Moved."""

from xiscan.scoring.class_scores import pattern_of as pattern_of
