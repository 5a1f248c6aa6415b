"""Make sure that a matrix too large to fingerprint whole is the one a work directory began with.

The shard that began the directory reads all of the matrix once and stores its checksum. Another
run reads it again only if the files have been touched or copied since, so a hundred shards that
share one file read it once between them.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xiscan.engine import fingerprint
from xiscan.engine.plan import Shard
from xiscan.engine.progress import Progress
from xiscan.engine.workdir import CHECKSUM, WorkDir, another_run
from xiscan.errors import XiscanError, warn
from xiscan.io.atomic import create_once


def describe_reader(files: Sequence[Path], shard: Shard | None) -> dict[str, Any] | None:
    """This run, and the state in which it finds the files. None if they are fingerprinted whole."""
    if not fingerprint.is_sampled(files):
        return None
    return {"files": fingerprint.of_file_states(files), "shard": shard.number if shard else None}


def confirm_content(
    work: WorkDir, files: Sequence[Path], reader: dict[str, Any], progress: Progress
) -> None:
    path, first = work.path / CHECKSUM, work.manifest.first_reader or {}
    untouched = reader["files"] == first.get("files")
    if stored := _read(path):
        if reader["files"] == stored["files"]:
            return
    elif untouched and reader["shard"] not in (None, first["shard"]):
        return  # the first shard stores it
    unchecked_parts = not stored and not untouched and work.has_any_part()
    with progress.stage("Checking the matrix"):
        checksum = fingerprint.of_whole_files(files, progress.update)
    create_once(path, json.dumps({"files": reader["files"], "checksum": checksum}).encode())
    if _read(path)["checksum"] != checksum:
        raise another_run(work.given, ["the matrix differs, though its size and time are the same"])
    if unchecked_parts:
        warn(
            f"The matrix is a copy, or was touched, and the parts in {work.given} were scored "
            "before it was read whole, so only samples of it could be compared. If it has been "
            "edited, give a new --work-dir."
        )


def _read(path: Path) -> dict[str, str]:
    try:
        stored = json.loads(path.read_bytes())
        return {name: stored[name] for name in ("files", "checksum")}
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError) as error:
        raise XiscanError(
            f"{path} is damaged ({error}). Remove that file and run the scan again."
        ) from error
