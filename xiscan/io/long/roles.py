"""Moved."""

from xiscan.io.tables.long import find_roles as find_roles
