"""Tell the kinds of HDF5 file apart, and read Cell Ranger's."""

from __future__ import annotations

from typing import Any

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import as_texts
from xiscan.io.folders.programs import refuse_one_sample
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.singlecell.anndata import holds_anndata, open_stored_anndata
from xiscan.io.singlecell.annotations import (
    Annotations,
    Features,
    ObsTable,
    check_orientation,
    with_features,
)
from xiscan.io.singlecell.stored import Store, compressed_matrix, is_array
from xiscan.io.sources import ReadRequest, refusal_of
from xiscan.phrases import some

_UNSUPPORTED = {"row_attrs": "loom", "0/DATA/0/matrix": "gctx", "active.ident": "h5seurat"}


def open_hdf5(request: ReadRequest) -> ArrayMatrix | ObsTable:
    store = Store(request.source.name, request.source.path)
    with store.opened() as root:
        if holds_anndata(root):
            return open_stored_anndata(store, root, request)
        for place, kind in _UNSUPPORTED.items():
            if place in root:
                raise refusal_of(kind, store.name)
        if "est_counts" in root:  # kallisto's
            refuse_one_sample(request)
        groups = [key for key in root if not is_array(root[key]) and "barcodes" in root[key]]
        if not groups:
            raise XiscanError(
                f"{store.name} is HDF5, but not h5ad, h5mu or a Cell Ranger matrix: it holds "
                f"{some(root, 8)}. Convert it to one of them."
            )
        if request.as_labels:
            raise XiscanError(
                f"{store.name} is a Cell Ranger matrix, which holds no labels. Give a table of "
                "barcodes and their classes as --labels."
            )
        return _open_cell_ranger(store, root, groups, request)


def _open_cell_ranger(
    store: Store, root: Any, groups: list[str], request: ReadRequest
) -> ArrayMatrix:
    """Before Cell Ranger 3 each genome has a matrix; since then, each feature names its genome."""
    options, given = request.options, request.options.layer
    check_orientation(store.name, options, "rows")
    if len(groups) > 1 or given in groups or "features" not in root[groups[0]]:
        question = Question(store.name, "the matrix", "--layer", "genome")
        groups = [choose(question, (Candidate(key, key) for key in groups), given).name]
        given = None
    group = root[groups[0]]

    def texts(place: str) -> list[str]:
        return as_texts(store.read_whole(group[place]))

    if "features" in group:
        tags = (f"features/{tag}" for tag in ("feature_type", "genome"))
        kinds, genomes = (texts(tag) if tag in group else None for tag in tags)
        features = Features(texts("features/id"), texts("features/name"), kinds, genomes)
    else:
        features = Features(texts("genes"), texts("gene_names"))
    if len({len(column) for column in features if column is not None}) > 1:
        raise ValueError("its features' ids and names differ in number")
    n_genes, n_samples = store.read_whole(group["shape"]).tolist()
    matrix = compressed_matrix(store, group, (n_samples, n_genes), False, request.workspace)
    matrix.location = group.name
    chosen = with_features(matrix, Annotations(texts("barcodes"), {}), features, given, options)
    chosen.layer = options.layer
    return chosen
