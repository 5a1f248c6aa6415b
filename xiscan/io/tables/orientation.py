"""Moved."""

from xiscan.io.labels.given import Hints as Hints
