"""The lines of a text file, whatever its compression, encoding and line ends."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from xiscan.errors import XiscanError
from xiscan.io.limits import MAX_LINE_CHARACTERS
from xiscan.io.sources import Source
from xiscan.io.text.filler import Filler, check_names_differ

Line = tuple[int, str]  # its number, from 1, and its text without the line end

_LONG_LINE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
has_content = re.compile(r'[^\s,;"\x1a\ufeff]').search
# What UTF-8 could not decode is kept as these surrogates, one for each byte.
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


class TextFile:
    lines_may_repeat = False  # as they may where no column has ids

    def __init__(self, source: Source, encoding: str | None, warnings: list[str]) -> None:
        self.source, self.name, self._warnings = source, source.name, warnings
        start = source.first_bytes()
        self._encoding = _marked_encoding(start) or encoding
        self._warned = False
        if self._encoding is None and b"\0" in start:
            raise XiscanError(
                f"{self.name} has zero bytes, so it is damaged or is not text, and it is not "
                "Parquet, Arrow, HDF5 or xlsx either. Export it in one of those formats."
            )

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        errors = "strict" if self._encoding else "surrogateescape"
        try:
            with self.source.open() as stream:
                text = io.TextIOWrapper(stream, self._encoding or "utf-8", errors)
                text._CHUNK_SIZE = 2**18  # type: ignore[attr-defined]
                yield text
        except UnicodeError as error:
            raise XiscanError(
                f"{self.name} is not valid {self._encoding} ({getattr(error, 'reason', error)}). "
                "It may be truncated; otherwise give the right --encoding, or save it as UTF-8."
            ) from error

    def lines(self, after: int = 0, keep_blank: bool = False) -> Iterator[Line]:
        """From this line on. A line of nothing but delimiters counts as blank."""
        filler = Filler(self.name)
        with self.open() as text:
            number = 0
            while line := text.readline(_LONG_LINE):
                number += 1
                if len(line) == _LONG_LINE and line[-1] != "\n":
                    line = self._rest_of(line, text, number)
                if not has_content(line):
                    filler.add_blank(number, line)
                    if not keep_blank:
                        continue
                elif number > filler.rests_until and not self.lines_may_repeat:
                    filler.add_line(number, line)
                if number > after:
                    if "\0" in line:
                        raise XiscanError(
                            f"{self.name}, line {number:,}: zero bytes, which text never has. "
                            "The file is damaged: copy or export it again."
                        )
                    line = line if line.isascii() else self._repaired(line, number)
                    yield number, line.rstrip("\n\x1a")

    def _rest_of(self, start: str, text: IO[str], number: int) -> str:
        place = f"{self.name}, line {number:,}"
        if number == 1:
            check_names_differ(place, start)
        line = start + text.readline(MAX_LINE_CHARACTERS + 1 - len(start))
        if len(line) > MAX_LINE_CHARACTERS:
            raise XiscanError(
                f"{place}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters. "
                "Write the table the other way round, or as Parquet."
            )
        return line

    def _repaired(self, line: str, number: int) -> str:
        if self._encoding or not _UNDECODED.search(line):
            return line.lstrip("\ufeff")
        line = line.translate(_WINDOWS_1252)
        if not self._warned:
            self._warned = True
            word = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", line)[0]
            self._warnings.append(
                f"{self.name} is not UTF-8, and was read as Windows-1252, which gives {word!r} on "
                f"line {number:,}. If that is wrong, give --encoding."
            )
        return line


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without its mark: in mostly Latin text, every other byte is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
