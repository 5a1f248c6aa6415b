"""Just enough of Thrift's compact protocol to find where the parts of a Parquet footer lie.

A damaged buffer raises IndexError, ValueError or RecursionError.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

I32, I64, BINARY, LIST, STRUCT = 5, 6, 8, 9, 12

_FIXED_SIZES = {1: 0, 2: 0, 3: 1, 7: 8}  # true, false, a byte, a double
_NUMBER = rb"[\x80-\xff]*[\x00-\x7f]"
_SHORT_STRING = b"(?:%s)" % b"|".join(rb"\x%02x.{%d}" % (size, size) for size in range(64))

Visitor = Callable[[int], int]  # takes the position of a field's value, and returns its end


def read_varint(buffer: Any, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (buffer[at] & 127) << shift
        at += 1
        if buffer[at - 1] < 128:
            return value, at
    raise ValueError("a number in the footer is too long")


def read_list_start(buffer: Any, at: int) -> tuple[int, int]:
    """The number of elements, and the position of the first."""
    count, at = (buffer[at] >> 4, at + 1) if buffer[at] < 0xF0 else read_varint(buffer, at + 1)
    if count > len(buffer) - at:
        raise ValueError("a list in the footer is longer than the file")
    return count, at


def visit_struct(
    buffer: Any, at: int, visitors: Mapping[int, Visitor], shape: list[bytes] | None = None
) -> int:
    """Hand fields to the visitors of their ids, skip the others, and return the struct's end.

    `shape` collects a pattern for any struct that differs only in its numbers and short strings.
    """
    field, shape = 0, [] if shape is None else shape
    while header := buffer[at]:
        start, at, field = at, at + 1, field + (header >> 4)
        if header < 16:
            zigzag, at = read_varint(buffer, at)
            field = zigzag >> 1
        shape.append(re.escape(buffer[start:at]))
        at = visitors[field](at) if field in visitors else _skip(buffer, at, header & 15, shape)
    shape.append(b"\0")
    return at + 1


def _skip(buffer: Any, at: int, kind: int, shape: list[bytes]) -> int:
    if kind == STRUCT:
        return visit_struct(buffer, at, {}, shape)
    if kind == LIST:
        count, first = read_list_start(buffer, at)
        shape.append(re.escape(buffer[at:first]))
        kind, at = max(buffer[at] & 15, 3), first  # in a list, a boolean takes a byte
        for _ in range(count):
            at = _skip(buffer, at, kind, shape)
        return at
    if kind in (4, I32, I64, BINARY):
        value, at = read_varint(buffer, at)
        shape.append(_SHORT_STRING if kind == BINARY else _NUMBER)
        return at + value if kind == BINARY else at
    if kind not in _FIXED_SIZES:
        raise ValueError("the footer has a field of an unknown type")
    shape.append(b"." * _FIXED_SIZES[kind])
    return at + _FIXED_SIZES[kind]


class Skipper:
    """Skips structs that come in few shapes, as a file's columns do, at a regex's speed."""

    def __init__(self) -> None:
        self._patterns: dict[bytes, re.Pattern[bytes]] = {}

    def skip(self, buffer: Any, at: int) -> int:
        for pattern in self._patterns.values():
            if found := pattern.match(buffer, at):
                return found.end()
        shape: list[bytes] = []
        end = visit_struct(buffer, at, {}, shape)
        if len(self._patterns) < 12 and len(shape) < 500:
            text = b"".join(shape)
            self._patterns[text] = re.compile(text, re.DOTALL)
        return end


def varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 127:
        encoded.append(value & 127 | 128)
        value >>= 7
    return bytes([*encoded, value])


def struct(*fields: tuple[int, int, bytes]) -> bytes:
    """From (id, type, encoded value), with rising ids at most 15 apart."""
    parts, previous = [], 0
    for field, kind, value in fields:
        parts += [bytes([(field - previous) << 4 | kind]), value]
        previous = field
    return b"".join([*parts, b"\0"])


def struct_list(count: int, encoded: bytes) -> bytes:
    start = bytes([count << 4 | STRUCT]) if count < 15 else bytes([0xF0 | STRUCT]) + varint(count)
    return start + encoded
