"""Tell a long table from a wide one, and find its columns of samples, genes and values.

A long table has a row for each pair of a sample and a gene.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.labels.given import Hints
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    PATIENT_ID_COLUMNS,
    SAMPLE_ID_COLUMNS,
    SYMBOL_COLUMNS,
    kind_of_ids,
    names_ids,
    plain,
)
from xiscan.phrases import as_option, quoted, unknown_name

if TYPE_CHECKING:
    from xiscan.io.tables.rows import Coded

_MOST_COLUMNS = 200
# More numeric columns than this are genes or samples, such as 'count_S1', 'count_S2', ...
_MOST_NAMED_MEASURES = 8
_MOST_UNNAMED_MEASURES = 20
_CELLS_TO_JUDGE = 1_200_000
_GENE_NAMES = GENE_ID_COLUMNS | {"protein", "proteinid", "proteingroup", "analyte", "metabolite"}
_SAMPLE_NAMES = SAMPLE_ID_COLUMNS | PATIENT_ID_COLUMNS
# What melt, pivot_longer, gather and stack call the column that was the header.
_MELTED_NAMES = {"variable", "name", "key", "var1", "var2", "ind", "level0", "level1"}
_VALUE_WORDS = frozenset(
    {"value", "count", "expr", "expression", "tpm", "fpkm", "rpkm", "cpm", "abundance"}
    | {"intensity", "numreads", "npx"}
)


@dataclass(frozen=True)
class Roles:
    sample: int
    gene: int
    value: int
    symbol: int | None
    about_samples: list[int]  # columns that may turn out to have one value for each sample
    other_measures: list[str]


def find_roles(table: Table, options: InputOptions, hints: Hints) -> Roles | None:
    """None for a wide table, most of which are known by their header alone."""
    is_wide = table.genes_in or table.column_facts or len(table.columns) > _MOST_COLUMNS
    if is_wide or not (header := _Header(table, options, hints)).may_be_long():
        return None
    return _Start(header).roles()


class _Header:
    """What the columns' names and types say."""

    def __init__(self, table: Table, options: InputOptions, hints: Hints) -> None:
        self.table, self.options, self.names = table, options, table.columns
        self.labelled = hints.labels.likely_ids if hints.labels is not None else set()
        self.wanted = [c for c, name in enumerate(self.names) if name in hints.columns]
        self.layer = None if options.layer == table.layer else options.layer  # not a sheet's name
        self.plain = list(map(plain, self.names))
        self.given_sample = [c for c, n in enumerate(self.names) if n == options.sample_column]
        self.given_gene = [c for c, n in enumerate(self.names) if n == options.gene_column]
        given = {*self.given_sample, *self.given_gene}
        self.is_declared = bool(self.given_sample and self.given_gene) and len(given) > 1
        free = [
            column
            for column, name in enumerate(self.names)
            if column in given or (column not in self.wanted and name not in options.ignore_column)
        ]
        id_names = ID_COLUMNS | _GENE_NAMES | _MELTED_NAMES
        self.measures = [c for c in free if c not in given and self._may_be_measure(c, id_names)]
        self.named_measures = list(filter(self._is_named_as_measure, self.measures))
        self.ids = [
            column
            for column in free
            if column not in self.measures
            and (column in given or column in table.not_numeric or self.plain[column] in id_names)
        ]

    def _is_named_as_measure(self, column: int) -> bool:
        name = self.plain[column].replace("country", "").replace("county", "")
        return self.names[column] == self.layer or any(word in name for word in _VALUE_WORDS)

    def _may_be_measure(self, column: int, id_names: frozenset[str]) -> bool:
        if column in self.table.not_numeric:  # a stray word is refused when it is read
            is_meant = self.names[column] == self.layer or self.plain[column] in _VALUE_WORDS
            return is_meant and not self.table.typed
        is_known = self.plain[column] in id_names | GENE_ANNOTATIONS
        return self.names[column] == self.layer or not is_known

    def named(self, names: frozenset[str] | set[str]) -> list[int]:
        return [column for column in self.ids if self.plain[column] in names]

    def may_be_long(self) -> bool:
        if len(self.ids) < 2 or not self.measures:
            return False
        if self.is_declared:
            return True
        if self.options.genes_in != "auto":
            return False
        if not self.labelled.isdisjoint(self.names[column] for column in self.measures):
            return False
        if self.named_measures:
            return len(self.named_measures) <= _MOST_NAMED_MEASURES
        has_genes = bool(self.given_gene or self.named(_GENE_NAMES))
        has_samples = bool(self.given_sample or self.named(_SAMPLE_NAMES))
        most = _MOST_UNNAMED_MEASURES if has_samples else 1
        return has_genes and len(self.measures) <= most


