"""Runs of row groups that are opened together."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from xiscan.io.workspace import Workspace

_NO_LIMIT = 2**31 - 1


@dataclass
class Part:
    path: Path
    heights: list[int] | None = None  # of its row groups; known once it has been opened

    def open(self) -> Any:
        reader = parquet.ParquetReader()
        reader.open(
            pa.OSFile(str(self.path)),
            pre_buffer=False,
            thrift_string_size_limit=_NO_LIMIT,
            thrift_container_size_limit=10_000_000,
            page_checksum_verification=True,
        )
        metadata = reader.metadata
        self.heights = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        return reader


def parts_of_file(path: Path, workspace: Workspace) -> list[Part]:
    return [Part(path)]
