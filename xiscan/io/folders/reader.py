"""A folder with a file for each sample, as one matrix. The files are joined by gene id."""

from __future__ import annotations

import zlib
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, factor_of_texts, trim_all
from xiscan.io.folders.files import (
    FileRows,
    Found,
    SampleFile,
    choose_output,
    files_within,
    find_files,
    sample_file,
    unpacked,
)
from xiscan.io.folders.programs import NO_FEATURE, PLAIN_PROGRAM, STRANDS, Evidence, is_counter
from xiscan.io.folders.samples import (
    SAMPLE_ID,
    FolderSamples,
    bare,
    name_samples,
    shared_ending,
)
from xiscan.io.matrices.base import Matrix
from xiscan.io.matrices.staging import Piece, StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.sources import ReadRequest, Source
from xiscan.io.workspace import MIB
from xiscan.phrases import as_option, counted, some, unknown_name

_ORDERS_KEPT = 4  # nearly always, every file has the first one's
_BYTES_PER_THREAD = 64 * MIB  # a file's text, twice over, and what Arrow makes of it
_STRANDED_SHARE = 0.8  # of the reads on one strand; an unstranded library has a half
_UNASSIGNED_SHARE = 0.8  # of the reads in no gene; introns alone seldom take more than 0.6
_READS_TO_JUDGE = 1000
_DISTINCT_VALUES_TO_JUDGE = 10  # with fewer, two samples may be alike by chance


class Order(NamedTuple):
    """The rows of a file that are genes, and their places among all genes."""

    ids: pa.Array
    rows: np.ndarray
    genes: np.ndarray
    no_feature: int | None  # the row in which htseq-count counts reads outside all genes


