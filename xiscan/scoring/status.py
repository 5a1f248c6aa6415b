"""Moved."""

from xiscan.scoring.label_scores import detected_enough as detected_enough
from xiscan.scoring.label_scores import status_of as status_of
