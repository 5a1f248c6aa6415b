"""Moved."""

from xiscan.study.noticing import DepthCheck as DepthCheck