class GeneList:
    """Every gene of every file, in the order in which they are met."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.counters: dict[str, None] = {}
        self._places: dict[str, int] = {}
        self._orders: list[Order] = []
        self._first_file = ""

    def order_of(self, file: SampleFile, rows: FileRows) -> Order:
        for order in self._orders:
            if order.ids.equals(rows.ids):
                return order
        names = trim_all(rows.ids.to_pylist())
        self.counters.update(dict.fromkeys(filter(is_counter, names)))
        is_blank = np.isnan(rows.values).tolist()
        kept = [at for at, n in enumerate(names) if not is_counter(n) and (n or not is_blank[at])]
        genes = self._place(file, [names[at] for at in kept])
        no_feature = next((names.index(n) for n in NO_FEATURE if n in names), None)
        order = Order(rows.ids, np.array(kept, np.intp), np.array(genes, np.intp), no_feature)
        self._orders[_ORDERS_KEPT - 1 :] = [order]
        return order

    def _place(self, file: SampleFile, names: list[str]) -> Sequence[int]:
        if not self.ids:
            self.ids, self._first_file = names, file.name
            self._places = {name: at for at, name in enumerate(names)}
        if names == self.ids:
            return range(len(names))
        if len(set(names)) < len(names) or len(self._places) < len(self.ids):
            repeated = [n for ids in (names, self.ids) for n, c in Counter(ids).items() if c > 1]
            raise XiscanError(
                f"{file.name} and {self._first_file} list their genes differently, and cannot be "
                f"joined by id because some ids repeat ({some(dict.fromkeys(repeated))}). "
                "Give each gene its own id."
            )
        new = [name for name in names if name not in self._places]
        if 2 * (len(names) - len(new)) < min(len(names), len(self.ids)):
            raise XiscanError(
                f"{file.name} has few genes in common with {self._first_file}: it has "
                f"{some(new, 3)}, and the other {some(self.ids, 3)}. Count every sample with the "
                "same gene annotation, or move what does not belong out of the folder."
            )
        self._places.update(zip(new, range(len(self.ids), len(self.ids) + len(new)), strict=True))
        self.ids += new
        return [self._places[name] for name in names]


def about_absent_genes(
    place: str, files: Sequence[SampleFile], counts: Sequence[int], rare: Sequence[str]
) -> str:
    """`counts` are the genes in each file, and `rare` those that not every file has."""
    tally = Counter(counts)
    usual = max(tally, key=lambda count: (tally[count], count))
    odd = [(file, count) for file, count in zip(files, counts, strict=True) if count != usual]
    for file, count in odd:
        if count < usual and file.ends_in_mid_line():
            raise XiscanError(
                f"{file.name} stops in the middle of a line, after {count:,} of {usual:,} genes. "
                "It is truncated: copy it again, or remove it."
            )
    listed = some((f"{file.within}: {count:,}" for file, count in odd), 8)
    sizes = f"Most list {usual:,}, but not {listed}. " if odd else ""
    return (
        f"{place}: the files differ in their genes. {sizes}{counted(len(rare), 'gene')} "
        f"({some(rare)}) will be missing, not zero, in the samples that lack them. Check that the "
        "files are complete, and were made with one gene annotation."
    )


def is_sample_folder(source: Source) -> bool:
    """Unless it is a table in Parquet parts, which may have one small text file among them."""
    samples, has_parts = 0, False
    for within in files_within(source):
        path = source.path / within
        if within.suffix in (".parquet", ".pq", ".parq") or _starts_as_parquet(path):
            has_parts = True
        elif file := sample_file(source, within, InputOptions()):
            heading = file.heading
            samples += heading.evidence != Evidence.NAMED_AS_A_LOG and not heading.numbers_between
            if samples > 1:
                return True
    return not has_parts


def _starts_as_parquet(path: Path) -> bool:
    try:
        return path.is_file() and Source(path.name, path).first_bytes(4) == b"PAR1"
    except XiscanError:
        return False


def open_sample_folder(request: ReadRequest) -> FolderMatrix:
    place, options = request.source.name, request.options
    found = find_files(request)
    if not found.samples:
        raise _no_samples(request.source, found.others)
    if options.genes_in == "columns":
        raise XiscanError(f"{place}: these files have their genes in rows. Leave out --genes-in.")
    notes: list[str] = []
    warnings: list[str] = []
    output, measure = choose_output(place, found, options.layer, notes, warnings)
    files = found.samples[output]
    if len(files) == 1 and (request.labels is not None or request.wanted):
        raise XiscanError(
            f"{place} holds only one sample's file ({files[0].within}). Give the folder that holds "
            "the files of all the samples."
        )
    has_symbols = all(file.heading.output.symbols for file in files)
    gene_columns = [output.ids, output.symbols if output.symbols and has_symbols else ""]
    if options.gene_column not in (None, *filter(None, gene_columns)):
        raise unknown_name(place, "gene column", options.gene_column or "", gene_columns)
    samples = name_samples(request, found, files)
    matrix = FolderMatrix(request, samples, measure)
    matrix.layer_of_counts = output.reads
    matrix.notes += notes + samples.notes
    if options.layer is None and set(STRANDS) == set(output.measures):
        matrix.notes += _offer_strand(place, files[0])
    matrix.warnings += warnings + _unread_files(request, found, files, samples) + samples.warnings
    return matrix


def _no_samples(folder: Source, others: list[PurePath]) -> XiscanError:
    """Say what the folder holds instead, and how to get a matrix from it."""
    if any("isoforms.quantification" in path.name for path in others):
        return XiscanError(
            f"{folder.name} holds the GDC's miRNA isoforms, which differ from file to file and are "
            "not read. Download the files of the type 'miRNA Expression Quantification'."
        )
    holds = "It is empty. Give the matrix file itself, or the folder that holds those."
    if others:
        holds = (
            f"It holds {some(map(str, others))}. If one of these is the matrix, give it. If each "
            "is a sample, join them into one table or h5ad file first."
        )
    return XiscanError(
        f"{folder.name} is a folder without a file for each sample (from the GDC, salmon, "
        "kallisto, RSEM, STAR, featureCounts or htseq-count), Parquet parts, Zarr or a matrix.mtx. "
        f"{holds}"
    )


def _unread_files(
    request: ReadRequest, found: Found, files: list[SampleFile], samples: FolderSamples
) -> list[str]:
    """Files that are named like the samples' but are not like them inside; folders without any."""
    folder, paths = request.source, [file.within for file in files]
    labelled = request.labels.likely_ids if request.labels is not None else set()
    ending, depths = shared_ending(paths), {len(path.parts) for path in paths}

    def is_named_as_a_sample(path: PurePath) -> bool:
        name, file = unpacked(path.name), folder.path / path
        if len(path.parts) not in depths or not name.endswith(ending):
            return False
        if ending.lower() not in ("", ".txt", ".tsv", ".csv", ".tab"):
            return True
        # Any small table may have such an ending.
        is_empty = not (file.is_file() and file.stat().st_size)
        return is_empty or (bool(ending) and bare(name) in labelled)

    unread = [path.as_posix() for path in filter(is_named_as_a_sample, found.others)]
    has_a_folder_each = 1 not in depths and len({path.parts[0] for path in paths}) == len(paths)
    if has_a_folder_each and SAMPLE_ID not in samples.columns:  # a sheet says what is missing
        known = {file.within.parts[0] for kind in found.samples.values() for file in kind}
        known |= {path.partition("/")[0] for path in unread}
        names = sorted(path.name for path in folder.path.iterdir() if path.is_dir())
        unread += [f"{name}/" for name in names if name not in known and name[0] not in "._"]
    if not unread:
        return []
    return [
        f"{folder.name}: no sample could be read from {some(unread, 8)} ({len(unread):,} in all). "
        "If those should be samples, they are empty, damaged or incomplete: make them again."
    ]


