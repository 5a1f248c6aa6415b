"""The work directory: one manifest, and a file for each finished part.

Every file appears by a rename or a link, so no lock is needed and a kill leaves nothing half done.
One release never adds to another's parts, or removes them. If the run is unfinished, it begins
again in a work directory of its own inside the first.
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

from xiscan.engine.fingerprint import digest, is_sampled, of_file_states, of_whole_files
from xiscan.engine.plan import Plan, Shard
from xiscan.engine.progress import Progress
from xiscan.errors import XiscanError, warn
from xiscan.io.atomic import atomic_output, create_once, make_folder, remove_temporaries
from xiscan.results.kind import table_name_in

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scores

FORMAT_VERSION = 1
MANIFEST = "xiscan-manifest.json"
CHECKSUM = "xiscan-matrix-checksum.json"
AGAIN = "after-upgrade"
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

    identity: dict[str, Any]  # whatever decides the numbers
    plan: Plan
    record: dict[str, Any]
    gene_ids: list[str]
    gene_names: list[str] | None
    gene_positions: Sequence[int] | None = None
    first_reader: dict[str, Any] | None = None  # see `confirm_content`


@dataclass(frozen=True)
class Part:
    scores: list[Scores]  # as the scorer gave them: any named arrays, usually for each comparison
    remarks: dict[
        str, Any
    ]  # the "notes", "warnings" and what was "found" by the time it was scored


class WorkDir:
    def __init__(self, path: Path, earlier: WorkDir | None = None) -> None:
        """Open a work directory that a scan has begun."""
        self.path = path
        self.earlier = earlier  # the run that another release left unfinished
        self.given: Path = earlier.given if earlier else path  # as --work-dir
        self.manifest = _read_manifest(path)
        self._run = digest(self.manifest.identity)

    @classmethod
    def latest(cls, path: Path) -> WorkDir:
        """The run to merge: the last that is finished, or else the last that was begun."""
        runs = [cls(path)]
        while later := runs[-1]._successor():
            runs.append(later)
        if len(runs) == 1:
            return runs[0]
        return next((run for run in reversed(runs) if run.is_finished()), runs[-1])

    @classmethod
    def join(
        cls,
        path: Path,
        manifest: Manifest,
        defaults: dict[str, Any],
        *,
        any_shards: bool,
        earlier: WorkDir | None = None,
    ) -> WorkDir:
        """Begin this run in the directory, or make sure that it is the run already there.

        What is returned has another `release` only if that release finished the run.
        `defaults` are the values of options that were added after it.
        """
        make_folder(path / "parts")
        if not (path / MANIFEST).exists():
            content = {**vars(manifest), "plan": asdict(manifest.plan)}
            stored = {"format_version": FORMAT_VERSION, "checksum": digest(content), **content}
            create_once(path / MANIFEST, json.dumps(stored).encode())
        work = cls(path, earlier)
        before, now = work.manifest.identity, json.loads(json.dumps(manifest.identity))
        same_release = work.release == now["version"]
        changes = list(_changed_options(before["options"], now["options"], defaults))
        # The inputs are not compared here: the two releases may read one file differently.
        if not (same_release or changes) and (work._successor() or not work.is_finished()):
            return cls.join(path / AGAIN, manifest, defaults, any_shards=any_shards, earlier=work)
        changes += _changed_inputs(before["inputs"], now["inputs"])
        had, has = work.manifest.plan.shards, manifest.plan.shards
        if had != has and not any_shards:
            changes.append(f"the number of shards was {had} and is now {has}")
        if changes and not same_release:
            changes.append(
                f"xiscan was version {work.release} and is now {now['version']} (xiscan merge "
                "still gives the table of a finished run)"
            )
        if changes:
            raise another_run(work.given, changes)
        return work

    @property
    def release(self) -> str:
        """The version of xiscan that scores its parts."""
        return self.manifest.identity["version"]

    def has(self, genes: range) -> bool:
        return self._file(genes).exists()

    def has_any_part(self) -> bool:
        return any(self._stored())

    def has_every_part(self) -> bool:
        return all(self._stored())

    def is_finished(self) -> bool:
        """Unlike `has_every_part`, this reads them."""
        return self.has_every_part() and all(map(self.load, self.manifest.plan.parts()))

    def remove_temporaries(self) -> None:
        """For when every part is stored, so that whatever is half written is of no use."""
        remove_temporaries(self.path / "parts", None)
        remove_temporaries(self.path, [MANIFEST, CHECKSUM])  # an output may be written here
        if self.earlier:
            self.earlier.remove_temporaries()

    def save(self, genes: range, part: Part) -> None:
        """An .npz file of plain arrays, followed by a checksum."""
        arrays: dict[str, Any] = {
            f"{place}.{name}": values
            for place, scores in enumerate(part.scores)
            for name, values in scores.items()
        }
        arrays["remarks"] = np.frombuffer(json.dumps(part.remarks).encode(), np.uint8)
        packed = io.BytesIO()
        np.savez(packed, **arrays)
        content = packed.getvalue()
        try:
            with atomic_output(self._file(genes), tidy=False) as temporary:
                temporary.write_bytes(content + self._checksum(genes, content))
        except XiscanError:
            if not self.load(genes):  # or else an overlapping run has stored it, and tidied up
                raise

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
        scores: dict[int, Scores] = {}
        for key, values in arrays.items():
            place, name = key.split(".", 1)
            scores.setdefault(int(place), {})[name] = values
        return Part([scores[place] for place in range(len(scores))], remarks)

    def _successor(self) -> WorkDir | None:
        if not (self.path / AGAIN / MANIFEST).exists():
            return None
        later = WorkDir(self.path / AGAIN, self)
        return later if later.release != self.release else None

    def _stored(self) -> Iterator[bool]:
        """For each part, whether it has a file. One listing is far quicker than a look for each."""
        names = {path.name for path in self.path.glob("parts/*.npz")}
        return (self._file(genes).name in names for genes in self.manifest.plan.parts())

    def _file(self, genes: range) -> Path:
        return self.path / "parts" / f"{genes.start:09}-{genes.stop:09}.npz"

    def _checksum(self, genes: range, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._run} {genes.start} {genes.stop}".encode() + content).digest()


def another_run(path: Path, changes: Sequence[str]) -> XiscanError:
    return XiscanError(
        f"The work directory {path} holds a different run: {'; '.join(changes)}. "
        "Undo that to continue it, or give a new --work-dir."
    )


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


def _changed_options(
    before: dict[str, Any], now: dict[str, Any], defaults: dict[str, Any]
) -> Iterator[str]:
    was, table = table_name_in(before), table_name_in(now)
    if was != table:
        yield f"the command was xiscan {was} and is now xiscan {table}"
        return
    before = json.loads(json.dumps(defaults)) | before  # tuples become lists, as in the others
    for name, value in now.items():
        if (was := before.get(name)) == value:
            continue
        if str(value).startswith("sha256:"):  # of an input that a study's design depends on
            yield f"the {name.replace('_', ' ')} differ"
        else:
            yield f"--{name.replace('_', '-')} was {_shown(was)} and is now {_shown(value)}"


def _changed_inputs(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [text for name, text in _CHANGES.items() if before.get(name) != now.get(name)]


def _shown(value: object) -> str:
    if value is None or value == []:
        return "not given"
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def describe_reader(files: Sequence[Path], shard: Shard | None) -> dict[str, Any] | None:
    """This run, and the state in which it finds the files. None if they are fingerprinted whole."""
    if not is_sampled(files):
        return None
    return {"files": of_file_states(files), "shard": shard.number if shard else None}


def confirm_content(
    work: WorkDir, files: Sequence[Path], reader: dict[str, Any], progress: Progress
) -> None:
    """Make sure that a matrix too large to fingerprint whole is the one that the run began with.

    The shard that began the directory reads all of the matrix once and stores its checksum.
    Another run reads it again only if the files have been touched or copied since, so a hundred
    shards that share one file read it once between them.
    """
    path, first = work.path / CHECKSUM, work.manifest.first_reader or {}
    untouched = reader["files"] == first.get("files")
    if stored := _read_checksum(path):
        if reader["files"] == stored["files"]:
            return
    elif untouched and reader["shard"] not in (None, first["shard"]):
        return  # the first shard stores it
    unchecked_parts = not stored and not untouched and work.has_any_part()
    with progress.stage("Checking the matrix"):
        checksum = of_whole_files(files, progress.update)
    create_once(path, json.dumps({"files": reader["files"], "checksum": checksum}).encode())
    if _read_checksum(path)["checksum"] != checksum:
        raise another_run(work.given, ["the matrix differs, though its size and time are the same"])
    if unchecked_parts:
        warn(
            f"The matrix is a copy, or was touched, and the parts in {work.given} were scored "
            "before it was read whole, so only samples of it could be compared. If it has been "
            "edited, give a new --work-dir."
        )


def _read_checksum(path: Path) -> dict[str, str]:
    try:
        stored = json.loads(path.read_bytes())
        return {name: stored[name] for name in ("files", "checksum")}
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError) as error:
        raise XiscanError(
            f"{path} is damaged ({error}). Remove that file and run the scan again."
        ) from error
