"""A long table as a matrix. It is read once, when it is opened, whatever the order of its rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.limits import check_shape
from xiscan.io.matrices.staging import Piece, StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.tables.long import Roles
from xiscan.io.workspace import TemporaryFolder, Workspace, writing_to
from xiscan.phrases import counted, quoted, reading, some

if TYPE_CHECKING:
    from xiscan.io.tables.arrow import Coded

_BYTES_PER_CELL = 48  # its text, its code, and the copies made while they are sorted
_MOST_PAIRS_PER_ROW = 100
_MOST_ROWS_PER_PAIR = 10
_ROWS_ALWAYS_ALLOWED = 10**6
_PAIRS_ALWAYS_ALLOWED = 10**8
_ENTRY = np.dtype([("key", np.int64), ("value", np.float64)])
_SAMPLE_BITS = 32  # a key is the gene's number, then the sample's
_STRIDE = 1024


class Numbering:
    """Numbers texts in the order in which they first appear."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def of(self, cells: Coded, rows: np.ndarray | slice) -> np.ndarray:
        codes, levels, numbers = cells.codes[rows], cells.levels(), self.numbers
        used = np.flatnonzero(np.bincount(codes, minlength=cells.n_levels))
        recode = np.zeros(cells.n_levels, np.int32)
        recode[used] = [numbers.setdefault(levels[at], len(numbers)) for at in used.tolist()]
        return recode[codes]


class Description:
    """A column that should have one value for each sample, or for each gene."""

    def __init__(self, is_wanted: bool = False) -> None:
        """A column that is not wanted is given up at its first conflict."""
        self._is_wanted = is_wanted
        self._numbering, self._codes = Numbering(), np.empty(0, np.int32)
        self._declared = False
        self.conflicts: dict[int, tuple[str, str]] = {}  # who has two values, and those

    def add(
        self, owners: np.ndarray, n_owners: int, cells: Coded, rows: np.ndarray | slice
    ) -> None:
        if self.conflicts and not self._is_wanted:
            return
        codes = self._numbering.of(cells, rows)
        self._codes = np.pad(self._codes, (0, n_owners - len(self._codes)), constant_values=MISSING)
        self._declared |= cells.declared
        new = self._codes[owners] == MISSING
        self._codes[owners[new]] = codes[new]
        if len(odd := np.flatnonzero(self._codes[owners] != codes)):
            levels = list(self._numbering.numbers)
            for at in odd[np.unique(owners[odd], return_index=True)[1]].tolist():
                both = levels[codes[at]], levels[self._codes[owners[at]]]
                self.conflicts.setdefault(int(owners[at]), both)

    def factor(self) -> Factor:
        return Factor(list(self._numbering.numbers), self._codes.astype(np.int64), self._declared)


