"""Moved."""

from xiscan.scoring.tiles import NO_CODES as NO_CODES
from xiscan.scoring.tiles import Sorter as Sorter
from xiscan.scoring.tiles import random_keys as random_keys
