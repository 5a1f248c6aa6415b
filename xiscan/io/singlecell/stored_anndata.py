"""AnnData and MuData in an HDF5 file or a Zarr store, read without the anndata library."""

from __future__ import annotations

from typing import Any

from xiscan.errors import XiscanError
from xiscan.io.factor import as_text
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.request import ReadRequest
from xiscan.io.singlecell.annotations import (
    ObsTable,
    annotate,
    check_orientation,
    with_shared_columns,
)
from xiscan.io.singlecell.layers import choose_layer, choose_modality
from xiscan.io.singlecell.stored import Store, is_array, stored_matrix
from xiscan.io.singlecell.stored_frames import stored_frame
from xiscan.phrases import some


def open_zarr(request: ReadRequest) -> ArrayMatrix | ObsTable:
    store = Store(request.source.name, request.source.path, is_zarr=True)
    with store.opened() as root:
        if not holds_anndata(root):
            raise XiscanError(
                f"{store.name} is Zarr, but not AnnData: it holds {some(sorted(root), 8)}. "
                "Give the folder that has obs and var in it, as anndata's write_zarr() makes."
            )
        return open_stored_anndata(store, root, request)


def holds_anndata(root: Any) -> bool:
    return ("obs" in root and "var" in root) or ("mod" in root and not is_array(root["mod"]))


def open_stored_anndata(store: Store, root: Any, request: ReadRequest) -> ArrayMatrix | ObsTable:
    if request.as_labels:
        return obs_table(store, root)
    options, name = request.options, store.name
    check_orientation(name, options, "columns")
    group, given, modality = root, options.layer, None
    if "mod" in root:
        modality, given = choose_modality(name, given, sorted(root["mod"]))
        group = root["mod"][modality]
    old_raw = "raw.X" in group  # before anndata 0.7
    layers = sorted(group["layers"]) if "layers" in group else []
    prefix = f"{modality}/" if modality else ""
    layer = choose_layer(name, given, layers, "X" in group, old_raw or "raw/X" in group, prefix)
    place, var = layer.place, "raw/var" if layer.place == "raw/X" else "var"
    if old_raw and place == "raw/X":
        place, var = "raw.X", "raw.var"
    nodes = [group[place], group[var], group["obs"]]
    matrix = stored_matrix(store, nodes[0], request.workspace)
    matrix.layer = options.layer or modality
    layer.describe(matrix, _log1p_record(group))
    genes, cells = (stored_frame(store, node) for node in nodes[1:])
    if modality:
        matrix.notes.append(f"{name} is MuData, and its modality {modality!r} is scanned.")
        if "obs" in root:
            nodes.append(root["obs"])
            cells = with_shared_columns(name, modality, cells, stored_frame(store, root["obs"]))
    if store.path.is_dir():
        matrix.files = store.files_of(node.name for node in nodes)
    return annotate(matrix, cells, genes, options)


def _log1p_record(group: Any) -> dict[str, Any] | None:
    """Read uns['log1p']. anndata stores a base of None as a 'null' element, or leaves it out."""
    record = group.get("uns/log1p")
    if record is None or is_array(record):
        return None
    base = record.get("base")
    if base is None or as_text(base.attrs.get("encoding-type", "")) == "null":
        return {}
    return {"base": base[...]} if is_array(base) and base.size == 1 else None


def obs_table(store: Store, root: Any) -> ObsTable:
    """It needs no X. Of a MuData, it has each modality's columns as 'rna:name'."""
    obs, places = stored_frame(store, root["obs"]), ["obs"]
    for modality in sorted(root["mod"]) if "mod" in root else ():
        places.append(f"mod/{modality}/obs")
        theirs = stored_frame(store, root[places[-1]])
        named = {f"{modality}:{name}": read for name, read in theirs.columns.items()}
        theirs = theirs._replace(columns=named)
        added = with_shared_columns(store.name, modality, obs._replace(columns={}), theirs)
        obs = obs._replace(columns={**added.columns, **obs.columns})
    table = ObsTable(store.name, obs)
    if store.path.is_dir():
        table.files = store.files_of(places)
    return table
