"""Anything with named columns, and how to read it as a matrix."""
