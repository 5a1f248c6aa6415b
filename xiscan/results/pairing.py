"""Tell whether a result table and the run record beside it come from the same run.

The record's `output` has the checksum of the table as written. A table with another checksum may
only have been cut, sorted or saved again by hand, so the record also quotes a few of its rows.
"""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.results.delimited_output import encode
from xiscan.results.rows import Rows, Text, take_rows

if TYPE_CHECKING:
    import pandas as pd

_SPREAD_ROWS = 6
# A spreadsheet saves what it shows: three digits of a small number, or two decimals if asked to.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 0.01, 0.005


def checksum_of(path: Path) -> str:
    hasher = hashlib.sha256()
    with path.open("rb") as file:
        while piece := file.read(2**20):
            hasher.update(piece)
    return hasher.hexdigest()


def describe_output(table: Rows, written: Path) -> dict[str, Any]:
    n_rows = len(next(iter(table.values())))
    # Tables are cut from the end, so most of the quoted rows are near the top.
    near_top = [4**power - 1 for power in range(5) if 4**power <= n_rows]
    spread = np.linspace(0, n_rows - 1, _SPREAD_ROWS if n_rows else 0).astype(np.intp).tolist()
    quoted = take_rows(table, np.array(sorted({*near_top, *spread}), np.intp))
    for name, values in quoted.items():
        if isinstance(values, Text):  # or all of its words would be encoded again
            words = [values[row] or "" for row in range(len(values))]
            quoted[name] = Text(words, np.arange(len(words)))
    lines = b"".join(encode(quoted, "\t")).decode().split("\n")[:-1]
    return {"sha256": checksum_of(written), "rows": n_rows, "some_rows": lines}


def has_same_numbers(table: pd.DataFrame, quoted: pd.DataFrame, key: tuple[str, ...]) -> bool:
    """Whether each quoted row that the table still has is unchanged, but for rounding.

    Rows are found by rank, not by gene: ids may repeat, and spreadsheets turn some into dates.
    """
    place = [name for name in (*key, "rank") if name != "gene"]
    numbers = [name for name in quoted.select_dtypes("number") if name in table and name != "rank"]
    pairs = quoted.dropna(subset="rank").merge(table, on=place, suffixes=("", " now"))
    then, now = pairs[numbers], pairs[[f"{name} now" for name in numbers]]
    return np.allclose(
        now.to_numpy(float),
        then.to_numpy(float),
        rtol=_RELATIVE_ROUNDING,
        atol=_ABSOLUTE_ROUNDING,
        equal_nan=True,
    )
