"""The result table in the compact, column-wise form that the page's script reads."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from xiscan.results.files import kind_of

_LEFT_TO_THE_FILE = ("neg_log10_p", "neg_log10_q", "se", "z", "p_wald", "n_classes", "tie_fraction")
_LOGARITHM_OF = {"p_value": "neg_log10_p", "q_value": "neg_log10_q"}


def table_columns(table: pd.DataFrame, several_labels: bool) -> list[dict[str, Any]]:
    columns = []
    for column in kind_of(table).columns():
        name = column.name
        if name not in table or name in _LEFT_TO_THE_FILE:
            continue
        cells = table[name]
        if name == "label" and not several_labels:
            continue
        if name == "status" and (cells == "ok").all():
            continue
        if name not in ("gene", "label") and cells.isna().all():
            continue
        content: dict[str, Any]
        if column.kind is str:
            codes, words = pd.factorize(cells.fillna(""))
            content = {"kind": "text", "values": codes.tolist(), "words": list(words)}
        elif name in _LOGARITHM_OF:
            content = {"kind": "probability", "values": _rounded(table[_LOGARITHM_OF[name]], ".6f")}
        elif name.startswith("p_"):
            content = {"kind": "tail", "values": _rounded(cells, ".5g")}
        else:
            kind = "whole" if column.kind is int else "real"
            content = {"kind": kind, "values": _rounded(cells, ".4f", small=".2g")}
        columns.append({"name": name, "meaning": column.meaning, **content})
    return columns


def _rounded(cells: pd.Series, pattern: str, small: str | None = None) -> list[float | None]:
    numbers = (
        float(format(value, small if small and abs(value) < 0.001 else pattern))
        for value in cells.astype(float).tolist()
    )
    return [None if not math.isfinite(x) else int(x) if x.is_integer() else x for x in numbers]