def _offer_strand(place: str, file: SampleFile) -> list[str]:
    totals = {strand: file.total(strand) for strand in STRANDS[1:]}
    return [
        f"{place}: {file.within} has {total / sum(totals.values()):.0%} of its reads on one "
        f"strand, so the library looks stranded. --layer {strand} would tell overlapping genes "
        "apart."
        for strand, total in totals.items()
        if total > _STRANDED_SHARE * sum(totals.values())
    ]


def _check_strand(matrix: Matrix, strand: str, shares: dict[PurePath, float]) -> None:
    """Tell of the files that have too small a share of their reads on the strand being scanned."""
    short = {path: share for path, share in shares.items() if share < _STRANDED_SHARE}
    if not short:
        return
    n_opposite = sum(share < 1 - _STRANDED_SHARE for share in short.values())
    is_unstranded = len(short) == len(shares) and not n_opposite
    better, cause = STRANDS[0], "The libraries are not all stranded in the same way"
    if n_opposite == len(shares):
        better, cause = _other_strand(strand), "That is the wrong strand"
    elif is_unstranded:
        cause = "The libraries look unstranded"
    least = min(short, key=short.__getitem__)
    # Half of an unstranded library's reads are fewer, but not wrong.
    (matrix.notes if is_unstranded else matrix.warnings).append(
        f"{matrix.name}: {strand} misses many reads in {len(short):,} of "
        f"{counted(len(shares), 'file')}; in {least} it has {short[least]:.0%} of them. {cause}: "
        f"give {as_option('--layer', better)}."
    )


def _other_strand(strand: str) -> str:
    return STRANDS[2] if strand == STRANDS[1] else STRANDS[1]


class _ValueChecks:
    """What each file's values give away: a wrong strand, or a copy of another file."""

    def __init__(self, measure: str) -> None:
        self._measure = measure
        self._strand_shares: dict[PurePath, float] = {}
        self._unassigned_shares: dict[PurePath, float] = {}
        self._by_values: dict[tuple[int, float], list[PurePath]] = {}

    def add(self, file: SampleFile, rows: FileRows, order: Order) -> None:
        values = rows.values[order.rows]
        total = float(np.nansum(values))
        if len(np.unique(values[values != 0][:1000])) >= _DISTINCT_VALUES_TO_JUDGE:
            self._by_values.setdefault((zlib.crc32(values.data), total), []).append(file.within)
        if self._measure in STRANDS[1:]:
            opposite = np.nansum(file.read(_other_strand(self._measure)).values[order.rows])
            if total + opposite > 0:
                self._strand_shares[file.within] = total / (total + opposite)
        elif file.heading.output.program == PLAIN_PROGRAM and order.no_feature is not None:
            unassigned = rows.values[order.no_feature]
            if unassigned > max(_READS_TO_JUDGE, _UNASSIGNED_SHARE * (total + unassigned)):
                self._unassigned_shares[file.within] = unassigned / (total + unassigned)

    def report(self, matrix: Matrix) -> None:
        _check_strand(matrix, self._measure, self._strand_shares)
        if shares := self._unassigned_shares:
            listed = some((f"{path}: {share:.0%}" for path, share in shares.items()), 3)
            matrix.warnings.append(
                f"{matrix.name}: in {counted(len(shares), 'file')} most reads fall in no gene "
                f"({listed}), as they do when the wrong strand is counted. Check how "
                "htseq-count's option 'stranded' was set, and count them again."
            )
        if copies := [" = ".join(map(str, same)) for same in self._by_values.values() if same[1:]]:
            matrix.warnings.append(
                f"{matrix.name}: some files hold the very same values ({some(copies, 4)}), and "
                "each is scanned as a sample. Copies make false hits: move them out of the folder."
            )


