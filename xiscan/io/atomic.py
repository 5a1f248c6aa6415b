"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import math
import os
import re
import stat
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xiscan.errors import XiscanError

StrPath = str | os.PathLike[str]

TEMPORARY_PREFIX = ".xiscan-"
# The first eight digits stand for the name of the file that it is to become.
_TEMPORARY = re.compile(rf"{re.escape(TEMPORARY_PREFIX)}([0-9a-f]{{8}})[0-9a-f]{{8}}.*")
# No run leaves a file that it is writing untouched for this long.
ABANDONED_SECONDS = 24 * 3600


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or is one of the inputs."""
    path = Path(path)
    with _explained(path):
        if path.is_dir():
            raise XiscanError(f"Cannot write {path}: it is a folder. Give a file name.")
        if is_stream(path):
            return
        target = _through_links(path)
        if not target.parent.is_dir():
            raise XiscanError(
                f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
            )
        for source in map(Path, inputs):
            _check_apart(path, source)
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
        _create_beside(target).unlink(missing_ok=True)


@contextmanager
def atomic_output(path: StrPath, *, tidy: bool = True) -> Iterator[Path]:
    """Yield a temporary path, with the same extension, that becomes `path` if the block succeeds.

    A link is written through, and a device or a pipe is written to directly. With `tidy`,
    success also removes what killed attempts at this file left, at the cost of listing the folder.
    """
    path = Path(path)
    with _explained(path):
        if is_stream(path):
            yield path
            return
        target = _through_links(path)
        temporary = _create_beside(target)
        try:
            begun = temporary.stat().st_mtime  # by the file system's clock, as the others' times
            yield temporary
            if not temporary.exists():
                raise XiscanError(
                    f"Cannot write {path}: its temporary file was removed, as happens when another "
                    "run writes the same file. Give each run its own output."
                )
            _flush(temporary)
            with suppress(OSError):  # a new file, or a file system without modes
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
        if tidy:
            remove_temporaries(target.parent, [target.name], begun)


def create_once(path: Path, content: bytes) -> None:
    """Write a file unless it exists. Of several processes that try at once, one wins."""
    with _explained(path):
        temporary = _create_beside(path)
        try:
            temporary.write_bytes(content)
            _flush(temporary)
            try:
                os.link(temporary, path)
            except OSError:
                if not path.exists():  # a file system without hard links
                    temporary.replace(path)
        except FileNotFoundError:
            if not path.exists():  # or else the winner has tidied up
                raise
        finally:
            temporary.unlink(missing_ok=True)


def remove_temporaries(folder: Path, names: Iterable[str] | None, before: float = math.inf) -> None:
    """Remove the temporaries of these files, or of all, unless they were written after `before`.

    Those of other files may belong to a run on another machine, so they go only when old.
    """
    tags = None if names is None else set(map(_tag, names))
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 (far quicker in a full folder)
            if found := _TEMPORARY.fullmatch(name):
                ours = tags is None or found[1] in tags
                limit = before if ours else time.time() - ABANDONED_SECONDS
                with suppress(OSError):
                    if (folder / name).stat().st_mtime <= limit:
                        (folder / name).unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise XiscanError(
            f"Cannot create the folder {path}: {error.strerror}. Choose a writable place."
        ) from error


def is_stream(path: Path) -> bool:
    """Whether this is a device, a pipe or an open descriptor, which a rename would destroy."""
    descriptor = str(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"))
    return descriptor or (path.exists() and not path.is_file() and not path.is_dir())


def _check_apart(path: Path, source: Path) -> None:
    if source.is_dir():
        inside = _through_links(source) in _through_links(path).parents
        if inside and path.suffix == ".parquet" and any(source.rglob("*.parquet")):
            raise XiscanError(
                f"Cannot write {path}: it would become a part of the input folder {source}. "
                "Choose a place outside it."
            )
    elif path.exists() and source.exists() and path.samefile(source):
        raise XiscanError(f"Cannot write {path}: it is the input {source}. Choose another name.")


def _through_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _create_beside(target: Path) -> Path:
    extension = "".join(target.suffixes[-2:])[-32:]
    name = f"{TEMPORARY_PREFIX}{_tag(target.name)}{os.urandom(4).hex()}{extension}"
    temporary = target.with_name(name)
    temporary.touch(exist_ok=False)  # unlike mkstemp, this follows the umask
    return temporary


def _tag(name: str) -> str:
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, then run this again." if full else "Choose a writable place."
        raise XiscanError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
