"""The folder of an analysis: its files appear together, and other files are left alone."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from xiscan._version import __version__
from xiscan.errors import XiscanError
from xiscan.io.atomic import check_output, make_folder
from xiscan.phrases import as_option, visible

TABLES = {"scan": "scan.tsv", "markers": "markers.tsv"}
REPORT, FIGURES, COMMANDS, GENE_LIST = "report.html", "figures", "commands.sh", "genes.txt"
LISTING = ".xiscan-files.json"  # each file that an analysis wrote, with its digest
_IN_FOLDER = re.compile(rf"({FIGURES}/)?[^/\\.][^/\\]*")  # so that no listing can point elsewhere
_STAGING = ".xiscan-analysis-"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def check(self, inputs: Iterable[Path]) -> None:
        """Refuse, before any long work, a folder in which the files could not be written."""
        if self.path.exists() and not self.path.is_dir():
            raise XiscanError(f"Cannot write in {self.path}: it is a file. Give a folder's name.")
        inputs = list(inputs)
        for source in inputs:
            if source.is_dir() and self.path.resolve().is_relative_to(source.resolve()):
                raise XiscanError(
                    f"Cannot write in {self.path}: the tables would become part of the input "
                    f"folder {source}. Choose a folder outside it."
                )
        if self.path.is_dir():
            names = [*TABLES.values(), *(f"{name}.run.json" for name in TABLES.values())]
            names += [REPORT, COMMANDS]
            for name in names:
                check_output(self.path / name, inputs)
            self._check_are_ours(names)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty folder, whose files take their places here if the block succeeds."""
        is_new = not self.path.exists()
        make_folder(self.path)
        check_output(self.path / LISTING)
        staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=self.path))
        try:
            begun = staging.stat().st_mtime
            (staging / "new").mkdir()
            yield staging / "new"
            self._replace_files(staging / "new", staging / "old")
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            if is_new:
                for folder in (self.path / FIGURES, self.path):
                    with suppress(OSError):  # it goes only if it is empty
                        folder.rmdir()
        for killed in self.path.glob(f"{_STAGING}*"):
            with suppress(OSError):
                if killed.stat().st_mtime <= begun:
                    shutil.rmtree(killed)

    def _listed(self) -> dict[str, str]:
        try:
            listed = json.loads((self.path / LISTING).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}
        names = listed if isinstance(listed, dict) else {}
        return {name: names[name] for name in names if _IN_FOLDER.fullmatch(name)}

    def _check_are_ours(self, names: Iterable[str]) -> None:
        listed = self._listed()
        for name in names:
            if name not in listed and os.path.lexists(self.path / name):
                raise XiscanError(
                    f"{self.path / name} was not written by an earlier analysis, and would be "
                    "replaced. Move it, or choose another folder."
                )

    def _replace_files(self, new: Path, old: Path) -> None:
        """Rename the new files into place, and undo that if any of it fails."""
        files = sorted(path for path in new.rglob("*") if path.is_file())
        digests = {path.relative_to(new).as_posix(): _digest(path) for path in files}
        self._check_are_ours(digests)
        listed = self._listed()
        # Those that were changed since are the user's now.
        stale = [x for x in listed if x not in digests and _digest(self.path / x) == listed[x]]
        # Listed first, so that a run that is killed between two renames can be repeated.
        (new / LISTING).write_text(json.dumps(digests | {x: listed[x] for x in stale}, indent=1))
        names = [LISTING, *digests]
        for name in names:
            make_folder((self.path / name).parent)
            if os.path.lexists(self.path / name):
                _keep_copy(self.path / name, old / name)
        try:
            for name in names:
                (new / name).replace(self.path / name)
        except BaseException:
            for name in (name for name in names if not (new / name).exists()):
                if os.path.lexists(old / name):
                    (old / name).replace(self.path / name)
                else:
                    (self.path / name).unlink()
            raise
        for name in stale:
            (self.path / name).unlink()
        if stale:
            (new / LISTING).write_text(json.dumps(digests, indent=1))
            (new / LISTING).replace(self.path / LISTING)


def _digest(path: Path) -> str | None:
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
    except OSError:
        return None
    return digest.hexdigest()


def _keep_copy(path: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):  # a file system without hard links
        shutil.copy2(path, copy, follow_symlinks=False)


def script(
    sources: Mapping[str, Path | None],
    flags: Mapping[str, Sequence[tuple[str, str | None]]],
    reasons: Sequence[str],
) -> str:
    """Return the shell script that makes the tables again, beside itself.

    `sources` are the "matrix" and any "labels", each None if it was no file; the script then takes
    that path from a variable. `flags` are those of each table's command.
    """
    words = {
        name: shlex.quote(str(path))
        if path
        else f'"${{{name.upper()}:?save the {name} as a file, and set this to its full path}}"'
        for name, path in sources.items()
    }
    python = shlex.quote(sys.executable)
    lines = [
        "#!/bin/sh",
        f"# The commands behind the tables in this folder, as xiscan {__version__} chose them.",
        *(f"#   {visible(reason)}" for reason in reasons),
        "set -e",
        'cd -- "$(dirname -- "$0")"',
        f'command -v xiscan >/dev/null || xiscan() {{ {python} -m xiscan "$@"; }}',
    ]
    for table, own in flags.items():
        arguments = [f"xiscan {table} {words['matrix']}"]
        arguments += [f"--labels {words['labels']}"] if "labels" in words else []
        arguments += [flag if value is None else as_option(flag, value) for flag, value in own]
        lines += ["", " \\\n    ".join([*arguments, f"-o {TABLES[table]}"])]
    return "\n".join([*lines, ""])
