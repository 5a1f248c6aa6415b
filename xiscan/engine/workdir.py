"""The work directory: one manifest, and a file for each finished part.

Every file appears by a rename or a link, so no lock is needed and a kill leaves nothing half done.
"""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.engine.fingerprint import digest
from xiscan.engine.plan import Plan
from xiscan.errors import XiscanError
from xiscan.io.atomic import atomic_output, create_once
from xiscan.results.kind import table_name_in

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scores

FORMAT_VERSION = 1
MANIFEST = "xiscan-manifest.json"
_CHECKSUM_BYTES = 32

_CHANGES = {
    "matrix": "the matrix differs (its content or, for a file over 32 MB, its modification time)",
    "genes": "the gene ids differ",
    "samples": "the sample ids differ",
    "labels": "the labels differ (which samples are used, or their classes)",
    "strata": "the strata differ",
}


@dataclass(frozen=True)
class Manifest:
    """All that a merge needs besides the parts."""

    identity: dict[str, Any]  # whatever decides the numbers; see `_differences`
    plan: Plan
    record: dict[str, Any]
    gene_ids: list[str]
    gene_names: list[str] | None
    gene_positions: Sequence[int] | None = None


@dataclass(frozen=True)
class Part:
    scores: list[Scores]  # one for each label
    remarks: dict[str, list[str]]  # the notes and warnings known when it was scored


class WorkDir:
    def __init__(self, path: Path) -> None:
        """Open a work directory that a scan has begun."""
        self.path = path
        self.manifest = _read_manifest(path)
        self._run = digest(self.manifest.identity)

    @classmethod
    def join(cls, path: Path, manifest: Manifest, *, any_shards: bool) -> WorkDir:
        """Begin this run in the directory, or make sure that it is the run already there."""
        make_folder(path / "parts")
        if not (path / MANIFEST).exists():
            content = {**vars(manifest), "plan": asdict(manifest.plan)}
            stored = {"format_version": FORMAT_VERSION, "checksum": digest(content), **content}
            create_once(path / MANIFEST, json.dumps(stored).encode())
        work = cls(path)
        changes = list(_differences(work.manifest.identity, manifest.identity))
        before, now = work.manifest.plan.shards, manifest.plan.shards
        if before != now and not any_shards:
            changes.append(f"the number of shards was {before} and is now {now}")
        if changes:
            raise XiscanError(
                f"The work directory {path} holds a different run: {'; '.join(changes)}. "
                "Undo that to continue it, or give a new --work-dir."
            )
        return work

    def has(self, genes: range) -> bool:
        return self._file(genes).exists()

    def save(self, genes: range, part: Part) -> None:
        """An .npz file of plain arrays, followed by a checksum."""
        arrays: dict[str, Any] = {
            f"{label}.{name}": values
            for label, scores in enumerate(part.scores)
            for name, values in scores.items()
        }
        arrays["remarks"] = np.frombuffer(json.dumps(part.remarks).encode(), np.uint8)
        packed = io.BytesIO()
        np.savez(packed, **arrays)
        content = packed.getvalue()
        with atomic_output(self._file(genes)) as temporary:
            temporary.write_bytes(content + self._checksum(genes, content))

    def load(self, genes: range) -> Part | None:
        """The part, unless it is missing, damaged, or not of these genes and this run."""
        try:
            stored = self._file(genes).read_bytes()
        except FileNotFoundError:
            return None
        content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
        if checksum != self._checksum(genes, content):
            return None
        with np.load(io.BytesIO(content), allow_pickle=False) as packed:
            arrays = dict(packed)
        remarks = json.loads(arrays.pop("remarks").tobytes())
        scores: list[Scores] = [{} for _ in self.manifest.record["labels"]]
        for key, values in arrays.items():
            label, name = key.split(".", 1)
            scores[int(label)][name] = values
        return Part(scores, remarks)

    def _file(self, genes: range) -> Path:
        return self.path / "parts" / f"{genes.start:09}-{genes.stop:09}.npz"

    def _checksum(self, genes: range, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._run} {genes.start} {genes.stop}".encode() + content).digest()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise XiscanError(
            f"Cannot create the folder {path}: {error.strerror}. Choose a writable place."
        ) from error


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        content = json.loads(path.read_bytes())
        version, checksum = content.pop("format_version"), content.pop("checksum", None)
        if version == FORMAT_VERSION and checksum != digest(content):
            raise ValueError("its checksum does not match")
    except (FileNotFoundError, NotADirectoryError) as error:
        raise XiscanError(
            f"{folder} is not a work directory, or none of its shards has started: it has no "
            f"{MANIFEST}. Give the folder that xiscan scan was given as --work-dir."
        ) from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise XiscanError(
            f"{path} is damaged ({error}). Remove that file and run the scan again; "
            "its finished parts will be kept."
        ) from error
    if version != FORMAT_VERSION:
        raise XiscanError(
            f"The work directory {folder} has format version {version}, and this xiscan reads "
            f"version {FORMAT_VERSION}. Use the xiscan that began it, or give a new --work-dir."
        )
    return Manifest(**{**content, "plan": Plan(**content["plan"])})


def _differences(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """What changed between two identities, in the user's words."""
    now = json.loads(json.dumps(now))  # tuples become lists, as they did in `before`
    if before["version"] != now["version"]:
        yield f"xiscan was version {before['version']} and is now {now['version']}"
        return
    was, table = (table_name_in(identity["options"]) for identity in (before, now))
    if was != table:
        yield f"the command was xiscan {was} and is now xiscan {table}"
        return
    for name, value in now["options"].items():
        if (was := before["options"].get(name)) != value:
            yield f"--{name.replace('_', '-')} was {_shown(was)} and is now {_shown(value)}"
    for name, value in now["inputs"].items():
        if before["inputs"].get(name) != value:
            yield _CHANGES[name]


def _shown(value: object) -> str:
    if value is None or value == []:
        return "not given"
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