class FolderMatrix(StagedMatrix):
    """The genes are known only when every file has been read, so that pass keeps the values too.

    It is repeated only if they do not fit in memory, or if a later file has genes of its own.
    """

    def __init__(self, request: ReadRequest, samples: FolderSamples, measure: str) -> None:
        super().__init__(request.source.name, request.workspace)
        self._files, self._columns, self.layer = samples.files, samples.columns, measure
        self._measure, self._gene_column = measure, request.options.gene_column
        self._genes = GeneList()
        self._has_symbols = all(file.heading.output.symbols for file in samples.files)
        self._values: np.ndarray | None = None  # samples × genes
        self.dtype = np.dtype(float)
        self.sample_ids, self.n_samples = samples.ids, len(samples.ids)
        self.annotation_names = self.id_column_names = list(samples.columns)
        self.files = [*(sample.file.source.files[0] for sample in samples.files), *samples.sheets]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_values": None}

    def close(self) -> None:
        self._values = None
        super().close()

    def selection(self) -> object:
        return self._measure, self._files[0].decimal, [str(file.within) for file in self._files]

    def annotation(self, name: str) -> Factor:
        return factor_of_texts(self._columns[name])

    @cached_property
    def gene_ids(self) -> list[str]:  # type: ignore[override]
        ids, symbols = self._survey
        return symbols if symbols and self._by_symbol else ids

    @cached_property
    def gene_names(self) -> list[str] | None:  # type: ignore[override]
        return None if self._by_symbol else self._survey[1]

    @property
    def _by_symbol(self) -> bool:
        return self._gene_column not in (None, self._files[0].heading.output.ids)

    @cached_property
    def _survey(self) -> tuple[list[str], list[str] | None]:
        """The ids and the symbols of all files' genes."""
        genes, counts, checks = self._genes, [], _ValueChecks(self._measure)
        symbols: dict[str, str] = {}
        n_files = np.zeros(0, np.int32)  # that have each gene
        for sample, (file, rows) in enumerate(self._each_file()):
            order = genes.order_of(file, rows)
            checks.add(file, rows, order)
            if len(genes.ids) > len(n_files):
                n_files = np.append(n_files, np.zeros(len(genes.ids) - len(n_files), np.int32))
                symbols = file.symbols() | symbols if self._has_symbols else {}
                fits = not sample and self.workspace.holds(8 * self.n_samples * len(n_files))
                self._values = np.empty((self.n_samples, len(n_files))) if fits else None
            n_files[order.genes] += 1
            counts.append(len(order.genes))
            if self._values is not None:
                self._values[sample] = np.nan
                self._values[sample, order.genes] = rows.values[order.rows]
        if genes.counters:
            self.notes.append(
                f"{self.name}: left out {counted(len(genes.counters), 'row')} of reads that belong "
                f"to no gene ({some(genes.counters, 5)})."
            )
        if rare := [genes.ids[at] for at in np.flatnonzero(n_files < self.n_samples).tolist()]:
            self.warnings.append(about_absent_genes(self.name, self._files, counts, rare))
        checks.report(self)
        self.warnings += [warning for file in self._files for warning in file.warnings][:1]
        return genes.ids, [symbols[gene] for gene in genes.ids] if symbols else None

    def _each_file(self) -> Iterator[tuple[SampleFile, FileRows]]:
        """In order, with a few read ahead by other threads."""
        threads = max(
            min(self.workspace.threads, self.workspace.memory // 4 // _BYTES_PER_THREAD), 1
        )
        waiting, ahead = iter(self._files), deque[Future[FileRows]]()
        with ThreadPoolExecutor(threads) as pool:
            for file in self._files:
                for later in islice(waiting, threads + 1 - len(ahead)):
                    ahead.append(pool.submit(later.read, self._measure))
                yield file, ahead.popleft().result()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        n_genes = len(self.gene_ids)
        if self._values is not None:
            yield Piece(start, 0, self._values[:, start:stop].T, 1)
            return
        height = max(self.workspace.piece_bytes // (8 * (stop - start)), 1)
        files, row = self._each_file(), np.empty(n_genes)
        for first in range(0, self.n_samples, height):
            values = np.empty((min(height, self.n_samples - first), stop - start))
            for at, (file, rows) in enumerate(islice(files, len(values))):
                order = self._genes.order_of(file, rows)
                if len(self._genes.ids) > n_genes:
                    raise XiscanError(f"{file.name} changed while it was being read. Run again.")
                row[:] = np.nan
                row[order.genes] = rows.values[order.rows]
                values[at] = row[start:stop]
            yield Piece(start, first, values.T, (first + len(values)) / self.n_samples)
