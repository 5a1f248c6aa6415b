"""Moved."""

from xiscan.study.depth import DepthProfile as DepthProfile
