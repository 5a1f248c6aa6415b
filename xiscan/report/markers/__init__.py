"""The HTML page about a table of markers."""

from xiscan.report.markers.writer import write_marker_report

__all__ = ["write_marker_report"]
