"""Moved."""

from xiscan.engine.plan import Job as Job
