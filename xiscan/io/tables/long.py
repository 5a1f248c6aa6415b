"""Tell a long table from a wide one, and find its columns of samples, genes and values.

A long table has a row for each pair of a sample and a gene.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.factor import MISSING_WORDS, Factor
from xiscan.io.labels.given import Hints
from xiscan.io.labels.matching import Claim, IdColumn, id_column, most_matches
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table, check_named_columns
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    PATIENT_ID_COLUMNS,
    SAMPLE_ID_COLUMNS,
    SYMBOL_COLUMNS,
    are_whole_numbers,
    kind_of_ids,
    names_ids,
    plain,
    words,
)
from xiscan.phrases import as_option, quoted, some

if TYPE_CHECKING:
    from xiscan.io.tables.arrow import Coded

_MOST_COLUMNS = 200
# More numeric columns than this are genes or samples, such as 'count_S1', 'count_S2', ...
_MOST_NAMED_MEASURES = 8
_MOST_UNNAMED_MEASURES = 20
_CELLS_TO_JUDGE = 1_200_000
_GENE_NAMES = GENE_ID_COLUMNS | {"protein", "proteinid", "proteingroup", "analyte", "metabolite"}
_GENE_NAMES |= {"proteingroups"}
# What else is measured. These name the genes only where no column above does.
_FEATURE_NAMES = words(
    "olinkid seqid aptname uniprot proteinname proteinaccessions precursor precursorid peptide "
    "peptidesequence strippedsequence modifiedsequence modifiedpeptide peptidemodifiedsequence "
    "lipid lipidname molecule moleculename metabolitename analytename"
)
# These may as well be a treatment, so they count only beside a column that is named as a value.
_DOUBTFUL_NAMES = words("target targetname detector compound compoundname marker cytokine")
_SAMPLE_NAMES = SAMPLE_ID_COLUMNS | PATIENT_ID_COLUMNS
_SAMPLE_NAMES |= words("filename rawfile replicatename runid runname")
# Spectronaut puts the level before each name: 'R.FileName', 'PG.Genes'.
_LEVEL = re.compile(r"^(R|PG|PEP|EG|FG|F)[._](?=[A-Z])")
# What melt, pivot_longer, gather and stack call the column that was the header.
_MELTED_NAMES = {"variable", "name", "key", "var1", "var2", "ind", "level0", "level1"}
_VALUE_WORDS = frozenset(
    {"value", "count", "expr", "expression", "tpm", "fpkm", "rpkm", "cpm", "abundance"}
    | {"intensity", "numreads", "npx"}
)
# Tables of cells have such columns too, so these count only where samples and genes are named.
_QUANTITY = re.compile(r"quantity|area|lfq|concentration|signal|^(rfu|mfi|conc|c[tq](mean)?)$")
_MOST_CROSSED = 12  # columns that are tried in pairs
_MOST_NUMBERED = 4  # numeric columns, among which ids such as Entrez's are looked for
_FEWEST_SAMPLES = 4  # fewer are rather the classes of some factor


@dataclass(frozen=True)
class Roles:
    """The columns of a long table."""

    sample: int
    gene: int
    value: int
    symbol: int | None
    about_samples: list[int]  # columns that may turn out to have one value for each sample
    other_measures: list[str]
    finer: list[str]  # options for columns that tell apart the rows of a repeated pair
    has_labels: bool  # so the samples that no scan uses can be told


def find_roles(table: Table, options: InputOptions, hints: Hints) -> Roles | None:
    """Find the columns of a long table. None for a wide one, which its header often shows."""
    is_wide = table.genes_in or table.column_facts or len(table.columns) > _MOST_COLUMNS
    if is_wide or not (header := _Header(table, options, hints)).may_be_long():
        return None
    return _Start(header).roles()


def check_is_wide(
    table: Table, options: InputOptions, hints: Hints, ids: int | None, values: Sequence[int]
) -> None:
    """Refuse, or warn of, a long table whose names gave no sign of it. It would be one gene.

    `ids` and `values` are its columns when it is read with genes in columns. It looks long if its
    rows cross two other columns, of which one fixes the labels. So do a few genes over donors and
    visits, and the refusal is kept for tables that have nothing else to say for them.
    """
    if options.genes_in != "auto" or len(values) > _MOST_UNNAMED_MEASURES:
        return
    unused = set(range(len(table.columns))).difference(values, table.opaque)
    taken = {"", *hints.columns, *options.ignore_column}
    columns = [c for c in sorted(unused) if table.columns[c] not in taken][:_MOST_CROSSED]
    few = values if 1 < len(values) <= _MOST_NUMBERED else []
    few = [c for c in few if not table.typed or table.value_type([c]).kind in "iu"]
    numbered = [column for column in few if are_whole_numbers(table.head(column))]
    columns += numbered
    if len(columns) < 2:
        return
    own = [name for name in hints.columns if name in table.columns]
    has_row_ids = ids is not None and len(set(cells := table.texts(ids))) == len(cells)
    has_row_ids = has_row_ids and not table.is_row_counter(ids or 0)
    if has_row_ids and (len(values) > 1 or id_column(table, ids or 0).claim > Claim.NONE):
        return
    table.expect(columns)
    labels = [table.factor(table.columns.index(n)) for n in own if n not in options.kept_values]
    given, joined = hints.labels, None
    if (
        given is not None
        and (not given.has_ids or given.default_index)
        and len(given) == table.n_rows
    ):
        labels += map(given.column, given.wanted)
    elif given is not None:
        if ids is None or not options.kept_values.keys().isdisjoint(own):
            return  # --keep may choose among a sample's rows
        joined = ids
    if not (found := _crossed_columns(table, columns, numbered, labels, joined)):
        return
    sample, gene, is_once = found
    if not (rest := [column for column in values if column not in (sample, gene)]):
        return
    message = _looks_long(table, sample, gene)
    if joined is None:
        shown = some(table.columns[column] for column in values)
        message += f" If each row is a sample, and the genes are {shown}, give --genes-in columns."
    names = [_plain_name(table.columns[column]) for column in rest]
    is_value = len(rest) == 1 or any(n in _VALUE_WORDS or _QUANTITY.search(n) for n in names)
    # A join would refuse the repeated ids in any case.
    if is_once and (joined is not None or (is_value and given is None and not has_row_ids)):
        raise XiscanError(message)
    if is_once or len(rest) == 1:
        table.warnings.append(f"Each row is scanned as a sample, though {message}")


def _crossed_columns(
    table: Table, columns: list[int], numbered: list[int], labels: list[Factor], joined: int | None
) -> tuple[int, int, bool] | None:
    """Find a column of samples and one of genes, and say whether each pair has only one row.

    Failing such a pair, one will do in which every sample has every gene, equally often. Those
    `numbered` could be genes themselves, and count only if nearly every pair has its one row.
    """
    n_rows = table.n_rows
    factors = {column: table.factor(column) for column in columns}
    codes = {c: f.codes + 1 for c, f in factors.items() if 2 <= len(f.levels) <= n_rows / 2}
    samples = [
        column
        for column in codes
        if joined in (None, column)
        and all(_is_fixed_by(label.codes, codes[column]) for label in labels)
    ]
    merits = {}
    for sample, gene in product(samples, codes):
        n_samples, n_genes = len(factors[sample].levels), len(factors[gene].levels)
        if sample == gene or n_samples < _FEWEST_SAMPLES:
            continue
        counts = np.unique(_pair_codes(codes[sample], codes[gene]), return_counts=True)[1]
        is_even = len(counts) == n_samples * n_genes and counts.min() == counts.max()
        if sample in numbered or gene in numbered:
            is_crossed = len(counts) >= max(0.9 * n_rows, 0.8 * n_samples * n_genes, 12)
        else:
            is_crossed = is_even or len(counts) >= 0.9 * n_rows
        if is_crossed:
            merits[sample, gene] = len(counts), _plain_name(table.columns[sample]) in _SAMPLE_NAMES
    best = max(merits, key=merits.__getitem__, default=None)
    return (*best, merits[best][0] >= 0.9 * n_rows) if best else None


def _looks_long(table: Table, sample: int, gene: int) -> str:
    samples, genes = table.columns[sample], table.columns[gene]
    return (
        f"{table.name} looks like a long table, with a row for each {quoted(samples)} and "
        f"{quoted(genes)}, but nothing says which column has the genes. Name both, as in "
        f"{as_option('--sample-column', samples)} {as_option('--gene-column', genes)}."
    )


def _plain_name(name: str) -> str:
    return plain(_LEVEL.sub("", name))


def _pair_codes(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one.astype(np.int64) * (int(other.max(initial=0)) + 1) + other


def _n_pairs(one: np.ndarray, other: np.ndarray) -> int:
    return len(np.unique(_pair_codes(one, other)))


def _is_fixed_by(codes: np.ndarray, by: np.ndarray) -> bool:
    """Whether all rows with one code in `by` have one code in `codes`."""
    seen = np.zeros(int(by.max(initial=0)) + 1, codes.dtype)
    seen[by] = codes
    return bool((seen[by] == codes).all())


class _Header:
    """What the columns' names and types say."""

    def __init__(self, table: Table, options: InputOptions, hints: Hints) -> None:
        self.table, self.options, self.names = table, options, table.columns
        self.labels = hints.labels
        self.labelled = hints.labels.likely_ids if hints.labels is not None else set()
        self.wanted = [c for c, name in enumerate(self.names) if name in hints.columns]
        self.layer = None if options.layer == table.layer else options.layer  # not a sheet's name
        self.plain = list(map(_plain_name, self.names))
        self.given_sample = [c for c, n in enumerate(self.names) if n == options.sample_column]
        self.given_gene = [c for c, n in enumerate(self.names) if n == options.gene_column]
        given = {*self.given_sample, *self.given_gene}
        self.is_declared = bool(self.given_sample and self.given_gene) and len(given) > 1
        free = [
            column
            for column, name in enumerate(self.names)
            if column in given or (column not in self.wanted and name not in options.ignore_column)
        ]
        id_names = ID_COLUMNS | _GENE_NAMES | _FEATURE_NAMES | _MELTED_NAMES
        self.measures = [c for c in free if c not in given and self._may_be_measure(c, id_names)]
        self.ids = [
            column
            for column in free
            if column not in self.measures
            and (column in given or column in table.not_numeric or self.plain[column] in id_names)
        ]
        self.named_measures = list(filter(self._is_named_as_measure, self.measures))
        self.has_samples = bool(self.given_sample or self.named(_SAMPLE_NAMES))
        quantities = [column for column in self.measures if _QUANTITY.search(self.plain[column])]
        self.quantities = quantities
        self.features = self.named(_FEATURE_NAMES)
        if self.has_samples and (quantities or self.named_measures):
            self.features = self.features or self.named(_DOUBTFUL_NAMES)
        self.has_genes = bool(self.given_gene or self.named(_GENE_NAMES) or self.features)
        # An instrument's report, which may have any number of further columns.
        self.is_report = self.has_genes and self.has_samples and bool(quantities)
        if self.is_report:
            self.named_measures = sorted({*self.named_measures, *quantities})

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
            return self.is_report or len(self.named_measures) <= _MOST_NAMED_MEASURES
        most = _MOST_UNNAMED_MEASURES if self.has_samples else 1
        return self.has_genes and len(self.measures) <= most


