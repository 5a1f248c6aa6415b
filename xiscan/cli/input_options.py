"""Moved."""

from xiscan.cli.options import matrix_group as matrix_options  # noqa: F401
from xiscan.cli.options import samples_group as label_options  # noqa: F401
