"""Say how far a run has come: a bar on a terminal, and otherwise an occasional plain line."""

from __future__ import annotations

import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

REDRAW_SECONDS = 0.1
LOG_SECONDS = 30.0
_BAR_WIDTH = 24
_ERASE_LINE = "\r\x1b[K"


class Progress:
    """Writes to `stream`, from any thread; with None it is silent."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream
        self._terminal = stream is not None and stream.isatty()
        self._lock = threading.Lock()
        self._title = ""
        self._started = self._shown = 0.0
        self._first: tuple[float, float] | None = None  # the time and share of the first update

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        """A stretch of work, during which `update` is called."""
        self._title = title
        self._started = self._shown = time.monotonic()
        self._first = None
        try:
            yield
        finally:
            self._title = ""
            if self._terminal:
                self._write(_ERASE_LINE)

    def update(self, share: float) -> None:
        """`share` of the stage is done, from 0 to 1."""
        now = time.monotonic()
        # The pace is taken from the first update on, which leaves out start-up and compiling.
        since, first_share = self._first = self._first or (now, share)
        pause = REDRAW_SECONDS if self._terminal else LOG_SECONDS
        if self._stream is None or not self._title or now - self._shown < pause:
            return
        self._shown = now
        text = f"{share:.0%}, {clock(now - self._started)} so far"
        if share - first_share >= 0.05:
            text += f", about {clock((now - since) / (share - first_share) * (1 - share))} left"
        if self._terminal:
            bar = ("#" * int(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
            width = shutil.get_terminal_size().columns - 1
            self._write(_ERASE_LINE + f"{self._title} [{bar}] {text}"[:width])
        else:
            self._write(f"{self._title}: {text}\n")

    def say(self, message: str) -> None:
        self._write(f"{_ERASE_LINE if self._terminal else ''}{message}\n")

    def _write(self, text: str) -> None:
        if self._stream is not None:
            with self._lock, suppress(OSError):  # losing the log is no reason to lose the run
                self._stream.write(text)
                self._stream.flush()


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
    )
