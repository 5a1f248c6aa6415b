"""Moved."""

from xiscan.scoring.tiles import Buffers as Buffers
