"""Plots and the HTML page. Only the modules that draw import matplotlib."""

from xiscan.report.writer import check_report_path, write_report

__all__ = ["check_report_path", "write_report"]
