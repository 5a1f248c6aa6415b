"""AnnData and MuData: objects in memory, backed or lazy, and HDF5 files and Zarr stores.

Files and stores are read without the anndata library, in each form that it has written.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import MISSING, Factor, as_text, as_texts, factor_of
from xiscan.io.matrices.arrays import ArrayMatrix, matrix_of_values
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.singlecell.annotations import (
    Annotations,
    ObsTable,
    annotate,
    check_id_counts,
    check_orientation,
    with_shared_columns,
)
from xiscan.io.singlecell.stored import Store, is_array, stored_matrix, stored_shape
from xiscan.io.sources import ReadRequest
from xiscan.io.tables.frames import index_texts
from xiscan.io.workspace import Workspace
from xiscan.phrases import as_option, some

_NA_IN_R = -(2**31)  # among integers; SeuratDisk and rhdf5 write it as it is
_NAMED_AS_COUNTS = re.compile(r"layers/((raw|umi)[_. ]?)?counts?", re.IGNORECASE)


class Layer(NamedTuple):
    place: str  # 'X', 'raw/X' or 'layers/NAME'
    others: list[str]  # the matrices not chosen, as --layer takes them
    warnings: list[str]

    def describe(self, matrix: Matrix, log1p_record: Any) -> None:
        """Tell the matrix what its AnnData says of it. The record is uns['log1p'], or None."""
        matrix.other_layers = self.others
        matrix.warnings += self.warnings
        if matrix.dtype.kind == "f" and not _NAMED_AS_COUNTS.fullmatch(self.place):
            matrix.log_base = _log_base(log1p_record)


def _log_base(record: Any) -> float | None:
    """Return the base in scanpy's record. A record without one means natural logarithms."""
    if not hasattr(record, "get"):
        return None
    base = record.get("base")
    if base is None:
        return math.e
    try:
        base = float(np.asarray(base).item())
    except (TypeError, ValueError):
        return None
    return base if 1 < base < math.inf else None


def choose_layer(
    name: str, given: str | None, layers: Iterable[str], x: bool, raw: bool, prefix: str = ""
) -> Layer:
    """X, unless another is asked for. `prefix` is what --layer needs first, such as 'rna/'."""
    own = {"X": "X"} if x else {}
    own |= {"raw": "raw/X"} if raw else {}
    named = {key: f"layers/{key}" for key in layers if key is not None}
    places = own | named

    def layer(place: str, *warnings: str) -> Layer:
        names = {where: f".{key}" if key in named else key for key, where in own.items()}
        names |= {where: where if key in own else key for key, where in named.items()}
        others = [prefix + key for where, key in names.items() if where != place]
        return Layer(place, others, list(warnings))

    if given is None and not x:
        offered = some((prefix + key for key in places), 20)
        raise XiscanError(f"{name} has no X. Choose a matrix with --layer: {offered}.")
    if given is None:
        return layer("X")
    # These spellings are never ambiguous.
    exact = {f".{key}": place for key, place in own.items()}
    exact |= {place: place for place in (*own.values(), *named.values()) if "/" in place}
    if given in exact and given not in places:
        return layer(exact[given])
    candidates = [Candidate(prefix + key, place) for key, place in places.items()]
    chosen = choose(Question(name, "the matrix", "--layer", "layer"), candidates, prefix + given)
    if not (given in own and given in named):
        return layer(chosen.value)
    return layer(
        chosen.value,
        f"{name} has both layers[{given!r}] and .{given}, and layers[{given!r}] is scanned. "
        f"For the other, give {as_option('--layer', f'{prefix}.{given}')}; to confirm this "
        f"one, {as_option('--layer', f'{prefix}layers/{given}')}.",
    )


def choose_modality(name: str, given: str | None, names: Iterable[str]) -> tuple[str, str | None]:
    """The modality, and the layer within it: --layer is 'rna' or 'rna/counts'."""
    candidates = [Candidate(modality, modality) for modality in names]
    modality, _, layer = (given or "").partition("/")
    if len(candidates) == 1 and modality != candidates[0].name:
        return candidates[0].name, given
    question = Question(f"{name} is MuData", "the matrix", "--layer", "data set")
    if modality and modality not in (candidate.name for candidate in candidates):
        question = Question(name, "the matrix", "--layer", "modality")
    return choose(question, candidates, modality or None).name, layer or None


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
    columns = {str(key): partial(_object_column, frame, key) for key in frame.columns}
    return Annotations(index_texts(frame.index), columns, str(frame.index.name or ""))


