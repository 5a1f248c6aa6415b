"""Moved."""

from xiscan.design import Design
from xiscan.scoring.class_scores import ABOUT_VALUES as ABOUT_VALUES
from xiscan.scoring.scorer import Scorer as Scorer
from xiscan.settings import MarkerSettings


def MarkerScorer(design: Design, settings: MarkerSettings) -> Scorer:
    return Scorer(design.each_class(*settings.references), settings)
