"""Moved."""

from xiscan.study.levelling import ChangedValues as ChangedValues
from xiscan.study.levelling import Scaled as Scaled