def _object_column(frame: Any, key: Any) -> Factor:
    if hasattr(frame, "to_memory"):  # lazy: only this column is read
        frame = frame[[key]].to_memory()
    return factor_of(frame[key])


def open_zarr(request: ReadRequest) -> ArrayMatrix | ObsTable:
    source = request.source
    store = Store(source.name, source.path, is_zarr=True, root=source.root)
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
    genes, cells = (stored_frame(store, node) for node in nodes[1:])
    check_id_counts(name, stored_shape(nodes[0]), cells, genes)
    matrix = stored_matrix(store, nodes[0], request.workspace)
    matrix.layer = options.layer or modality
    layer.describe(matrix, _log1p_record(group))
    if modality:
        matrix.notes.append(f"{name} is MuData, and its modality {modality!r} is scanned.")
        if "obs" in root:
            nodes.append(root["obs"])
            cells = with_shared_columns(name, modality, cells, stored_frame(store, root["obs"]))
    if store.path.is_dir():
        matrix.files = store.files_of(map(store.place_of, nodes))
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


def stored_frame(store: Store, node: Any) -> Annotations:
    if is_array(node):
        index, *names = node.dtype.names
    else:
        index = as_text(node.attrs["_index"])
        names = as_texts(np.atleast_1d(node.attrs.get("column-order", [])))
    columns = {name: partial(_stored_column, store, store.place_of(node), name) for name in names}
    if not is_array(node) and is_array(node[index]):
        return Annotations(as_texts(store.read_ids(node[index])), columns, index)
    if not is_array(node) and "values" in node[index]:  # nullable strings
        store.read_ids(node[index]["values"])
    return Annotations(_stored_column(store, store.place_of(node), index).texts(), columns, index)


def _stored_column(store: Store, frame: str, name: str) -> Factor:
    whole = store.read_whole
    with store.opened() as root:
        parent = root[frame]
        if is_array(parent):  # before anndata 0.7: one array of records
            values, levels = whole(parent)[name], root.get(f"uns/{name}_categories")
            return factor_of(values) if levels is None else _coded(whole(levels), values)
        node = parent[name]
        if is_array(node):
            # anndata 0.7 points to the categories; SeuratDisk only leaves them in their place.
            levels = parent.get(f"__categories/{name}")
            if levels is None and "categories" in node.attrs:
                levels = root[node.attrs["categories"]]
            values = whole(node)
            factor = _uncoded(values) if levels is None else _coded(whole(levels), values)
        elif "codes" in node:
            levels = node["categories"]
            levels = levels if is_array(levels) else levels["values"]
            factor = _coded(whole(levels), whole(node["codes"]))
        else:  # nullable integers, booleans and strings
            factor = factor_of(whole(node["values"]))
            factor = Factor(factor.levels, np.where(whole(node["mask"]), MISSING, factor.codes))
        index = parent[as_text(parent.attrs["_index"])]
        if is_array(index) and len(factor) != index.shape[0]:
            raise ValueError(
                f"{frame}/{name} has {len(factor):,} values for {index.shape[0]:,} ids"
            )
        return factor


def _uncoded(values: np.ndarray) -> Factor:
    if values.dtype == np.int32 and _NA_IN_R in values:
        return factor_of(np.where(values == _NA_IN_R, np.nan, values))
    return factor_of(values)


def _coded(levels: np.ndarray, codes: np.ndarray) -> Factor:
    codes = codes.astype(np.int64)
    codes[codes <= _NA_IN_R + 1] = MISSING
    if len(codes) and not MISSING <= codes.min() <= codes.max() < len(levels):
        raise ValueError("a categorical column has a code without a category")
    return Factor(as_texts(levels), codes, declared=True)
