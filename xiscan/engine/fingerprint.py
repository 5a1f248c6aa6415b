"""Short digests that tell whether an input is still the same."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import Comparison, Label
from xiscan.errors import XiscanError

# A larger file is known by its size, its modification time and evenly spaced samples of it,
# so that a hundred shards do not each read all of it. See also `workdir.confirm_content`.
WHOLE_FILE_BYTES = 32 * 2**20
_SAMPLES = 64
_SAMPLE_BYTES = 2**16


def digest(content: object) -> str:
    """Of anything that JSON can hold."""
    return _digest([json.dumps(content, sort_keys=True).encode()])


def of_files(paths: Sequence[Path]) -> str:
    """Of their content, not their names: an input may be moved or mounted elsewhere."""
    return digest([_digest(_telling_bytes(path)) for path in paths])


def is_sampled(paths: Sequence[Path]) -> bool:
    """Whether `of_files` reads only samples of them, so that it may miss an edit."""
    return any(path.stat().st_size > WHOLE_FILE_BYTES for path in paths)


def of_whole_files(paths: Sequence[Path], progress: Callable[[float], None]) -> str:
    total, done = sum(path.stat().st_size for path in paths), 0

    def pieces(path: Path) -> Iterator[bytes]:
        nonlocal done
        with path.open("rb") as file:
            while piece := file.read(2**20):
                done += len(piece)
                progress(min(done / total, 1))
                yield piece

    return digest([_digest(pieces(path)) for path in paths])


def of_file_states(paths: Sequence[Path]) -> str:
    """Any edit changes it, as no program can set the change time. So does a copy, or chmod."""
    states = [path.stat() for path in paths]
    return digest([(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in states])


def of_blocks(blocks: Iterable[Block]) -> str:
    """Of a matrix that is not a file, however it is cut into blocks."""
    return _digest(np.ascontiguousarray(array) for block in blocks for array in _arrays(block))


def of_comparisons(comparisons: Sequence[Comparison]) -> dict[str, str | None]:
    samples = {id(c.sample_ids): c.sample_ids for c in comparisons if c.sample_ids is not None}
    strata = {id(c.strata): c.strata for c in comparisons if c.strata is not None}
    labels = [_of_label(replace(c.label, name=c.name)) for c in comparisons]
    return {
        "samples": _as_one([digest(list(ids)) for ids in samples.values()]),
        "labels": digest(labels),
        "strata": _as_one([_of_label(own) for own in strata.values()]),
    }


def _as_one(digests: list[str]) -> str | None:
    return digest(digests) if len(set(digests)) > 1 else next(iter(digests), None)


class Watch:
    """Notices a file that is rewritten while a scan is reading it."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._stamps = {path.absolute(): _stamp(path) for path in paths}

    def changed(self) -> Path | None:
        return next((path for path, stamp in self._stamps.items() if _stamp(path) != stamp), None)

    def check(self) -> None:
        if path := self.changed():
            raise XiscanError(
                f"{path} changed while it was being scanned. Scan it again once it is complete."
            )


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (FileNotFoundError, PermissionError):
        return None
    return status.st_size, status.st_mtime_ns


def _telling_bytes(path: Path) -> Iterable[bytes]:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if status.st_size <= WHOLE_FILE_BYTES:
            yield from iter(lambda: file.read(2**20), b"")
            return
        # Whole seconds, because that is all that some file systems keep of a copy's time.
        yield f"{status.st_size} {int(status.st_mtime)}".encode()
        for sample in range(_SAMPLES):
            file.seek((status.st_size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            yield file.read(_SAMPLE_BYTES)


def _arrays(block: Block) -> Iterable[np.ndarray]:
    if not isinstance(block, SparseBlock):
        yield block
        return
    for start, stop in pairwise(block.offsets.tolist()):
        yield np.array([stop - start])
        yield block.samples[start:stop].astype(np.int64)
        yield block.values[start:stop]


def _of_label(label: Label) -> str:
    return digest([label.name, label.classes, _digest([label.codes.astype("<i4")])])


def _digest(pieces: Iterable[bytes | np.ndarray]) -> str:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(piece.data if isinstance(piece, np.ndarray) else piece)
    return hasher.hexdigest()[:32]
