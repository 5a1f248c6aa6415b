"""Moved."""

from xiscan.engine.panel_run import open_panel as open_panel
