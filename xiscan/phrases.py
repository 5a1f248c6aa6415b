"""Pieces of messages."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

from xiscan.errors import XiscanError, did_you_mean


def quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:50]}…{text[-25:]}")


def some(names: Iterable[str], limit: int = 4) -> str:
    """The first few names, quoted."""
    first = list(islice(names, limit + 1))
    shown = ", ".join(map(quoted, first[:limit])) or "none"
    return f"{shown}, …" if len(first) > limit else shown


def as_option(option: str, value: str) -> str:
    """An option with its value, as it can be pasted into a shell."""
    return f"{option}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def unknown_name(place: str, what: str, given: str, known: Iterable[str]) -> XiscanError:
    names = [name for name in known if name]
    offer = did_you_mean(given, names) or f" It has: {some(names, 20)}."
    return XiscanError(f"{place} has no {what} {given!r}.{offer}")


@contextmanager
def reading(name: str, kind: str, *faults: type[BaseException]) -> Iterator[None]:
    """Turn what a library raises about a damaged file into one message."""
    damage: tuple[type[BaseException], ...] = (OSError, EOFError, *faults)
    try:
        yield
    except (XiscanError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise XiscanError(f"{name}: cannot be read ({error.strerror}). Check the path.") from error
    except damage as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise XiscanError(
            f"{name}: cannot be read as {kind} ({cause}). "
            "It may be truncated or damaged: copy or export it again."
        ) from error
