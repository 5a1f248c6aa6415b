"""Plots and HTML pages. Importing this package does not import matplotlib.

Each kind of result has a module that turns it into a `page.Page`, and `writer` saves that.
"""

from xiscan.report.writer import (
    check_report_path,
    write_analysis_report,
    write_panel_report,
    write_report,
)

__all__ = ["check_report_path", "write_analysis_report", "write_panel_report", "write_report"]
