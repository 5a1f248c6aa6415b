"""AnnData and MuData objects: in memory, backed by a file, or lazy."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from xiscan.io.factor import Factor, factor_of
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.lazy import matrix_of_values
from xiscan.io.options import InputOptions
from xiscan.io.singlecell.annotations import (
    Annotations,
    annotate,
    check_orientation,
    with_shared_columns,
)
from xiscan.io.singlecell.layers import choose_layer, choose_modality
from xiscan.io.singlecell.stored import Store, stored_matrix
from xiscan.io.tables.frames import index_texts
from xiscan.io.workspace import Workspace


def open_anndata_object(data: Any, options: InputOptions, workspace: Workspace) -> ArrayMatrix:
    name = "the AnnData"
    check_orientation(name, options, "columns")
    matrix, genes = _matrix(name, data, options.layer, "", workspace)
    matrix.layer = options.layer
    return annotate(matrix, _annotations(data.obs), genes, options)


def open_mudata_object(data: Any, options: InputOptions, workspace: Workspace) -> ArrayMatrix:
    name = "the MuData"
    check_orientation(name, options, "columns")
    modality, layer = choose_modality(name, options.layer, data.mod)
    matrix, genes = _matrix(name, data.mod[modality], layer, f"{modality}/", workspace)
    matrix.layer = options.layer or modality
    own, shared = _annotations(data.mod[modality].obs), _annotations(data.obs)
    return annotate(matrix, with_shared_columns(name, modality, own, shared), genes, options)


def _matrix(
    name: str, data: Any, given: str | None, prefix: str, workspace: Workspace
) -> tuple[ArrayMatrix, Annotations]:
    """The chosen matrix, and its var."""
    has_x = "X" in data.file if data.isbacked else _has_x(data)
    layer = choose_layer(name, given, data.layers.keys(), has_x, data.raw is not None, prefix)
    owner = data.raw if layer.place == "raw/X" else data
    if layer.place.startswith("layers/"):
        values = data.layers[layer.place.removeprefix("layers/")]
        matrix = matrix_of_values(name, values, workspace)
    elif data.isbacked and not data.is_view:
        store = Store(name, Path(data.filename).resolve())
        with store.opened() as root:
            node = root[f"mod/{prefix}{layer.place}" if prefix else layer.place]
            matrix = stored_matrix(store, node, workspace)
        matrix.files = [Path(data.filename)]
    else:
        matrix = matrix_of_values(name, owner.X, workspace)
    matrix.in_memory = True
    layer.describe(matrix, data.uns.get("log1p"))
    return matrix, _annotations(owner.var)


def _has_x(data: Any) -> bool:
    """A view's X is a copy, made anew each time it is asked for."""
    return (data._adata_ref if data.is_view else data).X is not None


def _annotations(frame: Any) -> Annotations:
    columns = {str(key): partial(_column, frame, key) for key in frame.columns}
    return Annotations(index_texts(frame.index), columns, str(frame.index.name or ""))


def _column(frame: Any, key: Any) -> Factor:
    if hasattr(frame, "to_memory"):  # lazy: only this column is read
        frame = frame[[key]].to_memory()
    return factor_of(frame[key])
