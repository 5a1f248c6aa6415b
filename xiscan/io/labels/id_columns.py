"""A column that may name the samples, and how strong its claim is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

from xiscan.io.text.numbers import is_word
from xiscan.io.vocabulary import (
    SAMPLE_ID_COLUMNS,
    are_row_numbers,
    are_whole_numbers,
    count_up,
    largest_number,
    names_ids,
    plain,
)
from xiscan.phrases import quoted


class Claim(IntEnum):
    ROW_NUMBERS = 0  # a counter or a leftover index
    NONE = 1
    ID = 2  # named like 'id', 'patient' or 'mouse'
    SAMPLE = 3  # named like 'sample', or the file's own row names or header


@dataclass(eq=False)
class IdColumn:
    name: str | None  # None: a header, or the ids of a format that has only one place for them
    cells: Sequence[str]
    is_index: bool = False
    given: bool = False  # by --sample-column
    spellings: dict[str, set[str]] = field(default_factory=dict, repr=False)  # kept by matching

    @cached_property
    def distinct(self) -> set[str]:
        distinct = set(self.cells)
        distinct.discard("")
        return distinct

    @cached_property
    def is_numeric(self) -> bool:
        return are_whole_numbers(self.cells)

    @cached_property
    def claim(self) -> Claim:
        if self.name is None or self.given:
            return Claim.SAMPLE
        if are_row_numbers(self.name, self.cells):
            return Claim.ROW_NUMBERS
        name = plain(self.name)
        if self.is_numeric and not name.startswith("sample"):  # 'run' may be the order of runs
            return Claim.ID if self.is_index or names_ids(self.name) else Claim.NONE
        if self.is_index or not self.name or name in SAMPLE_ID_COLUMNS:
            return Claim.SAMPLE
        return Claim.ID if names_ids(self.name) else Claim.NONE

    @property
    def mostly_distinct(self) -> bool:
        return 2 * len(self.distinct) > len(self.cells)

    @property
    def could_name_rows(self) -> bool:
        """By its looks, whether or not it matches anything."""
        if self.claim == Claim.NONE:
            return len(self.distinct) == len(self.cells) and all(map(is_word, self.cells[:100]))
        return self.claim == Claim.SAMPLE or (self.claim == Claim.ID and self.mostly_distinct)

    @property
    def could_be_positions(self) -> bool:
        """Small numbers match another table's by chance. Numbers such as 1005 and 3002 do not."""
        if self.claim != Claim.ROW_NUMBERS:
            return self.claim != Claim.SAMPLE and count_up(self.cells)
        return largest_number(self.cells) < 10 * len(self.cells) + 100

    def described(self, place: str) -> str:
        if self.name is None:
            return f"the sample names of {place}"
        if self.name:
            return f"column {quoted(self.name)} of {place}"
        return f"the row {'numbers' if self.could_be_positions else 'names'} of {place}"
