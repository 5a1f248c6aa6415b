"""h5ad and Cell Ranger's h5, read with h5py alone."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor, as_text, as_texts, factor_of
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.options import InputOptions
from xiscan.io.phrases import some, unknown_name
from xiscan.io.request import ReadRequest
from xiscan.io.singlecell.anndata import Columns, annotate, check_orientation, choose_matrix
from xiscan.io.singlecell.mtx import annotate_10x
from xiscan.io.singlecell.stored import compressed_matrix, opened, read_whole, stored_matrix
from xiscan.io.sources import Source
from xiscan.io.workspace import Workspace


def open_hdf5_file(request: ReadRequest) -> ArrayMatrix:
    return open_hdf5(request.source, request.options, request.workspace)


def open_hdf5(source: Source, options: InputOptions, workspace: Workspace) -> ArrayMatrix:
    with opened(source.name, source.path) as file:
        if "obs" in file and "var" in file:
            check_orientation(source.name, options, "columns")
            return _open_h5ad(source, file, options, workspace)
        groups = [key for key in file if hasattr(file[key], "keys") and "barcodes" in file[key]]
        if groups:
            check_orientation(source.name, options, "rows")
            return _open_10x(source, file, groups, options, workspace)
        advice = "Write one modality as h5ad." if "mod" in file else "Convert it to one of them."
        raise XiscanError(
            f"{source.name} is HDF5, but neither h5ad nor a Cell Ranger matrix: it holds "
            f"{some(file, 8)}. {advice}"
        )


def _open_h5ad(
    source: Source, file: Any, options: InputOptions, workspace: Workspace
) -> ArrayMatrix:
    old_raw = "raw.X" in file  # before anndata 0.7
    has_raw = old_raw or "raw/X" in file
    place = choose_matrix(source.name, options.layer, file.get("layers", ()), "X" in file, has_raw)
    var = "raw/var" if place == "raw/X" else "var"
    if old_raw and place == "raw/X":
        place, var = "raw.X", "raw.var"
    matrix = stored_matrix(source.name, source.path, place, workspace)
    return annotate(matrix, _frame(source, file["obs"]), _frame(source, file[var]), options)


def _frame(source: Source, node: Any) -> tuple[list[str], Columns]:
    """The index, and a function for each column that reads it."""
    if hasattr(node, "dtype"):
        index, *names = node.dtype.names
    else:
        index = as_text(node.attrs["_index"])
        names = as_texts(np.atleast_1d(node.attrs.get("column-order", [])))
    columns = {name: partial(_column, source, node.name, name) for name in names}
    if hasattr(node, "keys") and hasattr(node[index], "shape"):
        return as_texts(read_whole(source.name, node[index])), columns
    return _column(source, node.name, index).texts(), columns


def _column(source: Source, frame: str, name: str) -> Factor:
    whole = partial(read_whole, source.name)
    with opened(source.name, source.path) as file:
        parent = file[frame]
        if hasattr(parent, "dtype"):  # before anndata 0.7: one array of records
            values, levels = whole(parent)[name], file.get(f"uns/{name}_categories")
            return factor_of(values) if levels is None else _coded(whole(levels), values)
        node = parent[name]
        if hasattr(node, "shape"):
            if "categories" in node.attrs:  # anndata 0.7
                factor = _coded(whole(file[node.attrs["categories"]]), whole(node))
            else:
                factor = factor_of(whole(node))
        elif "codes" in node:
            levels = node["categories"]
            levels = levels if hasattr(levels, "shape") else levels["values"]
            factor = _coded(whole(levels), whole(node["codes"]))
        else:  # nullable integers, booleans and strings
            factor = factor_of(whole(node["values"]))
            factor = Factor(factor.levels, np.where(whole(node["mask"]), MISSING, factor.codes))
        index = parent[as_text(parent.attrs["_index"])]
        if hasattr(index, "shape") and len(factor) != len(index):
            raise ValueError(f"{frame}/{name} has {len(factor):,} values for {len(index):,} ids")
        return factor


def _coded(levels: np.ndarray, codes: np.ndarray) -> Factor:
    codes = codes.astype(np.int64)
    if len(codes) and not MISSING <= codes.min() <= codes.max() < len(levels):
        raise ValueError("a categorical column has a code without a category")
    return Factor(as_texts(levels), codes, declared=True)


def _open_10x(
    source: Source, file: Any, groups: list[str], options: InputOptions, workspace: Workspace
) -> ArrayMatrix:
    """Before Cell Ranger 3, each genome has a matrix of its own."""
    name = source.name
    if options.layer is None and len(groups) > 1:
        raise XiscanError(f"{name} has several genomes. Choose one with --layer: {some(groups)}.")
    if options.layer not in (None, *groups):
        raise unknown_name(name, "genome", options.layer or "", groups)
    group = file[options.layer or groups[0]]
    keys = ["features/id", "features/name", "features/feature_type"]
    keys = keys if "features" in group else ["genes", "gene_names"]
    n_genes, n_samples = read_whole(name, group["shape"]).tolist()
    matrix = compressed_matrix(name, source.path, group, (n_samples, n_genes), False, workspace)
    matrix.location = group.name
    barcodes, *features = (as_texts(read_whole(name, group[key])) for key in ["barcodes", *keys])
    if len(set(map(len, features))) > 1:
        raise ValueError("its features' ids and names differ in number")
    annotate_10x(matrix, barcodes, features, options)
    return matrix
