"""Read the genes and one measure from one sample's file."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.factor import trim
from xiscan.io.folders.programs import PLAIN_PROGRAM, STRANDS, Heading
from xiscan.io.limits import check_limit
from xiscan.io.text.batches import Numbers, TextRows, number_style
from xiscan.io.text.lines import TextFile
from xiscan.io.text.numbers import NumberStyle
from xiscan.io.workspace import MIB

_ROWS_TO_JUDGE = 200
_MOST_ROWS = 5_000_000
_COUNTERS = frozenset(
    {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
    | {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    # htseq-count had no underscores before them until version 0.5.4.
    | {"no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"}
)


def is_counter(name: str) -> bool:
    """A row that counts reads which belong to no gene."""
    return name in _COUNTERS


class FileRows(NamedTuple):
    ids: pa.Array  # as written, counters included
    values: np.ndarray


@dataclass(frozen=True)
class SampleFile:
    file: TextFile
    within: PurePath  # its path within the folder
    heading: Heading
    decimal: str
    warnings: list[str]  # about its encoding, added to as it is read

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def _rows(self) -> TextRows:
        return TextRows(self.file, self.heading.dialect, self.heading.width, self.heading.last_line)

    def read(self, measure: str) -> FileRows:
        ids = self.heading.positions[self.heading.output.ids]
        numbers = Numbers(self.heading.positions[measure], self._style(measure))
        batches, count = [], 0
        for batch in self._rows.batches([ids], numbers, 8 * MIB):
            batches.append(batch)
            count += len(batch.numbers)
            check_limit(self.name, count, "rows in one sample's file", _MOST_ROWS)
        if not batches:
            raise XiscanError(f"{self.name} has a header but no rows. Copy it again, or remove it.")
        values = np.concatenate([batch.numbers for batch in batches])
        return FileRows(pa.concat_arrays([batch.texts[0] for batch in batches]), values)

    def symbols(self) -> dict[str, str]:
        output, positions = self.heading.output, self.heading.positions
        columns = [positions[name] for name in (output.ids, output.symbols) if name]
        return {
            trim(gene): trim(symbol)
            for (genes, symbols), _ in self._rows.batches(columns, None, 8 * MIB)
            for gene, symbol in zip(genes.to_pylist(), symbols.to_pylist(), strict=True)
        }

    def total(self, measure: str) -> float:
        """Over its genes."""
        ids, values = self.read(measure)
        return float(np.nansum(values[[not is_counter(gene) for gene in ids.to_pylist()]]))

    def ends_in_mid_line(self) -> bool:
        last = ""
        with self.file.open() as stream:
            while text := stream.read(MIB):
                last = text[-1]
        return last != "\n"

    def _style(self, measure: str) -> NumberStyle:
        heading, rows = self.heading, self._rows.records(self.heading.last_line)
        cells = [row[heading.positions[measure]] for _, row in islice(rows, _ROWS_TO_JUDGE)]
        # These programs write decimal points, so their 1.729 is not a count of 1729.
        is_estimate = heading.output.program != PLAIN_PROGRAM and measure not in STRANDS
        is_as_written = heading.dialect.delimiter == "\t" and "," not in "".join(cells)
        if self.decimal == "auto" and is_estimate and is_as_written:
            return NumberStyle(".", certain=False)
        if not is_estimate and measure == heading.output.reads:
            # Among counts, 1.729 is in doubt even if some other row has 1910.
            cells = [cell for cell in cells if len(cell) < 4 or not cell.isdigit()]
        return number_style(self.name, cells, heading.dialect.delimiter, self.decimal)
