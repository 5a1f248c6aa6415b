"""Find out what a path holds, by its first bytes rather than its name.

A format that is recognised but not read is refused with a command that exports it.
"""

from __future__ import annotations

import io
import json
import os
import re
import shlex
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from xiscan.errors import XiscanError, did_you_mean
from xiscan.io.options import InputOptions
from xiscan.io.workspace import MIB, TemporaryFolder, Workspace, writing_to
from xiscan.phrases import reading

if TYPE_CHECKING:
    from xiscan.io.labels.given import LabelTable

# What it is, the words of the command, and the ending of the file that the command writes.
_EXPORTS = {
    "rds": (
        "an R data file (.rds). If it holds a matrix or a data frame, export it with",
        ["Rscript", "-e", "write.csv(as.matrix(readRDS({text})), {output_text})"],
        "csv",
    ),
    "rdata": (
        "an R workspace (.RData). If it holds one matrix or data frame, export it with",
        ["Rscript", "-e", "write.csv(as.matrix(get(load({text}))), {output_text})"],
        "csv",
    ),
    "xls": (
        "an old (.xls) or encrypted Excel workbook. Save it as .xlsx in Excel, or export it with",
        ["soffice", "--headless", "--convert-to", "xlsx", "{path}"],
        "xlsx",
    ),
    "loom": (
        "a loom file. With scanpy and loompy installed, export it with",
        ["python", "-c", "import scanpy; scanpy.read_loom({text}).write_h5ad({output_text})"],
        "h5ad",
    ),
    "gctx": (
        "a GCTx file. With cmapPy installed, export it with",
        ["gctx2gct", "-filename", "{path}", "-output_filepath", "{output}"],
        "gct",
    ),
    "h5seurat": (
        "an h5Seurat file. With SeuratDisk installed, export it with",
        ["Rscript", "-e", "SeuratDisk::Convert({text}, dest = {output_text})"],
        "h5ad",
    ),
}


def refusal_of(kind: str, name: str) -> XiscanError:
    what, words, ending = _EXPORTS[kind]
    output = f"{PurePath(name).stem}.{ending}"
    if output == PurePath(name).name:  # it was misnamed, and must not be overwritten
        output = f"exported-{output}"
    # Python and R both read a JSON string as that string.
    text, output_text = (json.dumps(path, ensure_ascii=False) for path in (name, output))
    command = [
        word.format(path=name, text=text, output=output, output_text=output_text) for word in words
    ]
    return XiscanError(f"{name} is {what}: {shlex.join(command)}")


