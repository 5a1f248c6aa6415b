"""The obs and var tables of a stored AnnData, in each form that anndata has written."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from xiscan.io.factor import MISSING, Factor, as_text, as_texts, factor_of
from xiscan.io.singlecell.annotations import Annotations
from xiscan.io.singlecell.stored import Store, is_array


def stored_frame(store: Store, node: Any) -> Annotations:
    if is_array(node):
        index, *names = node.dtype.names
    else:
        index = as_text(node.attrs["_index"])
        names = as_texts(np.atleast_1d(node.attrs.get("column-order", [])))
    columns = {name: partial(_column, store, node.name, name) for name in names}
    if not is_array(node) and is_array(node[index]):
        return Annotations(as_texts(store.read_whole(node[index])), columns, index)
    return Annotations(_column(store, node.name, index).texts(), columns, index)


def _column(store: Store, frame: str, name: str) -> Factor:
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
            factor = factor_of(values) if levels is None else _coded(whole(levels), values)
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


def _coded(levels: np.ndarray, codes: np.ndarray) -> Factor:
    codes = codes.astype(np.int64)
    codes[codes <= -(2**31) + 1] = MISSING  # R's NA, which SeuratDisk writes as it is
    if len(codes) and not MISSING <= codes.min() <= codes.max() < len(levels):
        raise ValueError("a categorical column has a code without a category")
    return Factor(as_texts(levels), codes, declared=True)
