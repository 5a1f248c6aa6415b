"""Moved."""

from xiscan.io.parquet.converted import write_parquet as write_parquet