class _Start:
    """What the first rows say."""

    def __init__(self, header: _Header) -> None:
        from xiscan.io.tables.arrow import coded_batches

        self.header, self.place = header, header.table.name
        columns = header.table.streamed_columns(header.wanted)
        height = _CELLS_TO_JUDGE // max(len(columns), 4)
        first = next(coded_batches(header.table, columns, None, height), None)
        self.cells: dict[int, Coded] = (
            dict(zip(columns, first.columns, strict=True)) if first else {}
        )
        self.n_rows = len(first.columns[0].codes) if first else 0
        self.is_whole = self.n_rows < height
        self.ids = [column for column in header.ids if column in self.cells]
        self.empty = [column for column in self.ids if self._is_empty(column)]
        self.ids = [column for column in self.ids if column not in self.empty]
        self.matched = self._matching_the_labels()

    def roles(self) -> Roles | None:
        header = self.header
        genes = self._gene_candidates()
        self._check_not_empty(genes)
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
            raise self._which_are_the_genes(best)
        check_named_columns(header.table, header.options)
        gene = self._choose("the gene ids", "--gene-column", [g for _, g in best], self._as_genes)
        samples = [sample for sample, other in best if other == gene]
        sample = self._choose("the sample ids", "--sample-column", samples, self._as_samples)
        value, others = self._choose_value(sample, gene)
        rest = [c for c in self.cells if c not in (sample, gene, value) and header.names[c]]
        symbols = [c for c in rest if header.plain[c] in SYMBOL_COLUMNS]
        few = 2 * self.cells[sample].n_levels  # spellings that differ only in spaces are one value
        about = [c for c in rest if c in header.wanted or self.cells[c].n_levels <= few]
        about = [c for c in about if header.names[c] not in header.options.ignore_column]
        finer = self._finer_options(sample, gene, value)
        has_labels = header.labels is not None or bool(header.wanted)
        return Roles(
            sample, gene, value, min(symbols, default=None), about, others, finer, has_labels
        )

    def _is_empty(self, column: int) -> bool:
        cells = self.cells[column]
        return cells.n_levels < 3 and MISSING_WORDS.issuperset(cells.levels())

    def _check_not_empty(self, genes: list[int]) -> None:
        """Refuse a table that would be long, had a step before it not lost one kind of id."""
        header = self.header
        samples = [c for c in self.ids if header.plain[c] in _SAMPLE_NAMES or c in self.matched]
        samples += [c for c in self.ids if c in header.given_sample]
        lost_genes = header.given_gene or header.named(_GENE_NAMES | _FEATURE_NAMES)
        lost_samples = header.given_sample or header.named(_SAMPLE_NAMES)
        for lost, found, others, option in (
            (lost_genes, genes and not header.given_gene, samples, "--gene-column"),
            (lost_samples, samples and not header.given_sample, genes, "--sample-column"),
        ):
            recur = others and all(2 * self.cells[c].n_levels <= self.n_rows for c in others)
            if lost and set(lost) <= set(self.empty) and recur and not found:
                raise XiscanError(
                    f"{self.place} looks like a long table, but its column "
                    f"{quoted(header.names[lost[0]])} is empty"
                    f"{'' if self.is_whole else f' in the first {self.n_rows:,} rows'}. Check the "
                    f"step that made it; if another column has those ids, name it with {option}."
                )

    def _matching_the_labels(self) -> list[int]:
        """Return the columns that have ids of the labels: as written, or failing all, repaired."""
        labels = self.header.labels
        if labels is None or not labels.has_ids:
            return []
        theirs = [IdColumn(None, list(self.header.labelled))]
        ours = {column: IdColumn(None, self.cells[column].levels()) for column in self.ids}
        exact = [column for column in ours if most_matches(ours[column], theirs, loosely=False)]
        if exact or self.header.has_samples:
            return exact
        return [c for c in ours if most_matches(ours[c], theirs, loosely=True)]

    def _finer_options(self, sample: int, gene: int, value: int) -> list[str]:
        """Return options for other columns of ids, under which each pair has one value."""
        if self._settles(sample, gene, value):
            return []
        names = self.header.names
        others = sorted(self.ids, key=lambda column: self.cells[column].n_levels)
        others = [c for c in others if c not in (sample, gene) and names[c]]
        others = [c for c in others if self.cells[c].n_levels < self.n_rows or not self.is_whole]
        options = []
        for column in others:
            if self._is_fixed_by(gene, column) and self._settles(sample, column, value):
                options.append(as_option("--gene-column", names[column]))
            elif self._is_fixed_by(sample, column) and self._settles(column, gene, value):
                options.append(as_option("--sample-column", names[column]))
        return options[:3]

    def _settles(self, sample: int, gene: int, value: int) -> bool:
        """Whether each pair of these two columns has only one value."""
        pairs = _pair_codes(self.cells[sample].codes, self.cells[gene].codes)
        distinct, pairs = np.unique(pairs, return_inverse=True)
        return len(distinct) == self.n_rows or _is_fixed_by(self.cells[value].codes, pairs)

    def _is_fixed_by(self, column: int, by: int) -> bool:
        return _is_fixed_by(self.cells[column].codes, self.cells[by].codes)

    def _kind(self, column: int) -> str | None:
        is_varied = self.cells[column].n_levels < self.n_rows or not self.is_whole
        return kind_of_ids(self.cells[column].levels()) if is_varied else None

    def _gene_candidates(self) -> list[int]:
        header = self.header
        ids = [column for column in self.ids if column not in header.given_sample]
        if named := [c for c in header.given_gene or header.named(_GENE_NAMES) if c in ids]:
            return named
        ids = [c for c in ids if header.plain[c] not in _SAMPLE_NAMES and c not in self.matched]
        if features := [column for column in header.features if column in ids]:
            return features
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
        return [c for c in ids if c in self.matched] or named or ids

    def _n_pairs(self, one: int, other: int) -> int:
        return _n_pairs(self.cells[one].codes, self.cells[other].codes)

    def _is_long(self, sample: int, gene: int) -> bool:
        """Whether each sample comes with several genes, and each gene with several samples."""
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
        is_replicated = header.is_report and 2 * len(header.quantities) >= len(header.measures)
        return header.is_declared or looks_long or is_replicated or not has_row_names

    def _may_name_samples(self, column: int) -> bool:
        header = self.header
        if column in header.given_sample or header.plain[column] in _SAMPLE_NAMES | _MELTED_NAMES:
            return True
        if names_ids(header.names[column]) and self.cells[column].n_levels < self.n_rows / 2:
            return True
        return column in self.matched or self._kind(column) == "samples"

    def _which_are_the_genes(self, pairs: list[tuple[int, int]]) -> XiscanError:
        """Build the refusal for a table in which no name tells the genes from any other factor."""
        header = self.header
        labels = [column for column in header.wanted if column in self.cells]

        def merit(pair: tuple[int, int]) -> tuple[bool, bool, bool]:
            sample = pair[0]
            has_one_label = all(self._is_fixed_by(label, sample) for label in labels)
            return has_one_label, sample in self.matched, header.plain[sample] in _SAMPLE_NAMES

        sample, gene = max([*pairs, *(pair[::-1] for pair in pairs)], key=merit)
        return XiscanError(_looks_long(header.table, sample, gene))

    def _as_genes(self, column: int) -> tuple[Standing, object]:
        """Rank a column as gene ids. Ids are preferred to symbols, which become the names."""
        name = self.header.plain[column]
        is_id = name not in SYMBOL_COLUMNS and name != "uniprot"  # Olink's panels share proteins
        return Standing.PREFERRED if is_id else Standing.ORDINARY, self._texts(column)

    def _as_samples(self, column: int) -> tuple[Standing, object]:
        is_named = self.header.plain[column] in _SAMPLE_NAMES
        standing = (
            Standing.PREFERRED if is_named and column not in self.matched else Standing.ORDINARY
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
        """Choose the column of values, and name the others that could be.

        A number that is the same throughout a sample or a gene, such as an age, is no value.
        """
        header = self.header

        def varies(column: int) -> bool:
            return all(self._n_pairs(by, column) > self.cells[by].n_levels for by in recurring)

        recurring = [by for by in (sample, gene) if self.cells[by].n_levels < self.n_rows]
        measures = [column for column in header.measures if column in self.cells]
        if header.is_report:  # so that a refusal offers quantities before q-values
            measures.sort(key=lambda column: column not in header.quantities)
        exact = [c for c in measures if header.plain[c].removesuffix("s") in _VALUE_WORDS]
        likely = [column for column in measures if column in exact or varies(column)]
        if header.is_report:  # a protein's quantity is the same for all its peptides
            likely = [c for c in measures if c in likely or c in header.quantities]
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
