"""Moved."""

from xiscan.io.text.delimited import Numbers as Numbers
from xiscan.io.text.delimited import TextRows as TextRows
from xiscan.io.text.delimited import number_style as number_style
