"""Name each sample after its file or its folder."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set
from pathlib import PurePath

from xiscan.io.choice import Candidate, Question, Standing, choose

_PACKING = re.compile(r"\.(gz|bz2|xz|zst)$", re.IGNORECASE)
_ENDING = re.compile(
    r"(ReadsPerGene\.out\.tab|(^|[._-])(sf|tsv|txt|csv|tab|results|genes?|isoforms|abundance|quants?"
    r"|(read)?counts?|htseq|salmon|kallisto|rsem|star|featurecounts|fpkm([-_]uq)?|tpm))[._-]*$",
    re.IGNORECASE,
)
_GEO_SAMPLE = re.compile(r"(GSM\d+)[._-]*(.*)")


def unpacked(name: str) -> str:
    return _PACKING.sub("", name)


def shared_ending(paths: Sequence[PurePath]) -> str:
    """What the files' names all end with, such as '.genes.results' or 'quant.sf'."""
    names = [unpacked(path.name) for path in paths]
    ending = names[0]
    while not all(name.endswith(ending) for name in names):
        ending = ending[1:]
    return ending if ending in names else re.sub(r"^[^._-]*", "", ending)


def path_columns(paths: Sequence[PurePath]) -> dict[str, list[str]]:
    """The ways to name these files' samples, the likeliest first. Not all tell them apart."""
    files = [bare(unpacked(path.name)) for path in paths]
    columns = {"file": files}
    levels = list(zip(*(path.parent.parts for path in paths), strict=False))
    levels = [level for level in levels if len(set(level)) > 1]
    if len({len(path.parts) for path in paths}) > 1:
        levels.append(tuple(path.parent.name for path in paths))
    for number, level in enumerate(reversed(levels), 1):
        columns["folder" if number == 1 else f"folder {number}"] = list(level)
    stems = zip(*levels, files, strict=True)
    columns["path"] = ["/".join(filter(None, parts)) for parts in stems]
    columns["file name"] = [path.name for path in paths]
    columns["whole path"] = [path.as_posix() for path in paths]
    return columns


def choose_names(
    place: str, columns: dict[str, list[str]], given: str | None, labelled: Set[str]
) -> list[str]:
    """Of the ways that tell the samples apart, the one that most labels use."""
    # The labels' own column may happen to be called 'file' too.
    if given in columns and not (labelled and labelled.isdisjoint(columns[given])):
        return columns[given]
    ways = [
        (name, ids)
        for name, cells in columns.items()
        for ids in _spellings(cells)
        if len(set(ids) - {""}) == len(ids)
    ]
    matches = [len(labelled & set(ids)) for _, ids in ways]
    if not max(matches):
        return ways[0][1]
    candidates = [
        Candidate(name, ids, Standing.ORDINARY if count == max(matches) else Standing.LAST_RESORT)
        for (name, ids), count in zip(ways, matches, strict=True)
    ]
    question = Question(place, "the sample ids", "--sample-column", "name")
    return choose(
        question, candidates, outcome=lambda ids: [s in labelled and s for s in ids]
    ).value


def bare(name: str) -> str:
    """Without the endings that programs add."""
    while (shorter := _ENDING.sub("", name).rstrip("._-")) != name:
        name = shorter
    return name


def _spellings(names: list[str]) -> list[list[str]]:
    """As they are; shorter by each word that they all end with; and each half of GEO's names."""
    spellings = [names]
    while len({tuple(re.findall(r"[._-][^._-]*$", name)) for name in names} - {()}) == 1:
        shorter = [re.sub(r"[._-][^._-]*$", "", name) for name in names]
        if any(map(str.__eq__, shorter, names)):
            break
        spellings.append(names := shorter)
    for names in list(spellings):
        halves = [found.groups() for found in map(_GEO_SAMPLE.fullmatch, names) if found]
        if len(halves) == len(names):
            spellings += map(list, zip(*halves, strict=True))
    return spellings
