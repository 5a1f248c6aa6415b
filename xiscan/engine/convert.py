"""Rewrite a matrix as Parquet."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from xiscan.engine.execution import Execution
from xiscan.engine.record import is_path
from xiscan.errors import OptionError, warn
from xiscan.io.atomic import atomic_output, check_output
from xiscan.io.formats import open_matrix
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.parquet.converted import write_parquet


def convert_matrix(source: Any, output: Path, options: InputOptions, how: Execution) -> Matrix:
    """Returns the matrix, closed, for its shape and its notes."""
    if output.suffix.lower() != ".parquet":
        raise OptionError(f"The output is Parquet, so end its name in .parquet; got {output}.")
    check_output(output, [source] if is_path(source) else [])
    with how.workspace() as workspace, open_matrix(source, options, workspace=workspace) as matrix:
        check_output(output, matrix.files)
        with how.progress.stage("Converting"), atomic_output(output) as temporary:
            write_parquet(matrix, temporary, workspace=workspace, progress=how.progress.update)
    for message in matrix.warnings:
        warn(message)
    return matrix
