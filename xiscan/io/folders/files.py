"""Find the samples' files in a folder, choose their kind and measure, and read them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choice_note, choose
from xiscan.io.factor import as_texts, trim
from xiscan.io.folders.programs import (
    BOOTSTRAP,
    PLAIN_PROGRAM,
    STRANDS,
    Evidence,
    Heading,
    Output,
    is_counter,
    read_heading,
)
from xiscan.io.limits import check_limit
from xiscan.io.options import InputOptions
from xiscan.io.singlecell.stored import Store
from xiscan.io.sources import ReadRequest, Source, with_compression
from xiscan.io.text.delimited import Numbers, TextRows, number_style
from xiscan.io.text.lines import TextFile
from xiscan.io.text.numbers import NumberStyle
from xiscan.io.workspace import MIB, writing_to
from xiscan.phrases import counted, reading, some

_ROWS_TO_JUDGE = 200
_MOST_ROWS = 5_000_000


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

    def gene_ids(self) -> set[str]:
        return {self._rows.dialect.cells(record)[0] for record in self._rows.records()}

    def symbols(self) -> dict[str, str]:
        output, positions = self.heading.output, self.heading.positions
        columns = [positions[name] for name in (output.ids, output.symbols) if name]
        return {
            trim(gene): trim(symbol)
            for (genes, symbols), _ in self._rows.batches(columns, None, 8 * MIB)
            for gene, symbol in zip(genes.to_pylist(), symbols.to_pylist(), strict=True)
        }

    def total(self, measure: str) -> float:
        """Return the sum of this measure over the file's genes."""
        ids, values = self.read(measure)
        return float(np.nansum(values[[not is_counter(gene) for gene in ids.to_pylist()]]))

    def ends_in_mid_line(self) -> bool:
        last = ""
        with self.file.open() as stream:
            while text := stream.read(MIB):
                last = text[-1]
        return last != "\n"

    def _style(self, measure: str) -> NumberStyle:
        heading, rows = self.heading, self._rows
        first_rows = map(rows.cells, islice(rows.records(), _ROWS_TO_JUDGE))
        cells = [row[heading.positions[measure]].strip() for row in first_rows]
        # These programs write decimal points, so their 1.729 is not a count of 1729.
        is_estimate = heading.output.program != PLAIN_PROGRAM and measure not in STRANDS
        is_as_written = heading.dialect.delimiter == "\t" and "," not in "".join(cells)
        if self.decimal == "auto" and is_estimate and is_as_written:
            return NumberStyle(".", certain=False)
        if not is_estimate and measure == heading.output.reads:
            # Among counts, 1.729 is in doubt even if some other row has 1910.
            cells = [cell for cell in cells if len(cell) < 4 or not cell.isdigit()]
        return number_style(self.name, cells, heading.dialect.delimiter, self.decimal)


_DEEPEST = 7  # TCGAbiolinks keeps its files five folders down
_UNFINISHED = (".partial", ".part", ".crdownload")  # downloads, which may look whole
_COPY_ENDING = re.compile(r"(\.(gz|bz2|xz|zst|bak|backup|orig|old|copy|\d)|~)$", re.IGNORECASE)
_PACKING = re.compile(r"\.(gz|bz2|xz|zst)$", re.IGNORECASE)


def unpacked(name: str) -> str:
    return _PACKING.sub("", name)


@dataclass
class Found:
    """Everything in the folder."""

    samples: dict[Output, list[SampleFile]] = field(default_factory=dict)
    others: list[PurePath] = field(default_factory=list)


def files_within(folder: Source) -> Iterator[PurePath]:
    """In a fixed order, through links, and without hidden files."""
    seen = set()

    def refuse(error: OSError) -> None:
        with reading(str(error.filename), "a folder"):
            raise error

    for parent, folders, files in os.walk(folder.path, onerror=refuse, followlinks=True):
        within, real = PurePath(parent).relative_to(folder.path), os.path.realpath(parent)
        is_last = real in seen or len(within.parts) == _DEEPEST
        folders[:] = [] if is_last else sorted(f for f in folders if not f.startswith((".", "__")))
        if real not in seen:
            yield from (within / name for name in sorted(files) if not name.startswith("."))
        seen.add(real)


def as_text_file(
    name: str, path: Path, options: InputOptions, warnings: list[str]
) -> TextFile | None:
    if path.name.endswith(_UNFINISHED) or not path.is_file():
        return None
    source = with_compression(Source(name, path, files=(path,)))
    return TextFile(source, options.encoding, warnings)


