"""Find the samples' files in a folder by what is in them, and choose the kind and the measure."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choice_note, choose
from xiscan.io.folders.programs import PLAIN_PROGRAM, Output, read_heading
from xiscan.io.folders.sample_file import SampleFile
from xiscan.io.options import InputOptions
from xiscan.io.sources import Source, with_compression
from xiscan.io.text.lines import TextFile
from xiscan.phrases import counted, reading, some

_DEEPEST = 7  # TCGAbiolinks keeps its files five folders down
_LOGS = (".log", ".out", ".json", ".html", ".parcel", ".partial", ".md5", ".summary")
_RSEM_STATISTICS = (".cnt", ".model", ".theta")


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
    if path.name.endswith(_LOGS + _RSEM_STATISTICS) or not path.is_file():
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


def find_files(folder: Source, options: InputOptions, labels: str | None) -> Found:
    """A table of `labels` in the folder may look like a sample: ids, and a number for each."""
    found = Found()
    labels_path = Path(labels).resolve() if labels else None
    for within in files_within(folder):
        sample = sample_file(folder, within, options)
        if sample is None:
            found.others.append(within)
        elif sample.file.source.path.resolve() != labels_path:
            found.samples.setdefault(sample.heading.output, []).append(sample)
    return found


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
