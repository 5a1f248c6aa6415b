"""Moved."""

from xiscan.io.tables.wide import TableMatrix as TableMatrix
from xiscan.io.tables.wide import matrix_of_table as matrix_of_table