def sample_file(folder: Source, within: PurePath, options: InputOptions) -> SampleFile | None:
    warnings: list[str] = []
    name, path = str(PurePath(folder.name, within)), folder.path / within
    try:
        file = as_text_file(name, path, options, warnings)
        heading = file and read_heading(file)
    except XiscanError:  # not text, or damaged: it is reported if it is named like a sample's
        return None
    return (
        SampleFile(file, within, heading, options.decimal, warnings) if file and heading else None
    )


def _kallisto_hdf5(request: ReadRequest, within: PurePath) -> SampleFile | None:
    """Write one of kallisto's HDF5 files out as the abundance.tsv that it would have made.

    kallisto's own h5dump does nothing in the many builds that lack HDF5.
    """
    path, name = request.source.path / within, str(PurePath(request.source.name, within))
    try:
        start = Source(name, path).first_bytes(2**16) if path.is_file() else b""
    except XiscanError:
        return None
    if not (start.startswith(b"\x89HDF") and b"est_counts" in start):
        return None
    store = Store(name, path)
    with store.opened() as root:
        ids = as_texts(store.read_ids(root["aux/ids"]))
        counts, lengths = (store.read_whole(root[key]) for key in ("est_counts", "aux/eff_lengths"))
        rates = np.divide(counts, lengths, out=np.zeros(len(counts)), where=lengths > 0)
        tpm = 1e6 * rates / (rates.sum() or 1)
        rows = zip(ids, counts.tolist(), tpm.tolist(), strict=True)
        text = "".join(f"{gene}\t{count:g}\t{share:g}\n" for gene, count, share in rows)
    copy = request.temporary.path / f"kallisto-{os.urandom(8).hex()}.tsv"
    with writing_to(copy.parent):
        copy.write_text(f"target_id\test_counts\ttpm\n{text}", encoding="utf-8")
    file = TextFile(Source(name, copy, files=(path,)), "utf-8", [])
    heading = read_heading(file)
    return SampleFile(file, within, heading, "point", []) if heading else None


def find_files(request: ReadRequest) -> Found:
    """Sort the folder's files into samples of each kind, and others."""
    folder, options = request.source, request.options
    # A table of labels in the folder may look like a sample: ids, and a number for each.
    labels_path = Path(request.labels.name).resolve() if request.labels else None
    found = Found()
    files: list[SampleFile] = []
    for within in files_within(folder):
        sample = sample_file(folder, within, options)
        if sample is None:
            found.others.append(within)
        elif sample.file.source.path.resolve() != labels_path:
            files.append(sample)
    in_text = {
        (file.within.parent, PurePath(unpacked(file.within.name)).stem)
        for file in files
        if file.heading.output.program == "kallisto"
    }
    unread = (path for path in found.others if (path.parent, path.stem) not in in_text)
    files += filter(None, (_kallisto_hdf5(request, path) for path in unread))
    files.sort(key=lambda file: (file.within.parent, file.within.name))
    samples = _without_logs(_without_matrices(files))
    found.others = sorted({*found.others, *(f.within for f in files)} - {f.within for f in samples})
    for sample in samples:
        found.samples.setdefault(sample.heading.output, []).append(sample)
    return found


def _without_matrices(files: list[SampleFile]) -> list[SampleFile]:
    """Keep a file with several numbers in a row only if the last alone varies among files."""
    versions: dict[tuple[tuple[str, ...], ...], set[object]] = {}
    for file in files:
        versions.setdefault(file.heading.numbers_between, set()).add(file.heading.first_rows)
    shared = {row for rows, seen in versions.items() if len(seen) > 1 for row in rows}
    simple = {
        file.heading.output
        for file in files
        if not file.heading.numbers_between and file.heading.evidence == Evidence.GENES
    }

    def is_sample(heading: Heading) -> bool:
        rows = heading.numbers_between
        # Most rows, not all: one damaged or further line must not hide the file.
        agrees = 4 * len(shared.intersection(rows)) >= 3 * len(rows)
        return not rows or (agrees and heading.output not in simple)

    return [file for file in files if is_sample(file.heading)]


