"""Hand a table of markers to scanpy, in the form that its own `rank_genes_groups` leaves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.factor import MISSING, factor_of
from xiscan.keywords import public
from xiscan.phrases import some
from xiscan.settings import as_names, spelled_as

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


@public()
def to_scanpy(
    table: pd.DataFrame,
    adata: Any,
    key: str = "rank_genes_groups",
    *,
    groupby: str | None = None,
    order: str | None = None,
) -> None:
    """Fill `adata.uns[key]`, so that scanpy's functions for ranked genes use these markers.

    Parameters
    ----------
    table
        What `xiscan.markers` returned for one label and subset, or some of its rows.
    adata, key
        The AnnData, and the name under which the markers are stored.
    groupby
        The column of `adata.obs` that holds the classes. By default, the table's label.
    order
        "score" puts the genes that are most clearly up first, as scanpy does and as its plots
        expect. "rank" keeps the table's order, which takes markers of every pattern alike. By
        default "score", unless the table was made with sort_by="specific". Ties keep their order.

    Returns
    -------
    None

    Examples
    --------
    >>> import anndata
    >>> counts = pandas.DataFrame({"CD3E": [*range(10, 20), *[0] * 10], "CD19": range(20)})
    >>> adata = anndata.AnnData(counts.rename(index=str))
    >>> adata.obs["type"] = ["T"] * 10 + ["B"] * 10
    >>> xiscan.to_scanpy(xiscan.markers(adata, label="type"), adata)
    >>> adata.uns["rank_genes_groups"]["names"]["T"][0]
    'CD3E'
    """
    import pandas as pd

    if order not in ("score", "rank", None):
        raise OptionError(f"order must be score or rank; got {order!r}.")
    record = table.attrs.get("run", {})
    settings, reading = record.get("settings", {}), record.get("input_options", {})
    rows = _checked(table)
    groupby = groupby or str(rows["label"].iloc[0])
    references = as_names(settings.get("reference"))
    in_obs = _as_in_obs(list(rows["class"].unique()), references, adata, groupby)
    layer = reading.get("layer")
    rows["gene"], use_raw = _as_var_names(rows, adata, layer == "raw", reading.get("gene_column"))
    rows = rows.fillna(dict(_NUMBERS.values()))
    if (order or ("rank" if settings.get("sort_by") == "specific" else "score")) == "score":
        of_class = rows.sort_values("score", ascending=False, kind="stable").groupby("class")
    else:
        of_class = rows.groupby("class")
    lists = {in_obs[name]: of_class.get_group(name) for name in rows["class"].unique()}
    lists = _of_equal_length(lists, (adata.raw if use_raw else adata).var_names)

    def by_class(column: str, kind: type) -> np.ndarray:
        columns = [part[column].to_numpy(kind) for part in lists.values()]
        return np.rec.fromarrays(columns, dtype=[(name, kind) for name in lists])

    found: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": " + ".join(in_obs[name] for name in references) or "rest",
            "method": "xiscan",
            "use_raw": use_raw,
            "layer": None if use_raw else layer,
            "corr_method": settings.get("adjust", "bh"),
        },
        "names": by_class("gene", object),
        **{name: by_class(column, float) for name, (column, _) in _NUMBERS.items()},
    }
    for name, column in _SHARES.items():
        # Scaled values have no shares. Without these entries, scanpy's filter works them out.
        if rows[column].notna().any():
            shares = {x: part.set_index("gene")[column] for x, part in lists.items()}
            found[name] = pd.DataFrame(shares).rename_axis(None)
    adata.uns[key] = found


def _of_equal_length(lists: dict[str, pd.DataFrame], genes: pd.Index) -> dict[str, pd.DataFrame]:
    """Fill up the shorter lists with genes that claim nothing.

    scanpy keeps the lists side by side, and AnnData cannot save an empty name.
    """
    import pandas as pd

    longest = max(map(len, lists.values()))
    short = {name: part for name, part in lists.items() if len(part) < longest}
    if not short:
        return lists
    genes = genes.unique()
    is_listed = genes.isin(pd.concat([part["gene"] for part in lists.values()]))
    spare = genes[np.argsort(is_listed, kind="stable")]  # the markers of other classes come last
    filled = dict(lists)
    for name, part in short.items():
        names = [*part["gene"], *spare[~spare.isin(part["gene"])][: longest - len(part)]]
        filled[name] = part.set_index("gene").reindex(names).reset_index()
        filled[name] = filled[name].fillna(dict(_NUMBERS.values()))
    warn(
        f"The classes have different numbers of rows, and scanpy needs {longest:,} for each. So "
        f"the lists of {some(short)} end in other genes, with a p-value of 1 and no fold change. "
        "scanpy's filter drops those, and its plots do if given min_logfoldchange."
    )
    return filled


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    needed = ["label", "class", "gene", *(x for x, _ in _NUMBERS.values()), *_SHARES.values()]
    if absent := [name for name in needed if name not in table]:
        raise XiscanError(f"The table has no column {absent[0]!r}. Give one from xiscan.markers.")
    if table.empty:
        raise XiscanError("The table has no rows. Give one with markers, or one that was not cut.")
    for column in ("label", "subset"):
        if column in table and len(values := table[column].unique()) > 1:
            raise XiscanError(
                f"The table has several {column}s ({some(map(str, values))}), and scanpy takes "
                f"one. Give table[table[{column!r}] == {values[0]!r}]."
            )
    rows = table[[*needed, *{"gene_name"} & set(table)]].copy()
    rows.attrs = {}  # pandas would copy the record at every step
    return rows.astype({"class": str, "gene": str})


def _as_in_obs(
    classes: list[str], references: tuple[str, ...], adata: Any, groupby: str
) -> dict[str, str]:
    """Return each class as `adata.obs` spells it. The table has 'A ' as 'A', and 1.0 as '1'."""
    if groupby not in adata.obs:
        raise XiscanError(
            f"adata.obs has no column {groupby!r}. Name the one that holds the classes, as in "
            f"groupby='cell_type'. It has: {some(map(str, adata.obs.columns), 20)}."
        )
    values = adata.obs[groupby].drop_duplicates()
    read = factor_of(values).cleaned()
    spellings: dict[str, list[str]] = {}
    for value, code in zip(values, read.codes, strict=True):
        spellings.setdefault(str(value) if code == MISSING else read.levels[code], []).append(
            str(value)
        )
    found = {
        name: spellings.get(spelled_as(name, spellings), []) for name in (*classes, *references)
    }
    for name in classes:
        if not found[name]:
            raise XiscanError(
                f"adata.obs[{groupby!r}] has no class {name!r}. Name the column that the markers "
                "were found for, with groupby=."
            )
        if len(found[name]) > 1:
            raise XiscanError(
                f"The class {name!r} is spelled {some(found[name])} in adata.obs[{groupby!r}], "
                "and scanpy would take those for different ones. Spell them alike."
            )
    return {name: spelled[0] if spelled else name for name, spelled in found.items()}


def _as_var_names(
    rows: pd.DataFrame, adata: Any, prefer_raw: bool, gene_column: str | None
) -> tuple[pd.Series, bool]:
    """Return the genes as `adata` calls them, and whether they are those of `adata.raw`.

    `gene_column` is the column of `var` that gave the table its ids, if one did.
    """
    import pandas as pd

    places = [(adata, False), *([] if adata.raw is None else [(adata.raw, True)])]
    for place, is_raw in places[:: -1 if prefer_raw else 1]:
        ways = [(column, place.var_names) for column in ("gene", "gene_name") if column in rows]
        if gene_column in place.var:
            ways.insert(0, ("gene", pd.Index(place.var[gene_column])))
        for column, ids in ways:
            ids = ids.astype(str).str.strip()
            if not rows[column].isin(ids).all():
                continue
            twice = rows.duplicated(["class", column]) | rows[column].isin(ids[ids.duplicated()])
            if twice.any():
                raise XiscanError(
                    f"Two genes are called {rows[column][twice].iloc[0]!r}. Run "
                    "adata.var_names_make_unique(), and find the markers again"
                    + (" without --gene-column." if gene_column else ".")
                )
            return rows[column].map(dict(zip(ids, place.var_names, strict=True))), is_raw
    absent = rows["gene"][~rows["gene"].isin(adata.var_names)]
    raise XiscanError(
        f"adata has no gene {absent.iloc[0]!r}. Give the AnnData that the markers were found in, "
        "or keep only the rows of its genes."
    )
