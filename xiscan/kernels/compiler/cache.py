"""The disk cache of compiled kernels.

Numba's own store does not suit a cluster. It misses a change to a helper in another file, will
not read a folder that it cannot write, trusts damaged files, and keeps an index that jobs on
different CPUs can corrupt for each other. Here each kernel is one checksummed file, named for
everything that its code depends on, and it appears by rename.

Storing and loading call Numba's private functions. If one is missing or fails, the kernel is
compiled in every run, with one warning.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from xiscan.errors import warn

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KERNELS = Path(__file__).parents[1]
_KERNEL_IMPORT = re.compile(r"(?:from|import) xiscan\.kernels\.?([\w.]*)")
_compile_listeners: list[Callable[[], None]] = []
_warned: list[str] = []


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once, when the first kernel turns out not to be cached."""
    _compile_listeners.append(callback)
    try:
        yield
    finally:
        with suppress(ValueError):
            _compile_listeners.remove(callback)


def announce_compiling() -> None:
    while _compile_listeners:
        _compile_listeners.pop()()


def cache_folders() -> Iterator[Path]:
    """Where kernels are looked for, in order. New ones go to the first that can be written."""
    chosen = os.environ.get("XISCAN_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen)
    else:
        yield _KERNELS / "__pycache__"
        with suppress(RuntimeError):  # a container's user may have no home
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "xiscan"
    with suppress(OSError, AttributeError):
        # The files hold code, so a shared folder is used only if nobody else can write to it.
        private = Path(tempfile.gettempdir()) / f"xiscan-kernels-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        found = private.lstat()
        if found.st_uid == os.getuid() and not found.st_mode & 0o077:
            yield private


def sources_of(module: str) -> list[Path]:
    """The module's file, and every file under kernels/ that it imports, directly or not."""
    found: set[Path] = set()
    waiting = [module.removeprefix("xiscan.kernels.")]
    while waiting:
        place = _KERNELS.joinpath(*waiting.pop().split("."))
        # `from package import module` names a folder, so all of that folder counts.
        for path in [*place.parent.glob(f"{place.name}.py"), *place.rglob("*.py")]:
            if path not in found:
                found.add(path)
                waiting += _imports_in(path)
    return sorted(found)


@cache
def _imports_in(path: Path) -> list[str]:
    return _KERNEL_IMPORT.findall(path.read_text(encoding="utf-8"))


@cache
def _build_key(module: str) -> str:
    source = b"".join(path.read_bytes() for path in sources_of(module))
    checks_bounds = os.environ.get("NUMBA_BOUNDSCHECK")
    return f"{hashlib.sha256(source).hexdigest()} {numba.__version__} {sys.version} {checks_bounds}"


class KernelCache:
    """The store behind one kernel, in the form that Numba's dispatcher expects."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._module = function.__name__, function.__module__

    def holds(self, signature: Any, context: Any) -> bool:
        name = self._file_name(signature, context)
        return any(os.access(folder / name, os.R_OK) for folder in cache_folders())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (loaded := self._load(sig, target_context)) is not None:
                return loaded
        except Exception as error:
            _warn_of_numba(error)
        announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            self._save(sig, cres)
        except OSError as error:
            _warn_once(
                f"no folder for them can be written ({error}). Set XISCAN_CACHE_DIR to a folder "
                "that can."
            )
        except Exception as error:
            _warn_of_numba(error)

    def flush(self) -> None:
        """Nothing is held in memory."""

    def _file_name(self, signature: Any, context: Any) -> str:
        key = f"{_build_key(self._module)} {signature} {context.codegen().magic_tuple()}"
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        # Compiled code needs the runtime alone, not the rest of Numba, which is slow to import.
        rtsys.initialize(context)
        name = self._file_name(signature, context)
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        name = self._file_name(signature, compiled.target_context)
        payload = serialize.dumps(compiled._reduce())
        failures = []
        for folder in cache_folders():
            partial = folder / f"{name}.{os.urandom(6).hex()}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(folder / name)
                return
            except OSError as error:
                failures.append(f"{folder}: {error.strerror}")
                with suppress(OSError):
                    partial.unlink()
        raise OSError("; ".join(failures))


def _warn_of_numba(error: Exception) -> None:
    _warn_once(
        f"xiscan's cache does not work with Numba {numba.__version__} ({error!r}). It works with "
        "Numba 0.68: pip install 'numba==0.68.*'"
    )


def _warn_once(cause_and_remedy: str) -> None:
    if not _warned:
        _warned.append(cause_and_remedy)
        warn(f"The kernels will be compiled again in every run, because {cause_and_remedy}")