def _without_logs(files: list[SampleFile]) -> list[SampleFile]:
    """Keep a list that may be a log only if its names are among the genes of a surer file."""
    lists = [file for file in files if file.heading.output.program == PLAIN_PROGRAM]
    best = max((file.heading.evidence for file in files), default=Evidence.GENES)

    def is_doubtful(file: SampleFile) -> bool:
        evidence = file.heading.evidence
        return evidence == Evidence.NAMED_AS_A_LOG or (evidence < best and file.heading.is_short)

    if not any(map(is_doubtful, lists)):
        return files
    surest = [file for file in lists if not is_doubtful(file)]
    if not surest and len(lists) == len(files):
        surest = lists
    genes: set[str] = set()
    if surest:
        genes = max(surest, key=lambda file: file.file.source.path.stat().st_size).gene_ids()

    def has_genes(file: SampleFile) -> bool:
        rows = file.heading.first_rows
        return 2 * sum(row[0] in genes for row in rows) >= len(rows)

    return [file for file in files if not is_doubtful(file) or has_genes(file)]


def _without_versions(
    place: str, files: list[SampleFile], notes: list[str], warnings: list[str]
) -> list[SampleFile]:
    """Leave out files that are further versions of a sample: bootstraps, backups and the like.

    Scanned as samples, they would repeat the evidence and make false hits.
    """
    output = files[0].heading.output
    if bootstraps := [file.within for file in files if BOOTSTRAP.search(file.within.name)]:
        files = [file for file in files if not BOOTSTRAP.search(file.within.name)]
        if not files:
            raise XiscanError(
                f"{place} holds only kallisto's bootstraps, which are not samples. Give the "
                "folder that has each sample's abundance.tsv."
            )
        notes.append(
            f"{place}: left out {counted(len(bootstraps), 'file')} of kallisto's bootstraps, "
            f"which are not samples ({some(map(str, bootstraps), 2)})."
        )
    paths = {file.within for file in files}
    homes = {path.parent for path in paths if unpacked(path.name) in output.own_names}
    homes.discard(PurePath())

    def is_version(path: PurePath) -> bool:
        original = _COPY_ENDING.sub("", path.name)
        if original != path.name and path.parent / original in paths:
            return True
        folders = path.parents[1:] if unpacked(path.name) in output.own_names else path.parents
        return len(homes) > 1 and not homes.isdisjoint(folders)

    if versions := sorted(filter(is_version, paths)):
        warnings.append(
            f"{place}: left out {counted(len(versions), 'file')} that by name or place seem to "
            f"be further versions of a sample ({some(map(str, versions), 8)}). If one is a sample "
            "of its own, move it to a new folder beside the others."
        )
    return [file for file in files if not is_version(file.within)]


def choose_output(
    place: str, found: Found, layer: str | None, notes: list[str], warnings: list[str]
) -> tuple[Output, str]:
    """The kind of file and its measure. --layer gives either, or both as 'rsem-genes/TPM'."""
    kinds = found.samples
    kind, slash, measure = (layer or "").partition("/")
    if not slash and kind not in (output.name for output in kinds):
        kind, measure = "", kind
    fitting = [output for output in kinds if kind or measure in output.measures] or list(kinds)
    candidates = [Candidate(o.name, o, _standing(o, found, fitting)) for o in fitting]
    question = Question(place, "the samples", "--layer", "file set")
    output = choose(question, candidates, kind or None).value
    kinds[output] = _without_versions(place, kinds[output], notes, warnings)
    notes.append(f"{place}: {counted(len(kinds[output]), 'file')} from {output.program}.")
    for other in (other for other in kinds if other != output):
        # Programs leave many small tables about, but another program's samples would be a loss.
        is_expected = layer is not None or other.program == output.program != PLAIN_PROGRAM
        (notes if is_expected else warnings).append(
            f"{place}: left out {counted(len(kinds[other]), 'file')} of another kind "
            f"({some((str(file.within) for file in kinds[other]), 2)}). "
            f"To scan those instead, give --layer {other.name}."
        )
    measures = [
        Candidate(name, name, Standing.ORDINARY if at else Standing.PREFERRED)
        for at, name in enumerate(output.measures)
    ]
    question = Question(place, "scanned", "--layer", "measure")
    chosen = choose(question, measures, measure or None)
    notes.append(choice_note(question, chosen, measures))
    if output.of_transcripts:
        notes.append(f"{place}: each row is a transcript, and is scanned on its own.")
    return output, chosen.name


def _standing(output: Output, found: Found, among: list[Output]) -> Standing:
    count = len(found.samples[output])
    as_many = [o for o in among if o is not output and len(found.samples[o]) >= count]
    if output.program == PLAIN_PROGRAM:
        is_stray = any(o.program != PLAIN_PROGRAM for o in as_many)
        return Standing.LAST_RESORT if is_stray else Standing.ORDINARY
    by_gene = any(o.program == output.program and not o.of_transcripts for o in as_many)
    return Standing.LAST_RESORT if output.of_transcripts and by_gene else Standing.ORDINARY
