"""Tell a column of annotations from a gene or a sample with a word among its numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

from xiscan.errors import XiscanError
from xiscan.io.tables.base import StrayWord, Table
from xiscan.io.text.numbers import is_number, is_word
from xiscan.phrases import as_option, counted, quoted, some

_MOST_ADVISED = 200


def check_text_columns(
    table: Table, columns: Sequence[int], samples: Collection[int], values: Sequence[int]
) -> None:
    """These columns are not all numbers. Those among `samples` have labels, so they should be."""
    strays, as_text = [], []
    for column in columns:
        if column in table.opaque or column in table.categories:
            as_text += [column] * (column in samples)
            continue
        cells = table.head(column)
        if len(cells) < 100:  # too few to judge by, as in a wide file
            table.expect(columns[:1000])
            cells = table.texts(column)
        counts = Counter(cells)
        numbers = sum(count for cell, count in counts.items() if is_number(cell))
        distinct_words = set(filter(is_word, counts))
        words = [row for row, cell in enumerate(cells) if cell in distinct_words]
        if words and (column in samples or numbers >= len(words)):
            strays.append(StrayWord(words[0], column, cells[words[0]]))
            if len(strays) > _MOST_ADVISED:
                break
        elif numbers:
            as_text.append(column)
    if strays:
        raise not_numbers(table, sorted(strays + table.stray_words(values)))
    if as_text:
        table.warnings.append(
            f"{table.name}: {counted(len(as_text), 'column')} left out for being stored as text or "
            f"categories: {some((table.columns[c] for c in as_text), 12)}. To scan such a column, "
            "make it numeric."
        )


def not_numbers(table: Table, strays: Sequence[StrayWord]) -> XiscanError:
    """One message for all the columns that are in the way."""
    first, *others = strays
    message = f"{table.place(first.row, first.column)}: {quoted(first.cell)} is not a number"
    if others:
        shown = (f"{quoted(s.cell)} in {quoted(table.columns[s.column])}" for s in others[:12])
        message += f"; nor is {', '.join(shown)}{', …' * (len(others) > 12)}"
    in_one_row = bool(others) and all(stray.row == first.row for stray in others)
    if in_one_row:
        message += ". They are all in one row: if it holds no measurements, remove it"
    message += f". Correct {'them' if others else 'it'} or leave the cell{'s' * bool(others)} empty"
    names = [table.columns[s.column] for s in strays if s.column not in table.labelled]
    fills_the_row = in_one_row and 2 * len(strays) > len(table.columns)
    if not names or fills_the_row or len(strays) > _MOST_ADVISED:
        return XiscanError(f"{message}.")
    which = "the column is an annotation" if len(names) == 1 else "the columns are annotations"
    ways = " ".join(as_option("--ignore-column", name) for name in dict.fromkeys(names))
    return XiscanError(f"{message}; if {which}, give {ways}.")
