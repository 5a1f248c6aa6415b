"""AnnData's model of a matrix, for objects in memory or backed, and for h5ad files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, factor_of
from xiscan.io.matrices.arrays import ArrayMatrix, array_matrix
from xiscan.io.options import InputOptions
from xiscan.io.phrases import some, unknown_name
from xiscan.io.vocabulary import SYMBOL_COLUMNS, plain
from xiscan.io.workspace import Workspace

Columns = Mapping[str, Callable[[], Factor]]


def choose_matrix(name: str, layer: str | None, layers: Iterable[str], x: bool, raw: bool) -> str:
    """'X', 'raw/X' or 'layers/NAME'. The raw matrix is used only when asked for."""
    places = {"X": "X"} if x else {}
    places |= {"raw": "raw/X"} if raw else {}
    places |= {key: f"layers/{key}" for key in layers if key is not None}
    if layer is None and not x:
        raise XiscanError(f"{name} has no X. Choose a matrix with --layer: {some(places, 20)}.")
    if layer is not None and layer not in places:
        raise unknown_name(name, "layer", layer, places)
    return places["X" if layer is None else layer]


def annotate(
    matrix: ArrayMatrix,
    samples: tuple[list[str], Columns],
    genes: tuple[list[str], Columns],
    options: InputOptions,
) -> ArrayMatrix:
    """Give a matrix the ids and the columns of its samples and of its genes."""
    (sample_ids, obs), (gene_ids, var) = samples, genes
    if (len(sample_ids), len(gene_ids)) != (matrix.n_samples, matrix.n_genes):
        raise XiscanError(
            f"{matrix.name} has ids for {len(sample_ids):,} samples and {len(gene_ids):,} genes, "
            f"but a matrix of {matrix.n_samples:,} by {matrix.n_genes:,}. Export it again."
        )
    if options.gene_column is not None:
        if options.gene_column not in var:
            raise unknown_name(matrix.name, "gene column", options.gene_column, var)
        gene_ids = var[options.gene_column]().texts()
    if options.sample_column is not None and options.sample_column in obs:
        sample_ids = obs[options.sample_column]().texts()
    symbols = [name for name in var if plain(name) in SYMBOL_COLUMNS]
    if symbols and symbols[0] != options.gene_column:
        matrix.gene_names = var[symbols[0]]().texts()
    matrix.sample_ids, matrix.gene_ids = sample_ids, list(map(str.strip, gene_ids))
    matrix.ids_may_repeat = True
    matrix.sample_facts, matrix.layer = obs, options.layer
    matrix.annotation_names = matrix.id_column_names = list(obs)
    return matrix


def check_orientation(name: str, options: InputOptions, genes_in: str) -> None:
    if options.genes_in not in ("auto", genes_in):
        raise XiscanError(
            f"{name}: this format always has its genes in {genes_in}. Leave out --genes-in."
        )


def open_anndata_object(data: Any, options: InputOptions, workspace: Workspace) -> ArrayMatrix:
    from xiscan.io.tables.frames import index_texts

    name = "the AnnData"
    check_orientation(name, options, "columns")
    has_x = "X" in data.file if data.isbacked else _has_x(data)
    place = choose_matrix(name, options.layer, data.layers.keys(), has_x, data.raw is not None)
    owner = data.raw if place == "raw/X" else data
    if data.isbacked and not data.is_view and not place.startswith("layers/"):
        from xiscan.io.singlecell.stored import stored_matrix

        matrix = stored_matrix(name, Path(data.filename).resolve(), place, workspace)
        matrix.files = [Path(data.filename)]
    else:
        layer = place.startswith("layers/")
        matrix = array_matrix(name, data.layers[options.layer] if layer else owner.X, workspace)
    matrix.in_memory = True

    def parts(frame: Any) -> tuple[list[str], Columns]:
        columns = {str(key): partial(factor_of, column) for key, column in frame.items()}
        return index_texts(frame.index), columns

    return annotate(matrix, parts(data.obs), parts(owner.var), options)


def _has_x(data: Any) -> bool:
    """A view's X is a copy, made anew each time it is asked for."""
    return (data._adata_ref if data.is_view else data).X is not None
