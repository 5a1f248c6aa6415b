"""Whether the first markers of a cell type are of use."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from verify.registry import Run, check
from verify.rows import Row, at_least, at_most
from verify.studies import blood_cells, quiet_markers

MOST_RIBOSOMAL, LEAST_ACCURACY = 0.05, 0.74
FOLDS = 3
ORDERS = {"By p-value": "p", "--sort-by specific": "specific"}


def _first(cells: Any, values: Any, rows: Any, sort_by: str, count: int) -> pd.DataFrame:
    types = cells.obs["celltype"].to_numpy(str)[rows]
    return quiet_markers(values[rows], types, sort_by=sort_by, top=count, value_scale="log1p")


@check("marker-order", quick=False)
def marker_order(run: Run) -> Iterator[Row]:
    """The order of markers.

    The PBMC cells are scaled to 10,000 counts and logged. The first column is the share of
    ribosomal genes among the first ten markers of the T cell classes. The second is the accuracy
    of a logistic regression on every class's first five, over three folds; the markers are chosen
    without the cells that they are judged on.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import StratifiedKFold

    if (cells := blood_cells()) is None:
        return
    counts, types = sparse.csr_matrix(cells.X), cells.obs["celltype"].to_numpy(str)
    values = sparse.csr_matrix(counts.multiply(1e4 / counts.sum(axis=1))).log1p()
    symbols = cells.var.get("symbol", cells.var_names)
    is_ribosomal = np.asarray(pd.Index(symbols).astype(str).str.match(r"RP[LS]P?\d|RPSA$"))
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=run.seed() % 2**32)
    for case, sort_by in ORDERS.items():
        first = _first(cells, values, slice(None), sort_by, 10)
        of_t_cells = first["gene"][first["class"].str.contains(r"\bT\b")].astype(int)
        share, right = float(is_ribosomal[of_t_cells].mean()), 0
        for known, held_out in folds.split(types, types):
            genes = _first(cells, values, known, sort_by, 5)["gene"].astype(int).unique()
            chosen = values[:, genes].toarray()
            model = LogisticRegression(max_iter=2000).fit(chosen[known], types[known])
            right += int(np.sum(model.predict(chosen[held_out]) == types[held_out]))
        accuracy = right / len(types)
        if sort_by == "specific":
            yield at_most(case, "Ribosomal", share, MOST_RIBOSOMAL)
            yield at_least(case, "Accuracy", accuracy, LEAST_ACCURACY)
        else:
            yield from (Row(case, "Ribosomal", share), Row(case, "Accuracy", accuracy))
