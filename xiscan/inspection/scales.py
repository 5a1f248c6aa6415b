"""Moved."""

from xiscan.inspection import LOGARITHMS as LOGARITHMS
from xiscan.inspection import VIEWS as VIEWS
