"""Moved."""

from xiscan.report import write_panel_report as write_panel_report
