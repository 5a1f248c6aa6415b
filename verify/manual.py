"""Keep the tables of docs/validation.md equal to what the checks measure."""

from __future__ import annotations

from collections.abc import Sequence

from verify.registry import Check
from verify.rows import Row

END = "<!-- end -->"


def markdown_table(rows: Sequence[Row]) -> str:
    """A line for each case and a column for each measure; a cell is "ours (reference)"."""
    cells = {(row.case, row.measure): _cell(row) for row in rows}
    if len(cells) < len(rows):
        raise ValueError("Two rows have the same case and measure; one would hide the other.")
    measures = list(dict.fromkeys(row.measure for row in rows))
    lines = [["Case", *measures], ["---"] + ["--:"] * len(measures)]
    for case in dict.fromkeys(row.case for row in rows):
        lines.append([case, *(cells.get((case, measure), "") for measure in measures)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def with_table(page: str, check: Check, rows: Sequence[Row]) -> str:
    """Replace the check's table. A check that has none gets a new section, from its docstring."""
    start = f"<!-- verify {check.name} -->"
    if start not in page:
        parts = (page.rstrip(), f"## {check.title}", check.description, f"{start}\n{END}\n")
        page = "\n\n".join(filter(None, parts))
    before, _, rest = page.partition(start)
    old, end, after = rest.partition(END)
    if not end or "<!-- verify " in old:
        raise ValueError(f"{start} has no {END} of its own.")
    return f"{before}{start}\n\n{markdown_table(rows)}\n{END}{after}"


def _cell(row: Row) -> str:
    text = f"{row.ours:{row.format}}" + (f" ({row.reference})" if row.reference else "")
    return f"**{text}, missed**" if row.missed else text
