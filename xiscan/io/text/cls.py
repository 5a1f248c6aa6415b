"""GSEA's CLS files: 'samples classes 1', then '# names', then a label for each sample in order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import PurePath

from xiscan.errors import XiscanError
from xiscan.io.factor import factor_of_texts
from xiscan.io.labels.given import LabelTable
from xiscan.io.options import InputOptions
from xiscan.io.sources import Source
from xiscan.io.text.lines import TextFile
from xiscan.io.vocabulary import plain
from xiscan.phrases import some

# The third number should be 1, but GSEA pays it no heed.
_COUNTS = re.compile(r"([0-9]{1,30})\s+([0-9]{1,30})(?:\s+([0-9]{1,30}))?")


def read_cls(source: Source, options: InputOptions, names: Sequence[str]) -> LabelTable | None:
    """None if this is not a CLS file. Its one label takes whatever name was asked for."""
    warnings: list[str] = []
    lines = TextFile(source, options.encoding, warnings).lines()
    start = [text.strip() for _, text in islice(lines, 2)]
    if start and start[0].lower() == "#numeric":
        raise XiscanError(
            f"{source.name} is a continuous CLS file, and a label must be categorical. "
            "Cut it into groups first."
        )
    counts = _COUNTS.fullmatch(start[0]) if len(start) == 2 else None
    is_named_so = ".cls" in PurePath(source.name.lower()).suffixes[-2:]
    if not counts or not (counts[3] == "1" or is_named_so or start[1].startswith("#")):
        if is_named_so:
            raise XiscanError(
                f"{source.name}: a CLS file starts with the numbers of samples and classes and "
                "then 1, such as '48 2 1', followed by the classes and the labels. Correct it."
            )
        return None
    named = start[1].startswith("#")
    rest = chain([] if named else start[1:], (text for _, text in lines))
    given = [word for text in rest for word in text.split()]
    seen = list(dict.fromkeys(given))
    classes = start[1][1:].split() if named else seen
    if len(given) != int(counts[1]) or not len(classes) == int(counts[2]) >= len(seen):
        raise XiscanError(
            f"{source.name}, line 1: declares {counts[1]} samples in {counts[2]} classes, but has "
            f"{len(given):,} labels of {len(seen):,} kinds and {len(classes):,} class names. "
            "Correct the counts or the labels."
        )
    notes = [f"{source.name} has no ids: its labels go by the matrix's sample order."]
    name_of = _class_names(source.name, seen, classes, notes, warnings)
    factor = factor_of_texts([name_of[word] for word in given])
    labels = LabelTable(source.name, list(names[:1]) or ["class"], lambda _: factor, len(given))
    labels.warnings = warnings
    labels.notes += notes
    return labels


def _class_names(
    file: str, seen: list[str], classes: list[str], notes: list[str], warnings: list[str]
) -> dict[str, str]:
    """Return the class of each word in the samples' line. `classes` are the names on line 2."""
    as_written = {word: word for word in seen}
    if set(seen) <= set(classes):
        return as_written
    numbers = list(map(str, range(len(classes))))
    if set(seen) <= set(numbers):
        if seen != numbers[: len(seen)]:
            warnings.append(
                f"{file}: 0 was read as {some(classes[:1])}, the first name on line 2, as "
                "GenePattern does. GSEA gives that name to the first sample instead. Only the "
                "classes' names depend on this."
            )
        return dict(zip(numbers, classes, strict=True))
    # GSEA gives the first name to the first sample's word, whatever that word says.
    by_appearance = dict(zip(seen, classes, strict=False))
    pairs = some((f"{word} = {name}" for word, name in by_appearance.items()), 8)
    if any(_likeness(w, name) > _likeness(w, by_appearance[w]) for w in seen for name in classes):
        warnings.append(
            f"{file}: the classes keep the names in the samples' line ({some(seen, 8)}). Line 2 "
            f"seems to have them in another order, and GSEA would read {pairs}."
        )
        return as_written
    are_codes = all(word.isdigit() or len(word) == 1 for word in seen)
    is_in_order = are_codes and seen == sorted(seen, key=lambda word: (len(word), word))
    is_evident = is_in_order or all(_likeness(*pair) for pair in by_appearance.items())
    (notes if is_evident else warnings).append(
        f"{file}: the names on line 2 go to the labels in their order of appearance, as in GSEA "
        f"({pairs}). Only the classes' names depend on this."
    )
    return by_appearance


def _likeness(word: str, name: str) -> int:
    """Score two spellings: most if they are the same, less for a part or an abbreviation."""
    short, long = sorted((plain(word), plain(name)), key=len)
    letters = iter(long)
    is_abbreviation = short[:1] == long[:1] and all(letter in letters for letter in short)
    return (short == long) + (len(short) > 1 and short in long) + is_abbreviation