class LongMatrix(StagedMatrix):
    """A long table's genes by its samples.

    A sample with two values for one gene, or in a column about it, is refused only if it is used.
    Controls and blanks are often run on each plate under one name.
    """

    def __init__(
        self,
        table: Table,
        roles: Roles,
        wanted: Sequence[str],
        options: InputOptions,
        workspace: Workspace,
        temporary: TemporaryFolder,
    ) -> None:
        super().__init__(table.name, workspace)
        self.notes, self.warnings, self.in_memory = table.notes, table.warnings, table.in_memory
        self.dtype = np.dtype(float)
        names = table.columns
        self._columns = names[roles.sample], names[roles.gene], names[roles.value]
        self._parsed_with = options.decimal, options.encoding, options.layer
        self.layer = names[roles.value]
        self._entries = Entries(temporary.path / "entries")
        others = f" For other values ({some(roles.other_measures)}), give --layer."
        self.notes.append(
            f"{self.name} is a long table, with samples in {quoted(names[roles.sample])}, genes in "
            f"{quoted(names[roles.gene])} and values in {quoted(self.layer)}."
            + others
            * bool(roles.other_measures)
        )
        facts = self._read(table, roles, wanted)
        self._facts = {
            names[column]: fact
            for column, fact in facts.items()
            if not fact.conflicts or names[column] in wanted
        }
        for name in wanted:
            if names.count(name) > 1:
                raise XiscanError(f"{self.name} has several columns called {name!r}. Rename one.")
        self.annotation_names = list(self._facts)
        self.id_column_names = [names[roles.sample]]
        self._finer = roles.finer
        self._conflicts: dict[int, Pair] = {}  # for each sample that has any
        self._check_pairs()
        if not roles.has_labels:
            self.check_values(np.ones(self.n_samples, bool))

    def selection(self) -> object:
        return "long", self._columns, self._parsed_with

    def annotation(self, name: str) -> Factor:
        return self._facts[name].factor()

    def check_annotations(self, samples: np.ndarray) -> None:
        """Refuse if one of these samples, a mask, has two values in a column that is wanted."""
        for name, fact in self._facts.items():
            for sample, (one, other) in fact.conflicts.items():
                if samples[sample]:
                    raise XiscanError(
                        f"{self.name}: the sample {quoted(self._samples[sample])} has both "
                        f"{quoted(one)} and {quoted(other)} in column {quoted(name)}. Give it one "
                        "value in all its rows, or name the column that tells samples apart with "
                        "--sample-column."
                    )

    def check_values(self, samples: np.ndarray) -> None:
        """Refuse if one of these samples, a mask, has two values for a gene."""
        if pairs := [pair for sample, pair in self._conflicts.items() if samples[sample]]:
            pair = min(pairs, key=lambda pair: (pair.gene, pair.sample))
            remedy = (
                "name the columns that tell the rows apart with --sample-column and --gene-column"
            )
            if self._finer:
                remedy = f"tell the rows apart with {' or '.join(self._finer)}"
            raise XiscanError(
                f"{self.name}: the pair {self._pair(pair.gene, pair.sample)} is repeated with "
                f"different values ({pair.values[0]!r} and {pair.values[1]!r}). Keep one row for "
                f"each pair, or {remedy}."
            )

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        for genes in self._bands(start, stop):
            values = self._entries.gather(genes, self.n_samples).values
            yield Piece(genes.start, 0, values, (genes.stop - start) / (stop - start))

    def _bands(self, start: int, stop: int) -> Iterator[range]:
        step = max(self.workspace.piece_bytes // (9 * self.n_samples), 1)
        return (range(first, min(first + step, stop)) for first in range(start, stop, step))

    def _read(self, table: Table, roles: Roles, wanted: Sequence[str]) -> dict[int, Description]:
        """Stream the table to disk, and return the columns that may describe the samples."""
        from xiscan.io.tables.arrow import coded_batches

        samples, genes, symbols = Numbering(), Numbering(), Description()
        facts = {c: Description(table.columns[c] in wanted) for c in roles.about_samples}
        columns = [roles.sample, roles.gene, *facts]
        columns += [roles.symbol] if roles.symbol is not None and roles.symbol not in facts else []
        height = max(self.workspace.piece_bytes // (_BYTES_PER_CELL * (len(columns) + 1)), 16)
        without_ids = n_rows = 0
        for cells, values in coded_batches(table, columns, roles.value, height):
            blank = _is_blank(cells[0]) | _is_blank(cells[1])
            without_ids += int((blank & ~np.isnan(values)).sum())
            rows = ~blank if blank.any() else slice(None)
            sample, gene = samples.of(cells[0], rows), genes.of(cells[1], rows)
            self._entries.add(gene, sample, values[rows])
            for column, fact in facts.items():
                fact.add(sample, len(samples.numbers), cells[columns.index(column)], rows)
            if roles.symbol is not None:
                symbols.add(gene, len(genes.numbers), cells[columns.index(roles.symbol)], rows)
            n_rows += len(values)
            self._check_so_far(n_rows, len(genes.numbers), len(samples.numbers))
        self.sample_ids = self._samples = list(samples.numbers)
        self.n_samples, self.gene_ids = len(samples.numbers), list(genes.numbers)
        if roles.symbol is not None and not symbols.conflicts:
            self.gene_names = symbols.factor().texts()
        if without_ids:
            self.warnings.append(
                f"{self.name}: left out {counted(without_ids, 'row')} with a value but without "
                f"a {quoted(self._columns[0])} or a {quoted(self._columns[1])}."
            )
        return facts

    def _check_so_far(self, n_rows: int, n_genes: int, n_samples: int) -> None:
        """Refuse a table that is nearly all repeats: a small compressed file may hold billions."""
        check_shape(self.name, n_genes, n_samples)
        if n_rows > max(_MOST_ROWS_PER_PAIR * n_genes * n_samples, _ROWS_ALWAYS_ALLOWED):
            raise XiscanError(
                f"{self.name}: its first {n_rows:,} rows have only {counted(n_samples, 'sample')} "
                f"and {counted(n_genes, 'gene')}, so nearly all are repeated or empty. Keep one "
                "row for each pair, or check --sample-column and --gene-column."
            )

    def _check_pairs(self) -> None:
        """Look for repeated and absent pairs, over all genes so that every shard says the same."""
        n_pairs, n_rows = self.n_samples * len(self.gene_ids), self._entries.count
        if not n_rows:
            raise XiscanError(f"{self.name} has no row with both ids. Check the step that made it.")
        if n_pairs > max(_MOST_PAIRS_PER_ROW * n_rows, _PAIRS_ALWAYS_ALLOWED):
            raise XiscanError(
                f"{self.name} has only {n_rows:,} rows for {self.n_samples:,} samples and "
                f"{len(self.gene_ids):,} genes. If the rest are zeros, write it as a sparse matrix "
                "(h5ad or mtx); otherwise check --sample-column and --gene-column."
            )
        n_present, n_repeats, has_zeros = 0, 0, False
        repeat: Pair | None = None
        absent: tuple[int, int] | None = None
        for genes in self._bands(0, len(self.gene_ids)):
            found = self._entries.gather(genes, self.n_samples)
            self._conflicts = found.conflicts | self._conflicts
            repeat, n_present = repeat or found.repeat, n_present + int(found.present.sum())
            n_repeats += found.n_repeats
            has_zeros = has_zeros or bool((found.values == 0).any())
            if absent is None and not found.present.all():
                gene, sample = divmod(int(found.present.argmin()), self.n_samples)
                absent = genes.start + gene, sample
        if repeat:
            self.warnings.append(
                f"{self.name}: {counted(n_repeats, 'row')} with a repeated sample, gene "
                f"and value, such as {self._pair(repeat.gene, repeat.sample)}. Each counts once."
            )
        if absent:
            doubt = "" if has_zeros else "The table has no zero at all, so they may well be zeros. "
            self.warnings.append(
                f"{self.name}: {n_pairs - n_present:,} of the {n_pairs:,} pairs of a sample and a "
                f"gene are absent, such as {self._pair(*absent)}, and are read as missing values. "
                f"{doubt}To scan them as zeros, give them rows, as tidyr's complete() does."
            )

    def _pair(self, gene: int, sample: int) -> str:
        return f"{quoted(self._samples[sample])} with {quoted(self.gene_ids[gene])}"


def _is_blank(cells: Coded) -> np.ndarray:
    return np.array([not level for level in cells.levels()])[cells.codes]


class _Run(NamedTuple):
    first: int  # its place among all entries
    size: int
    marks: np.ndarray  # every _STRIDE-th key


class Pair(NamedTuple):
    gene: int
    sample: int
    values: tuple[float, float]


@dataclass
class Gathered:
    values: np.ndarray  # genes × samples, NaN where there is no entry, or a conflict
    present: np.ndarray
    repeat: Pair | None = None  # one that is given twice with the same value
    n_repeats: int = 0
    conflicts: dict[int, Pair] = field(default_factory=dict)  # by sample: given with two values


class Entries:
    """The values on disk, in sorted runs, so that any genes can be gathered in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._runs: list[_Run] = []
        self.count = 0

    def add(self, genes: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
        keys = genes.astype(np.int64) << _SAMPLE_BITS | samples
        order = np.argsort(keys, kind="stable")  # quick on what is nearly sorted
        entries = np.empty(len(keys), _ENTRY)
        entries["key"], entries["value"] = keys[order], values[order]
        with writing_to(self._path.parent), self._path.open("ab") as file:
            file.write(entries.data)
        self._runs.append(_Run(self.count, len(keys), entries["key"][::_STRIDE].copy()))
        self.count += len(keys)

    def gather(self, genes: range, n_samples: int) -> Gathered:
        """Return these genes' values, and the pairs among them that are given more than once."""
        shape = len(genes), n_samples
        found = Gathered(np.full(shape, np.nan), np.zeros(shape, bool))
        values, present = found.values.reshape(-1), found.present.reshape(-1)
        in_conflict = []

        def pair(place: int, one: float, other: float) -> Pair:
            gene, sample = divmod(int(place), n_samples)
            return Pair(genes.start + gene, sample, (float(one), float(other)))

        for keys, given in self._of_genes(genes):
            places = ((keys >> _SAMPLE_BITS) - genes.start) * n_samples + keys % 2**_SAMPLE_BITS
            in_run = np.append(False, places[1:] == places[:-1])
            if len(again := np.flatnonzero(in_run | present[places])):
                where, later = places[again], given[again]
                earlier = np.where(in_run[again], given[again - 1], values[where])
                differ = (earlier != later) & ~(np.isnan(earlier) & np.isnan(later))
                same, odd = np.flatnonzero(~differ), np.flatnonzero(differ)
                found.n_repeats += len(same)
                if len(same) and found.repeat is None:
                    found.repeat = pair(where[same[0]], earlier[same[0]], later[same[0]])
                for at in odd[np.unique(where[odd] % n_samples, return_index=True)[1]]:
                    conflict = pair(where[at], earlier[at], later[at])
                    found.conflicts.setdefault(conflict.sample, conflict)
                in_conflict.append(where[odd])
            values[places], present[places] = given, True
        for places in in_conflict:
            values[places] = np.nan
        return found

    def _of_genes(self, genes: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        bounds = [genes.start << _SAMPLE_BITS, genes.stop << _SAMPLE_BITS]
        with reading(str(self._path), "a working copy"), self._path.open("rb") as file:
            for run in self._runs:
                after, before = np.searchsorted(run.marks, bounds).tolist()
                low, high = max(after - 1, 0) * _STRIDE, min(before * _STRIDE, run.size)
                if low >= high:
                    continue
                entries = np.empty(high - low, _ENTRY)
                file.seek((run.first + low) * _ENTRY.itemsize)
                if file.readinto(entries.view(np.uint8).data) != entries.nbytes:
                    raise EOFError("it ends early")
                entries = entries[slice(*np.searchsorted(entries["key"], bounds).tolist())]
                if len(entries):
                    yield entries["key"], entries["value"]
