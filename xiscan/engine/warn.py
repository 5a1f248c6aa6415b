"""Warnings that point at the caller's line, however deep in xiscan they arise."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from xiscan.errors import XiscanWarning


def warn(message: str) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xiscan."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XiscanWarning, stacklevel=level)
