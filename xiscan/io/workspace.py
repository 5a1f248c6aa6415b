"""What a reader may use: memory, a folder for staged copies, and threads."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from xiscan.errors import XiscanError

MIB = 2**20


@dataclass(frozen=True)
class Workspace:
    """`scratch` may be shared by many processes, and its staged copies outlive the run.

    Without it, copies go to a temporary folder that is removed when the matrix is closed.
    """

    memory: int = 1024 * MIB
    scratch: Path | None = None
    threads: int = 1

    @property
    def piece_bytes(self) -> int:
        """How much to parse at a time. Parsing holds a few pieces' worth at its peak."""
        return min(max(self.memory // 8, MIB), 64 * MIB)

    def holds(self, n_bytes: int) -> bool:
        """Whether a parsed matrix of this size may stay in memory."""
        return n_bytes + 4 * min(self.piece_bytes, n_bytes) <= self.memory


class TemporaryFolder:
    """Made on first use and removed on close. A pickled or forked copy never removes it."""

    def __init__(self, parent: Path | None = None) -> None:
        self._parent = parent
        self._path: Path | None = None
        self._remove: weakref.finalize | None = None

    @property
    def path(self) -> Path:
        if self._path is None:
            import tempfile

            with writing_to(self._parent or "the temporary folder"):
                if self._parent:
                    Path(self._parent).mkdir(parents=True, exist_ok=True)
                self._path = Path(tempfile.mkdtemp(prefix="xiscan-", dir=self._parent)).resolve()
            self._remove = weakref.finalize(self, _remove_folder, self._path, os.getpid())
        return self._path

    def close(self) -> None:
        if self._remove is not None:
            self._remove()
            self._path = self._remove = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_remove": None}


def _remove_folder(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        import shutil

        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def writing_to(folder: Path | str) -> Iterator[None]:
    """Explain a failure to write a working copy, such as a full disk."""
    try:
        yield
    except OSError as error:
        raise XiscanError(
            f"{folder}: cannot write a working copy of the matrix ({error.strerror or error}). "
            "Free some space there, or choose another place with --scratch or TMPDIR."
        ) from error
