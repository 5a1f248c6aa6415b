"""Moved."""

from xiscan.scoring.class_scores import Contrasts as Contrasts
