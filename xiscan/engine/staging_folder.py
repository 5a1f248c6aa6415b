"""The folder in which a reader stages its copy of the matrix, and removing those of killed runs.

A run holds a shared lock on a file beside its folder. The system drops it when the run dies.
"""

from __future__ import annotations

import glob
import os
import platform
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from xiscan.engine.fingerprint import digest
from xiscan.engine.plan import Shard
from xiscan.errors import XiscanError
from xiscan.io.atomic import create_once, make_folder

_PREFIX = "xiscan-scratch-"
_POINTER = ".path"  # ends the name of a file that says where a work directory's copies are


@contextmanager
def shard_folder(work_dir: Path, scratch: Path | None, shard: Shard) -> Iterator[Path]:
    """It survives an interruption, so that the shard's next run finds its staged copy."""
    stem = (scratch or work_dir).absolute() / f"{_PREFIX}{digest(str(work_dir.resolve()))[:8]}"
    if scratch is not None:
        make_folder(work_dir)
        pointer = work_dir / f"{_PREFIX}{digest(str(stem))[:8]}{_POINTER}"
        if not pointer.exists():
            create_once(pointer, os.fsencode(stem))
    with _held(Path(f"{stem}-{shard.number}-of-{shard.of}"), lasting=True) as folder:
        yield folder


@contextmanager
def passing_folder(parent: Path) -> Iterator[Path]:
    """For a run that cannot be resumed. The next such run removes what a killed one left."""
    # Only this machine's, as some shared file systems show a lock to no other machine.
    stem = parent.absolute() / f"{_PREFIX}host{digest(platform.node())[:8]}"
    for folder in _folders_like(stem):
        if folder.exists():  # a lock alone may be that of a run which is just starting
            _remove_if_unused(folder, if_unsure=False)
    with _held(Path(f"{stem}-{os.urandom(8).hex()}"), lasting=False) as folder:
        yield folder


def remove_shard_folders(work_dir: Path) -> None:
    """Once every part is stored, no shard's copy is needed, wherever it was put."""
    pointers = list(work_dir.glob(f"{_PREFIX}*{_POINTER}"))
    for folder in _folders_like(work_dir / _PREFIX, "*-of-*"):
        _remove_if_unused(folder)
    for pointer in pointers:
        with suppress(OSError):
            stem = Path(os.fsdecode(pointer.read_bytes()))
            folders = _folders_like(stem) if stem.name.startswith(_PREFIX) else []
            in_use = [folder for folder in folders if not _remove_if_unused(folder)]
            if not in_use:
                pointer.unlink()


@contextmanager
def _held(folder: Path, *, lasting: bool) -> Iterator[Path]:
    """Of several runs that overlap in one folder, the last removes it."""
    make_folder(folder.parent)
    keep = False
    try:
        with _shared_lock(_lock_of(folder)):
            folder.mkdir(mode=0o700, exist_ok=True)
            yield folder
    except KeyboardInterrupt:
        keep = lasting
        raise
    finally:
        if not keep:
            _remove_if_unused(folder)


def _folders_like(stem: Path, ending: str = "-*") -> set[Path]:
    """Also those of which only the lock is left."""
    found = stem.parent.glob(glob.escape(stem.name) + ending)
    return {path.with_name(path.name.removesuffix(".lock")) for path in found}


def _lock_of(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.lock")


def _remove_if_unused(folder: Path, *, if_unsure: bool = True) -> bool:
    """Where there are no locks, `if_unsure` says whether to take it for unused."""
    with suppress(OSError):
        with _lock_of(folder).open("a+b") as lock:
            free = _lock(lock, alone=True)
            if not (if_unsure if free is None else free):
                return False
            shutil.rmtree(folder, ignore_errors=True)
        _lock_of(folder).unlink()  # once it is closed, as Windows requires
    return not os.path.lexists(folder)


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


def _lock(file: BinaryIO, *, alone: bool) -> bool | None:
    """False if another run holds the lock; None on a system or file system without locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True
