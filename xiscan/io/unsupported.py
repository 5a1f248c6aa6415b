"""Formats that are recognised but not read, each with a command that exports it."""

from __future__ import annotations

import json
import shlex
from pathlib import PurePath

from xiscan.errors import XiscanError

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