class _Start:
    """What the first rows say."""

    def __init__(self, header: _Header) -> None:
        from xiscan.io.tables.rows import batches, readable_columns

        self.header, self.place = header, header.table.name
        columns = readable_columns(header.table, header.wanted)
        height = _CELLS_TO_JUDGE // max(len(columns), 4)
        first = next(batches(header.table, columns, None, header.options, height), None)
        self.cells: dict[int, Coded] = (
            dict(zip(columns, first.columns, strict=True)) if first else {}
        )
        self.n_rows = len(first.columns[0].codes) if first else 0
        self.is_whole = self.n_rows < height
        self.ids = [column for column in header.ids if column in self.cells]

    def roles(self) -> Roles | None:
        header = self.header
        genes = self._gene_candidates()
        pairs = [(s, g) for g in genes or self.ids for s in self._sample_candidates(g, genes)]
        if not pairs or not self.n_rows:
            return None
        counts = [self._n_pairs(*pair) for pair in pairs]
        best = [pair for pair, count in zip(pairs, counts, strict=True) if count == max(counts)]
        if not self._is_long(*best[0]):
            return None
        if not genes:
            if header.table.in_memory and not header.labelled:
                return None  # a wide frame may repeat its ids
            raise self._which_are_the_genes(*best[0])
        self._check_options()
        gene = self._choose("the gene ids", "--gene-column", [g for _, g in best], self._as_genes)
        samples = [sample for sample, other in best if other == gene]
        sample = self._choose("the sample ids", "--sample-column", samples, self._as_samples)
        value, others = self._choose_value(sample, gene)
        rest = [c for c in self.cells if c not in (sample, gene, value) and header.names[c]]
        symbols = [c for c in rest if header.plain[c] in SYMBOL_COLUMNS]
        few = 2 * self.cells[sample].n_levels  # spellings that differ only in spaces are one value
        about = [c for c in rest if c in header.wanted or self.cells[c].n_levels <= few]
        about = [c for c in about if header.names[c] not in header.options.ignore_column]
        return Roles(sample, gene, value, min(symbols, default=None), about, others)

    def _kind(self, column: int) -> str | None:
        is_varied = self.cells[column].n_levels < self.n_rows or not self.is_whole
        return kind_of_ids(self.cells[column].levels()) if is_varied else None

    def _matches(self, column: int) -> int:
        labelled = self.header.labelled
        return len(labelled.intersection(self.cells[column].levels())) if labelled else 0

    def _gene_candidates(self) -> list[int]:
        header = self.header
        ids = [column for column in self.ids if column not in header.given_sample]
        if named := [c for c in header.given_gene or header.named(_GENE_NAMES) if c in ids]:
            return named
        ids = [c for c in ids if header.plain[c] not in _SAMPLE_NAMES and not self._matches(c)]
        if known := [column for column in ids if self._kind(column) == "genes"]:
            return known
        return [c for c in header.named(_MELTED_NAMES) if c in ids and self._kind(c) != "samples"]

    def _sample_candidates(self, gene: int, genes: list[int]) -> list[int]:
        header = self.header
        ids = [column for column in self.ids if column != gene]
        if header.given_sample:
            return [column for column in ids if column in header.given_sample]
        ids = [c for c in ids if header.plain[c] not in GENE_ANNOTATIONS | _GENE_NAMES]
        # A row counter would tell every pair apart.
        ids = [
            c
            for c in ids
            if self.cells[c].n_levels < self.n_rows or header.plain[c] in _SAMPLE_NAMES
        ]
        named = [c for c in ids if header.plain[c] in SAMPLE_ID_COLUMNS]
        return list(filter(self._matches, ids)) or named or ids

    def _n_pairs(self, one: int, other: int) -> int:
        first, second = self.cells[one], self.cells[other]
        return len(np.unique(first.codes.astype(np.int64) * second.n_levels + second.codes))

    def _is_long(self, sample: int, gene: int) -> bool:
        """Each sample comes with several genes, and each gene with several samples."""
        header, n_pairs = self.header, self._n_pairs(sample, gene)
        recurring = [3 * self.cells[c].n_levels <= 2 * n_pairs for c in (sample, gene)]
        has_measure = bool(header.named_measures) or len(header.measures) == 1
        if header.is_declared and has_measure:
            return True
        has_row_names = any(
            self.cells[c].n_levels == self.n_rows and not self.cells[c].levels()[0].isdigit()
            for c in self.ids
            if c in header.table.not_numeric and c not in (sample, gene)
        )
        if not (self._may_name_samples(sample) or header.plain[gene] in _SAMPLE_NAMES):
            # It could as well be an annotation of the genes in a wide table.
            has_one_measure = len(header.named_measures or header.measures) == 1
            return all(recurring) and has_one_measure and not has_row_names
        # The first rows of a large table may all be of one sample, or of one gene.
        if not (all(recurring) or (any(recurring) and has_measure and not self.is_whole)):
            return False
        looks_long = bool(header.named_measures) and 2 * n_pairs > self.n_rows
        return header.is_declared or looks_long or not has_row_names

    def _may_name_samples(self, column: int) -> bool:
        header = self.header
        if column in header.given_sample or header.plain[column] in _SAMPLE_NAMES | _MELTED_NAMES:
            return True
        if names_ids(header.names[column]) and self.cells[column].n_levels < self.n_rows / 2:
            return True
        return self._matches(column) > 0 or self._kind(column) == "samples"

    def _which_are_the_genes(self, one: int, other: int) -> XiscanError:
        """Any two factors of a study would look the same, so nothing is assumed."""
        if self.header.plain[other] in _SAMPLE_NAMES or self._matches(other):
            one, other = other, one
        sample, gene = self.header.names[one], self.header.names[other]
        return XiscanError(
            f"{self.place} looks like a long table, with a row for each {quoted(sample)} and "
            f"{quoted(gene)}, but nothing says which column has the genes. Name both, as in "
            f"{as_option('--sample-column', sample)} {as_option('--gene-column', gene)}."
        )

    def _check_options(self) -> None:
        options, names = self.header.options, self.header.names
        for name in (*options.ignore_column, options.gene_column):
            if name is not None and name not in names:
                raise unknown_name(self.place, "column", name, names)

    def _as_genes(self, column: int) -> tuple[Standing, object]:
        """Ids are preferred to symbols, which become the genes' names."""
        is_id = self.header.plain[column] not in SYMBOL_COLUMNS
        return Standing.PREFERRED if is_id else Standing.ORDINARY, self._texts(column)

    def _as_samples(self, column: int) -> tuple[Standing, object]:
        is_named = self.header.plain[column] in _SAMPLE_NAMES
        standing = (
            Standing.PREFERRED if is_named and not self._matches(column) else Standing.ORDINARY
        )
        # Without labels to join, it matters only which rows belong together.
        grouping = self.cells[column].codes.tolist()
        return standing, self._texts(column) if self.header.labelled else grouping

    def _texts(self, column: int) -> object:
        return self.cells[column].levels(), self.cells[column].codes.tolist()

    def _choose(
        self,
        what: str,
        option: str,
        columns: Sequence[int],
        judge: Callable[[int], tuple[Standing, object]],
    ) -> int:
        judged = {column: judge(column) for column in dict.fromkeys(columns)}
        candidates = [Candidate(self.header.names[c], c, judged[c][0]) for c in judged]
        question = Question(self.place, what, option)
        return choose(question, candidates, outcome=lambda column: judged[column][1]).value

    def _choose_value(self, sample: int, gene: int) -> tuple[int, list[str]]:
        """A number that is the same throughout a sample or a gene, such as an age, is no value."""
        header = self.header

        def varies(column: int) -> bool:
            return all(self._n_pairs(by, column) > self.cells[by].n_levels for by in recurring)

        recurring = [by for by in (sample, gene) if self.cells[by].n_levels < self.n_rows]
        measures = [column for column in header.measures if column in self.cells]
        exact = [c for c in measures if header.plain[c].removesuffix("s") in _VALUE_WORDS]
        likely = [column for column in measures if column in exact or varies(column)]
        candidates = [
            Candidate(
                header.names[c], c, Standing.ORDINARY if c in likely else Standing.LAST_RESORT
            )
            for c in measures
        ]
        if header.table.layer and not header.layer and len(likely) > 1:
            raise XiscanError(
                f"{self.place}: each row has several values. Leave out all but one, as with "
                + " ".join(as_option("--ignore-column", header.names[c]) for c in likely[1:])
                + "."
            )
        value = choose(
            Question(self.place, "the values", "--layer"), candidates, header.layer
        ).value
        return value, [header.names[column] for column in likely if column != value]
