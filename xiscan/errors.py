"""What xiscan raises and warns with."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FrameType, ModuleType

_wording: ContextVar[Callable[[str], str] | None] = ContextVar("wording", default=None)
_already_said: ContextVar[set[str] | None] = ContextVar("already_said", default=None)


class XiscanError(ValueError):
    """Bad input or a failed run. The message names the place, the cause and the remedy."""


class OptionError(XiscanError):
    """An option's value, or a combination of options, that can never work."""


class XiscanWarning(UserWarning):
    """The run went on, but the user should know how the input was treated."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise XiscanError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f"In a checkout of xiscan, run: pip install '.[{extra}]'"
        ) from error


def did_you_mean(given: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known names; or nothing."""
    from difflib import get_close_matches

    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(known):
        spellings.setdefault(name.casefold(), []).append(name)
    near = [
        name for key in get_close_matches(given.casefold(), spellings) for name in spellings[key]
    ]
    return f" Did you mean {' or '.join(map(repr, near))}?" if near else ""


@contextmanager
def worded_by(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass this block's warnings, and any XiscanError that leaves it, through `reword`.

    The outermost block decides, since that is the one that the user called.
    """
    if _wording.get() is not None:
        yield
        return
    token = _wording.set(reword)
    try:
        yield
    except XiscanError as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        _wording.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within this block, `warn` passes over a message that it has already given."""
    token = _already_said.set(set())
    try:
        yield
    finally:
        _already_said.reset(token)


def warn(message: str) -> None:
    """A XiscanWarning that points at the caller's line, however deep in xiscan it arises."""
    if (said := _already_said.get()) is not None:
        if message in said:
            return
        said.add(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xiscan."):
        frame, level = frame.f_back, level + 1
    warnings.warn((_wording.get() or str)(message), XiscanWarning, stacklevel=level)
