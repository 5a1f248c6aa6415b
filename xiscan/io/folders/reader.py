"""A folder with a file for each sample, as one matrix."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, factor_of_texts
from xiscan.io.folders.finding import Found, choose_output, files_within, find_files, sample_file
from xiscan.io.folders.gene_list import GeneList, about_absent_genes
from xiscan.io.folders.names import bare, shared_ending, unpacked
from xiscan.io.folders.programs import STRANDS
from xiscan.io.folders.sample_file import FileRows, SampleFile
from xiscan.io.folders.sample_sheet import SAMPLE_ID
from xiscan.io.folders.samples import FolderSamples, name_samples
from xiscan.io.matrices.pieces import Piece
from xiscan.io.matrices.staging import StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.request import ReadRequest
from xiscan.io.sources import Source
from xiscan.io.workspace import MIB
from xiscan.phrases import counted, some, unknown_name

_BYTES_PER_THREAD = 64 * MIB  # a file's text, twice over, and what Arrow makes of it
_STRANDED_SHARE = 0.8


def is_sample_folder(source: Source) -> bool:
    """Unless it is a table in Parquet parts, which may have one small text file among them."""
    samples, has_parts = 0, False
    for within in files_within(source):
        path = source.path / within
        if within.suffix in (".parquet", ".pq", ".parq") or _starts_as_parquet(path):
            has_parts = True
        elif sample_file(source, within, InputOptions()) and (samples := samples + 1) > 1:
            return True
    return not has_parts


def _starts_as_parquet(path: Path) -> bool:
    try:
        return path.is_file() and Source(path.name, path).first_bytes(4) == b"PAR1"
    except XiscanError:
        return False


def open_sample_folder(request: ReadRequest) -> FolderMatrix:
    place, options = request.source.name, request.options
    found = find_files(request.source, options, request.labels.name if request.labels else None)
    if not found.samples:
        holds = f"It holds {some(map(str, found.others))}" if found.others else "It is empty"
        raise XiscanError(
            f"{place} is a folder without a file for each sample (from the GDC, salmon, kallisto, "
            f"RSEM, STAR or htseq-count), Parquet parts, Zarr or a matrix.mtx. {holds}. "
            "Give the matrix file itself, or the folder that holds those."
        )
    if options.genes_in == "columns":
        raise XiscanError(f"{place}: these files have their genes in rows. Leave out --genes-in.")
    notes: list[str] = []
    warnings: list[str] = []
    output, measure = choose_output(place, found, options.layer, notes, warnings)
    files = found.samples[output]
    gene_columns = [output.ids, output.symbols or ""]
    if options.gene_column not in (None, *filter(None, gene_columns)):
        raise unknown_name(place, "gene column", options.gene_column or "", gene_columns)
    samples = name_samples(request, found, files)
    matrix = FolderMatrix(request, samples, measure)
    matrix.layer_of_counts = output.reads
    matrix.notes += notes + samples.notes
    if options.layer is None and set(STRANDS) == set(output.measures):
        matrix.notes += _about_strands(place, files[0])
    matrix.warnings += warnings + _unread_files(request, found, files, samples) + samples.warnings
    return matrix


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


def _about_strands(place: str, file: SampleFile) -> list[str]:
    totals = {strand: file.total(strand) for strand in STRANDS[1:]}
    return [
        f"{place}: {file.within} has {total / sum(totals.values()):.0%} of its reads on one "
        f"strand, so the library looks stranded. --layer {strand} would tell overlapping genes "
        "apart."
        for strand, total in totals.items()
        if total > _STRANDED_SHARE * sum(totals.values())
    ]


class FolderMatrix(StagedMatrix):
    """The genes are known only when every file has been read, so that pass keeps the values too.

    It is repeated only if they do not fit in memory, or if a later file has genes of its own.
    """

    def __init__(self, request: ReadRequest, samples: FolderSamples, measure: str) -> None:
        super().__init__(request.source.name, request.workspace)
        self._files, self._columns, self.layer = samples.files, samples.columns, measure
        self._measure, self._gene_column = measure, request.options.gene_column
        self._genes = GeneList()
        self._values: np.ndarray | None = None  # samples × genes
        self.dtype = np.dtype(float)
        self.sample_ids, self.n_samples = samples.ids, len(samples.ids)
        self.annotation_names = self.id_column_names = list(samples.columns)
        self.files = [*(sample.file.source.path for sample in samples.files), *samples.sheets]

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
        genes, counts = self._genes, []
        symbols: dict[str, str] = {}
        n_files = np.zeros(0, np.int32)  # that have each gene
        for sample, (file, rows) in enumerate(self._each_file()):
            order = genes.order_of(file, rows)
            if len(genes.ids) > len(n_files):
                n_files = np.append(n_files, np.zeros(len(genes.ids) - len(n_files), np.int32))
                symbols = file.symbols() | symbols if file.heading.output.symbols else {}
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
