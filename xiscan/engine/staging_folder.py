"""The folder in which a reader stages its copy of the matrix."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from xiscan.engine.workdir import make_folder
from xiscan.errors import XiscanError


@contextmanager
def scratch_folder(parent: Path, owner: str | None = None) -> Iterator[Path]:
    """A folder in `parent` that is removed afterwards.

    With an `owner`, the folder has a lasting name and survives an interruption, so that the
    owner's next run finds its staged copy. If two such runs overlap, the last one removes it.
    """
    make_folder(parent)
    folder = parent.absolute() / f"xiscan-scratch-{owner or os.urandom(8).hex()}"
    with _shared_lock(folder.with_suffix(".lock")) as lock:
        keep = False
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            yield folder
        except KeyboardInterrupt:
            keep = owner is not None
            raise
        finally:
            if not keep and _lock(lock, alone=True):
                shutil.rmtree(folder, ignore_errors=True)
                Path(lock.name).unlink(missing_ok=True)


def _shared_lock(path: Path) -> BinaryIO:
    while True:
        try:
            file = path.open("a+b")
        except OSError as error:
            raise XiscanError(
                f"Cannot write in {path.parent}: {error.strerror}. Choose a writable place."
            ) from error
        _lock(file, alone=False)
        with suppress(FileNotFoundError):  # its last holder may just have removed it
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _lock(file: BinaryIO, *, alone: bool) -> bool:
    """False only if another run is known to hold the lock: not every file system has locks."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True
