"""Moved."""

from xiscan.scoring.panel.selection import VOTERS as VOTERS