_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x50\x2a\x4d\x18": "zstd",  # pzstd starts with a skippable frame
    b"\xfd7zXZ\x00": "xz",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_KINDS = {
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"PK\x03\x04": "zip",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (512, 1024, 2048, 4096)  # after a block of the writer's own, as in an h5mu
_ZARR_MARKERS = (".zgroup", "zarr.json")
_EXPORTABLE = {
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys([b"X\n\x00\x00", b"B\n\x02\x00", b"B\n\x03\x00"], "rds"),
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"], "rdata"),
}
_ASCII_RDS = re.compile(rb"A\r?\n[23]\r?\n\d{6}\r?\n")
_NUMPY = "a NumPy file, which has no ids. Load it in Python and call xiscan.scan()"
ENCRYPTED_PARQUET = "encrypted Parquet. Read it with its keys, and write it again without them"
_UNSUPPORTED = {
    b"PARE": ENCRYPTED_PARQUET,
    b"FEA1": "a version 1 Feather file. Write it again with a current Arrow",
    b"\x93NUMPY": _NUMPY,
    b"version https://git-lfs": "a Git LFS pointer. Fetch the real file with 'git lfs pull'",
    b"<!DOCTYPE html": "a web page, as a failed download leaves. Download the data again",
}


@dataclass(frozen=True)
class Source:
    name: str  # as the user gave it
    path: Path
    kind: str = "text"  # or folder, parquet, arrow, hdf5, zarr, xlsx
    compression: str | None = None
    delimiter: str | None = None  # where the text is xiscan's own copy of a sheet
    files: tuple[Path, ...] = ()  # the user's own file, unless it was a pipe
    root: str = ""  # the folder of a Zarr store within a zip archive

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes."""
        faults: list[type[Exception]] = [zlib.error]
        opener: Any = _open_zstd if self.compression == "zstd" else open
        if self.compression == "gzip":
            from gzip import open as opener
        elif self.compression == "bzip2":
            from bz2 import open as opener
        elif self.compression == "xz":
            from lzma import LZMAError
            from lzma import open as opener

            faults.append(LZMAError)
        kind = f"a {self.compression or self.kind} file"
        with reading(self.name, kind, *faults), opener(self.path, "rb") as stream:
            yield stream

    def first_bytes(self, count: int = 4096) -> bytes:
        with self.open() as stream:
            return stream.read(count)


def _open_zstd(path: Path, mode: str) -> IO[bytes]:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(pa.OSFile(str(path), mode), "zstd"), MIB)


def find_source(given: str | os.PathLike, temporary: TemporaryFolder) -> Source:
    """What can be read only once, or only from its start, is copied to `temporary` first."""
    name = os.fspath(given)
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise XiscanError("'-' stands for standard input, but nothing is piped in.")
        source = Source("standard input", _copy(sys.stdin.buffer, "standard input", temporary))
    else:
        path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
        with reading(name, "a file"):
            if not name or not path.exists():
                raise _not_found(name, path)
            if path.is_dir():
                is_zarr = any((path / marker).is_file() for marker in _ZARR_MARKERS)
                return Source(name, path.absolute(), "zarr" if is_zarr else "folder")
            if path.is_file():
                source = Source(name, path.resolve(), files=(path.absolute(),))
            else:
                with path.open("rb") as pipe:
                    source = Source(name, _copy(pipe, name, temporary))
    source = with_compression(source)
    start = source.first_bytes(_HDF5_STARTS[-1] + len(_HDF5))
    if not start:
        raise XiscanError(f"{source.name} is empty. Check the step that wrote it.")
    if exportable := _starting(start, _EXPORTABLE) or (_ASCII_RDS.match(start) and "rds"):
        raise refusal_of(exportable, source.name)
    is_binary = b"\0" in start  # text may start with PAR1 or PARE, such as the name of a gene
    if (what := _starting(start, _UNSUPPORTED)) and (is_binary or what != ENCRYPTED_PARQUET):
        raise XiscanError(f"{source.name} is {what}.")
    if start[257:263] in (b"ustar\x00", b"ustar "):
        raise XiscanError(f"{source.name} is a tar archive. Unpack it, and give what is inside.")
    kind = _starting(start, _KINDS) or ("parquet" if start[:4] == b"PAR1" and is_binary else "text")
    if kind == "text" and any(start.startswith(_HDF5, at) for at in _HDF5_STARTS):
        kind = "hdf5"
    if kind != "text" and source.compression:
        with source.open() as stream:
            source = replace(source, path=_copy(stream, name, temporary), compression=None)
    return _zip_source(source) if kind == "zip" else replace(source, kind=kind)


def with_compression(source: Source) -> Source:
    return replace(source, compression=_starting(source.first_bytes(16), _COMPRESSIONS))


def _zip_source(source: Source) -> Source:
    """Tell a workbook from a Zarr store, and refuse any other zip archive."""
    from zipfile import BadZipFile, ZipFile

    faults = (BadZipFile, ValueError, NotImplementedError)
    with (
        reading(source.name, "an xlsx workbook or another zip archive", *faults),
        ZipFile(source.path) as archive,
    ):
        paths = list(map(PurePosixPath, archive.namelist()))
    groups = {path.parent for path in paths if path.name in _ZARR_MARKERS}
    stores = [group for group in groups if groups.isdisjoint(group.parents)]
    if len(stores) == 1:
        return replace(source, kind="zarr", root="/".join(stores[0].parts))
    names = {path.name.lower() for path in paths}
    if "workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise XiscanError(f"{source.name} is an .xlsb or .ods workbook. Save it as .xlsx or CSV.")
    if "[content_types].xml" in names:
        return replace(source, kind="xlsx")
    if names and all(name.endswith(".npy") for name in names):
        raise XiscanError(f"{source.name} is {_NUMPY}.")
    raise XiscanError(f"{source.name} is a zip archive. Unpack it, and give what is inside.")


def _starting(start: bytes, meanings: dict[bytes, str]) -> str | None:
    return next((meaning for magic, meaning in meanings.items() if start.startswith(magic)), None)


def _not_found(name: str, path: Path) -> XiscanError:
    if "://" in name:
        return XiscanError(f"{name}: only local files are read. Download it first.")
    siblings = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
    return XiscanError(
        f"{name}: no such file.{did_you_mean(path.name, siblings[:5000]) or ' Check the path.'}"
    )


def _copy(stream: IO[bytes], name: str, temporary: TemporaryFolder) -> Path:
    path = temporary.path / f"copy-{os.urandom(4).hex()}"
    with writing_to(path.parent), path.open("wb") as copy:
        while True:
            with reading(name, "a stream"):
                chunk = stream.read(MIB)
            if not chunk:
                return path
            copy.write(chunk)


@dataclass(frozen=True)
class ReadRequest:
    source: Source
    options: InputOptions
    workspace: Workspace
    temporary: TemporaryFolder  # removed when what was opened is closed
    wanted: Sequence[str] = ()  # columns that the file should have, which help to find its header
    labels: LabelTable | None = None  # those that the samples will be joined to
    as_labels: bool = False  # the file itself is the labels
