"""Delimited text: bytes to lines, lines to cells, and cells to numbers."""
