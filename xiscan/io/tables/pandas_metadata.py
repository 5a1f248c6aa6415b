"""What pandas notes about the columns that it writes. It can be huge, so it is only searched."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

_CATEGORICAL = re.compile(rb'_type":\s*"(categorical"|period\[|timedelta|duration\[)')
_FIELD_NAME = re.compile(rb'"field_name":\s*("(?:[^"\\]|\\.)*")')


def categorical_entries(data: Any, start: int, stop: int) -> Iterator[bytes]:
    """For each categorical column, the text from its name to its type. `data` may be mapped."""
    for found in _CATEGORICAL.finditer(data, start, stop):
        name = data.rfind(b'"field_name"', max(start, found.start() - 4096), found.start())
        if name >= 0:
            yield data[name : found.end()]


def categorical_columns(metadata: bytes) -> Iterator[str]:
    """Parquet itself stores numbered categories, periods and durations as plain numbers."""
    for entry in categorical_entries(metadata, 0, len(metadata)):
        if name := _FIELD_NAME.match(entry):
            yield json.loads(name[1])
