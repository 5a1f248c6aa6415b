"""GSEA's CLS files: 'samples classes 1', then '# names', then a label for each sample in order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain, islice

from xiscan.errors import XiscanError
from xiscan.io.factor import factor_of_texts
from xiscan.io.labels.given import LabelTable
from xiscan.io.options import InputOptions
from xiscan.io.sources import Source
from xiscan.io.text.lines import TextFile
from xiscan.phrases import some

_COUNTS = re.compile(r"\s*([0-9]{1,30})\s+([0-9]{1,30})\s+1\s*")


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
    if not counts:
        if source.name.lower().endswith(".cls"):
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
    name_of = _class_names(source.name, seen, classes, warnings)
    factor = factor_of_texts([name_of[word] for word in given])
    labels = LabelTable(source.name, list(names[:1]) or ["class"], lambda _: factor, len(given))
    labels.warnings = warnings
    labels.notes.append(f"{source.name} has no ids: its labels go by the matrix's sample order.")
    return labels


def _class_names(
    file: str, seen: list[str], classes: list[str], warnings: list[str]
) -> dict[str, str]:
    if set(seen) <= set(classes):
        return {word: word for word in seen}
    numbers = list(map(str, range(len(classes))))
    by_number = dict(zip(numbers, classes, strict=True))
    by_appearance = dict(zip(seen, classes, strict=False))
    if not set(seen) <= set(numbers):
        return by_appearance
    if seen != numbers[: len(seen)]:
        warnings.append(
            f"{file}: 0 was read as {some(classes[:1])}, the first name on line 2, as GenePattern "
            "does. GSEA gives that name to the first sample instead. Only the classes' names "
            "depend on this."
        )
    return by_number
