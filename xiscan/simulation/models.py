"""Moved."""

from xiscan.simulation.designs import Model as Model
