"""Hand a table of markers to scanpy, in the form that its own `rank_genes_groups` leaves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.errors import OptionError, XiscanError, warn
from xiscan.phrases import some

if TYPE_CHECKING:
    import pandas as pd

# scanpy's name, then our column and what stands for a gene that could not be tested.
_NUMBERS = {
    "scores": ("score", 0.0),
    "logfoldchanges": ("log2_fold_change", np.nan),
    "pvals": ("p_value", 1.0),
    "pvals_adj": ("q_value", 1.0),
}
_SHARES = {"pts": "detected_in", "pts_rest": "detected_out"}


def to_scanpy(
    table: pd.DataFrame,
    adata: Any,
    key: str = "rank_genes_groups",
    *,
    groupby: str | None = None,
    order: str = "score",
) -> None:
    """Fill `adata.uns[key]`, so that scanpy's functions for ranked genes use these markers.

    Parameters
    ----------
    table
        What `xiscan.markers` returned for one label, or some of its rows.
    groupby
        The column of `adata.obs` that holds the classes. By default, the table's label.
    order
        "score" puts the genes that are most clearly up first, as scanpy does and as its plots
        expect. "rank" keeps the table's order, which takes markers of every pattern alike.
    """
    import pandas as pd

    if order not in ("score", "rank"):
        raise OptionError(f"order must be score or rank; got {order!r}.")
    record = table.attrs.get("run", {})
    rows = _checked(table)
    groupby = groupby or str(rows["label"].iloc[0])
    _check_classes(rows, adata, groupby)
    layer = record.get("input_options", {}).get("layer")
    rows["gene"], use_raw = _as_var_names(rows, adata, prefer_raw=layer == "raw")
    rows = rows.fillna(dict(_NUMBERS.values()))

    of_class = {str(name): part for name, part in rows.groupby("class", sort=False)}
    if order == "score":
        of_class = {
            name: part.sort_values("score", ascending=False, kind="stable")
            for name, part in of_class.items()
        }
    longest = max(map(len, of_class.values()))
    is_ragged = any(len(part) < longest for part in of_class.values())

    def by_class(column: str, kind: type) -> np.ndarray:
        cells = np.full(longest, np.nan, [(name, kind) for name in of_class])
        for name, part in of_class.items():
            cells[name][: len(part)] = part[column]
        return cells.view(np.recarray)

    settings = record.get("settings", {})
    reference = settings.get("reference")
    found: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": "rest" if reference is None else reference,
            "method": "xiscan",
            "use_raw": use_raw,
            "layer": None if use_raw else layer,
            "corr_method": settings.get("adjust", "bh"),
        },
        "names": by_class("gene", object),
        **{name: by_class(column, float) for name, (column, _) in _NUMBERS.items()},
    }
    for name, column in _SHARES.items():
        shares = pd.DataFrame({x: part.set_index("gene")[column] for x, part in of_class.items()})
        # scanpy looks up every name here, the empty ones too.
        found[name] = shares.reindex([*shares.index, *[np.nan] * is_ragged]).rename_axis(None)
    if is_ragged:
        warn(
            "The classes have different numbers of rows, so the shorter lists end in empty names, "
            "as after scanpy's own filter, and AnnData cannot save those. To save it, give a table "
            "made without only= and max_q=."
        )
    adata.uns[key] = found


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    needed = ["label", "class", "gene", *(x for x, _ in _NUMBERS.values()), *_SHARES.values()]
    if absent := [name for name in needed if name not in table]:
        raise XiscanError(f"The table has no column {absent[0]!r}. Give one from xiscan.markers.")
    if table.empty:
        raise XiscanError("The table has no rows. Give one with markers, or one that was not cut.")
    if len(labels := table["label"].unique()) > 1:
        raise XiscanError(
            f"The table has several labels ({some(map(str, labels))}), and scanpy takes one. "
            f"Give table[table['label'] == {labels[0]!r}]."
        )
    rows = table[[*needed, *{"gene_name"} & set(table)]].copy()
    rows.attrs = {}  # pandas would copy the record at every step
    return rows.astype({"class": str, "gene": str})


def _check_classes(rows: pd.DataFrame, adata: Any, groupby: str) -> None:
    if groupby not in adata.obs:
        raise XiscanError(
            f"adata.obs has no column {groupby!r}. Name the one that holds the classes, as in "
            f"groupby='cell_type'. It has: {some(map(str, adata.obs.columns), 20)}."
        )
    known = set(map(str, adata.obs[groupby].unique()))
    if absent := [name for name in rows["class"].unique() if name not in known]:
        raise XiscanError(
            f"adata.obs[{groupby!r}] has no class {absent[0]!r}. Name the column that the markers "
            "were found for, with groupby=."
        )


def _as_var_names(rows: pd.DataFrame, adata: Any, prefer_raw: bool) -> tuple[pd.Series, bool]:
    """The genes as `adata` calls them, and whether they are those of `adata.raw`."""
    places = [(adata, False), *([] if adata.raw is None else [(adata.raw, True)])]
    for place, is_raw in places[:: -1 if prefer_raw else 1]:
        for column in ("gene", "gene_name"):
            if column in rows and rows[column].isin(place.var_names).all():
                if (twice := rows.duplicated(["class", column])).any():
                    raise XiscanError(
                        f"Two genes are called {rows[column][twice].iloc[0]!r}. Run "
                        "adata.var_names_make_unique(), and find the markers again."
                    )
                return rows[column], is_raw
    absent = rows["gene"][~rows["gene"].isin(adata.var_names)]
    raise XiscanError(
        f"adata has no gene {absent.iloc[0]!r}. Give the AnnData that the markers were found in, "
        "or keep only the rows of its genes."
    )
