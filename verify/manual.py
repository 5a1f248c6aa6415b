"""Keep the tables of the manual's validation pages equal to what the checks measure."""

from __future__ import annotations

import math
from collections.abc import Sequence

from verify.registry import Check
from verify.rows import Row

END = "<!-- end -->"


def markdown_table(rows: Sequence[Row]) -> str:
    """A line for each case and a column for each measure; a cell is "ours (limits)"."""
    cells = {(row.case, row.measure): _cell(row) for row in rows}
    if len(cells) < len(rows):
        raise ValueError("Two rows have the same case and measure; one would hide the other.")
    measures = list(dict.fromkeys(row.measure for row in rows))
    lines = [["Case", *measures], ["---"] + ["--:"] * len(measures)]
    for case in dict.fromkeys(row.case for row in rows):
        lines.append([case, *(cells.get((case, measure), "") for measure in measures)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def marker(check: Check) -> str:
    return f"<!-- verify {check.name} -->"


def with_table(page: str, check: Check, rows: Sequence[Row]) -> str:
    """Replace the check's table. A check that has none gets a new section, from its docstring."""
    start = marker(check)
    if start not in page:
        parts = (page.rstrip(), f"## {check.title}", check.description, f"{start}\n{END}\n")
        page = "\n\n".join(filter(None, parts))
    before, _, rest = page.partition(start)
    old, end, after = rest.partition(END)
    if not end or "<!-- verify " in old:
        raise ValueError(f"{start} has no {END} of its own.")
    return f"{before}{start}\n\n{markdown_table(rows)}\n{END}{after}"


def _cell(row: Row) -> str:
    text = f"{row.ours:{row.format}}" + (f" ({beside})" if (beside := _beside(row)) else "")
    return f"**{text}, missed**" if row.missed or row.falls_short else text


def _beside(row: Row) -> str:
    """The limits that the figure was really held to, after its reference if that differs."""
    if not row.judged:
        return row.reference
    low, high = (f"{limit:{row.format}}" for limit in (row.low, row.high))
    if math.isfinite(row.low) and math.isfinite(row.high):
        limits = f"{low} to {high}"
    else:
        limits = f"≥ {low}" if math.isfinite(row.low) else f"≤ {high}"
    if row.reference in (f"≥ {row.low:g}", f"≤ {row.high:g}"):
        return row.reference
    if not row.reference or row.reference.startswith(("≤", "≥", ">")):
        return limits
    return row.reference if low == high else f"{row.reference}; {limits}"
