"""Short-lived threads. No pool outlives a scan, so the process can fork afterwards.

`concurrent.futures` is not used, because it makes Ctrl-C wait for every running kernel.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Generator, Sequence
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

STOP_SECONDS = 0.5  # how long an interrupted run waits for the blocks in hand


class Workers(Generic[Item, Outcome]):
    """A context manager that starts at once to call `work` on each item, in order."""

    def __init__(self, work: Callable[[Item], Outcome], items: Sequence[Item], count: int) -> None:
        self.stopping = threading.Event()
        self._work = work
        # Or the first thread at work can keep this one from its CPU, and so hold up the others.
        self._all_started = threading.Event()
        self._waiting = list(reversed(items))
        self._outstanding = len(items)
        self._finished: SimpleQueue[tuple[Item, Outcome] | BaseException] = SimpleQueue()
        self._threads = [
            threading.Thread(target=self._serve, name=f"xiscan-{number}", daemon=True)
            for number in range(min(count, len(items)))
        ]

    def __enter__(self) -> Workers[Item, Outcome]:
        for thread in self._threads:
            thread.start()
        self._all_started.set()
        return self

    def __exit__(self, *error: object) -> None:
        self.stopping.set()
        # A generator is closed, rather than interrupted, if its caller was running at the time.
        interrupted = error[0] in (KeyboardInterrupt, GeneratorExit)
        deadline = time.monotonic() + STOP_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0) if interrupted else None)

    def results(self) -> Generator[tuple[Item, Outcome]]:
        """Each item with its outcome, as they finish. The first failure is raised here."""
        while self._outstanding:
            try:
                # A signal that the system hands to another thread does not end an endless wait.
                finished = self._finished.get(timeout=0.2)
            except Empty:
                continue
            if isinstance(finished, BaseException):
                raise finished
            self._outstanding -= 1
            yield finished

    def _serve(self) -> None:
        self._all_started.wait(STOP_SECONDS)
        while not self.stopping.is_set():
            try:
                item = self._waiting.pop()
            except IndexError:
                return
            try:
                self._finished.put((item, self._work(item)))
            except BaseException as error:
                self._finished.put(error)
                self.stopping.set()
