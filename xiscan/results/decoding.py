"""The one way from a scorer's numbers and codes to the cells that users read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xiscan.columns import Column
from xiscan.results.rows import Rows, Text

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scores


def decode(scores: Scores, columns: Iterable[Column], classes: Sequence[str]) -> Rows:
    """Those of the columns that the scores hold. `log_p` and `log_q` each give two."""
    rows: Rows = {}
    for letter in "pq":
        if (logarithms := scores.get(f"log_{letter}")) is not None:
            rows[f"{letter}_value"] = np.exp(logarithms)
            # Not a negation, which would give −0.
            rows[f"neg_log10_{letter}"] = 0.0 - logarithms / math.log(10)
    for column in columns:
        if (values := scores.get(column.name)) is None:
            continue
        if column.kind is str:
            words = classes if column.words is None else [word.name for word in column.words]
            rows[column.name] = Text(words, values)
        else:
            rows[column.name] = values.astype(np.int64 if column.kind is int else float, copy=False)
    return rows
