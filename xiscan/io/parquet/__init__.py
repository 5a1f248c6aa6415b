"""Parquet as a table, and the layout that `xiscan convert` writes."""
