"""Matrices that are passed as Python objects. None of their libraries is imported here."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.lazy import matrix_of_values
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.workspace import Workspace

NAME = "the matrix"


def open_object(source: Any, options: InputOptions, workspace: Workspace) -> Table | ArrayMatrix:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        from xiscan.io.tables.frames import FrameTable

        return FrameTable(source, NAME)
    if all(hasattr(type(source), part) for part in ("obs", "var")) and hasattr(source, "mod"):
        from xiscan.io.singlecell.anndata import open_mudata_object

        return open_mudata_object(source, options, workspace)
    if all(hasattr(source, part) for part in ("obs", "var", "layers")):
        from xiscan.io.singlecell.anndata import open_anndata_object

        return open_anndata_object(source, options, workspace)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        from xiscan.io.tables.arrow import MemoryTable

        return MemoryTable(source, NAME)
    if not hasattr(source, "shape"):
        source = _as_array(source)
    if options.genes_in == "rows":
        source = source.T
    matrix = matrix_of_values(NAME, source, workspace)
    matrix.numbered_genes = True
    return matrix


def _as_array(source: Any) -> np.ndarray:
    try:
        if isinstance(source, list | tuple) or hasattr(source, "__array__"):
            return np.asarray(source)
    except ValueError as error:
        raise XiscanError(f"{NAME} is not rectangular: {error}") from error
    raise XiscanError(
        f"{NAME} must be a path, an array, a DataFrame, a SciPy sparse matrix, an Arrow table or "
        f"an AnnData; got {type(source).__name__}."
    )
