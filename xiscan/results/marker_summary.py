"""Each class's first markers, as lines for a terminal."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from xiscan.columns import HIT_Q
from xiscan.phrases import counted
from xiscan.results.kind import Record
from xiscan.results.rows import Rows, Text
from xiscan.results.summary import about_label, aligned, printable

_FIRST_MARKERS = 5
_MOST_CLASSES = 40


def summarise_markers(table: Rows, record: Record) -> Iterator[str]:
    settings = record["settings"]
    others = "the rest" if settings["reference"] is None else printable(settings["reference"])
    is_hit = np.asarray(table["q_value"]) <= HIT_Q
    for label in record["labels"]:
        yield from ("", about_label(label))
        yield (
            f"Markers of each class against {others}, with q <= {label['hit_q']} "
            f"(--test {settings['test']}, --adjust {settings['adjust']}):"
        )
        classes = list(label["classes"].items())
        if len(classes) > _MOST_CLASSES:
            classes = sorted(classes, key=lambda item: -item[1]["hits"])[:_MOST_CLASSES]
        hits = np.flatnonzero(is_hit & _holds(table["label"], label["name"]))
        of_hits = cast(Text, table["class"]).take(hits)
        yield from aligned(
            [_cells(table, name, found, hits[_holds(of_hits, name)]) for name, found in classes]
        )
        if more := len(label["classes"]) - len(classes):
            yield f"  and {counted(more, 'more class')}, with as many markers or fewer"
        if untested := label["untested"]:
            reasons = ", ".join(f"{n:,} {status}" for status, n in untested.items())
            yield f"Rows that could not be tested: {reasons}."
    yield ""


def _holds(column: Any, word: str) -> np.ndarray:
    return np.isin(column.codes, [code for code, text in enumerate(column.words) if text == word])


def _cells(table: Rows, name: str, found: dict[str, Any], rows: np.ndarray) -> dict[str, str]:
    up, down = (found["patterns"].get(pattern, 0) for pattern in ("up", "down"))
    return {
        "class": printable(name),
        "up": f"{up:,}",
        "down": f"{down:,}",
        "other": f"{found['hits'] - up - down:,}",
        "first markers (up, unless stated)": ", ".join(
            _marker(table, row) for row in rows[:_FIRST_MARKERS]
        ),
    }


def _marker(table: Rows, row: int) -> str:
    name = printable(("gene_name" in table and table["gene_name"][row]) or table["gene"][row])
    return name if table["pattern"][row] == "up" else f"{name} ({table['pattern'][row]})"
