"""`to_scanpy`, tried with scanpy itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.markers.helpers import CLASSES, counts_study
from xiscan.api import to_scanpy

sc = pytest.importorskip("scanpy")
pytestmark = pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::matplotlib")


@pytest.fixture
def adata():
    matrix, labels = counts_study()
    data = sc.AnnData(
        sparse.csr_matrix(np.log1p(matrix.to_numpy(float))),
        labels.astype("category"),
        pd.DataFrame(index=matrix.columns),
    )
    sc.settings.verbosity = 0
    return data


def markers(adata, **options):
    return xiscan.markers(adata, label="group", value_scale="log1p", **options)


def dot_plot_genes(adata, **options):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    plot = sc.pl.rank_genes_groups_dotplot(adata, dendrogram=False, return_fig=True, **options)
    plot.make_figure()
    plt.close("all")
    return list(plot.var_names)


@pytest.mark.parametrize("reference", [None, "control"])
def test_fold_changes_and_shares_are_scanpys(adata, reference):
    to_scanpy(markers(adata, reference=reference), adata, "ours")
    sc.tl.rank_genes_groups(
        adata, "group", reference=reference or "rest", method="wilcoxon", pts=True
    )
    ours, theirs = (
        sc.get.rank_genes_groups_df(adata, None, key=key).set_index(["group", "names"])
        for key in ("ours", "rank_genes_groups")
    )
    assert set(ours.index) == set(theirs.index)
    ours = ours.dropna()
    assert len(ours) > 170
    shared = ["logfoldchanges", "pct_nz_group", *["pct_nz_reference"] * (reference is None)]
    np.testing.assert_allclose(ours[shared], theirs.loc[ours.index, shared], 1e-5, 1e-6)


@pytest.mark.parametrize("options", [{}, {"top": 10}, {"reference": "control"}], ids=str)
def test_scanpy_reads_filters_draws_and_saves_it(adata, options, tmp_path):
    table = markers(adata, **options)
    to_scanpy(table, adata)
    frame = sc.get.rank_genes_groups_df(adata, "cluster 2")
    own = table[table["class"] == "cluster 2"].set_index("gene").loc[frame["names"]]
    assert frame["scores"].is_monotonic_decreasing
    np.testing.assert_array_equal(frame["pvals_adj"], own["q_value"].fillna(1))
    expected = [f"g{j}" for j in range(table["class"].nunique())]
    assert dot_plot_genes(adata, n_genes=1) == expected

    adata.write_h5ad(tmp_path / "cells.h5ad")
    again = sc.get.rank_genes_groups_df(sc.read_h5ad(tmp_path / "cells.h5ad"), "cluster 2")
    pd.testing.assert_frame_equal(again, frame)

    limits = {"min_in_group_fraction": 0.9, "max_out_group_fraction": 1.1, "min_fold_change": 1.5}
    sc.tl.filter_rank_genes_groups(adata, **limits)
    assert dot_plot_genes(adata, key="rank_genes_groups_filtered") == expected


def test_the_dot_plot_can_be_coloured_by_our_numbers(adata):
    to_scanpy(markers(adata), adata)
    assert len(dot_plot_genes(adata, n_genes=2, values_to_plot="logfoldchanges")) == 8


def test_lists_of_unequal_length(adata, tmp_path):
    table = markers(adata, only="up", max_q=0.05)
    table = table[(table["class"] == "control") | (table["rank"] == 1)]
    with pytest.warns(xiscan.XiscanWarning, match="different numbers of rows"):
        to_scanpy(table, adata, order="rank")
    assert dot_plot_genes(adata, min_logfoldchange=0) == list(table["gene"])
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = sc.read_h5ad(tmp_path / "cells.h5ad")
    hits = sc.get.rank_genes_groups_df(adata, None, pval_cutoff=1)
    assert list(hits["names"]) == list(table["gene"])
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=1.1)
    assert adata.uns["rank_genes_groups_filtered"]["names"][CLASSES[0]][0] == "g0"


def test_genes_and_classes_are_stored_as_the_data_spell_them(adata):
    adata.var["symbol"] = adata.var_names[::-1]
    adata.obs["spaced"] = adata.obs["group"].cat.rename_categories(lambda name: f"{name} ")
    adata.obs["floats"] = adata.obs["group"].cat.codes.astype(float)
    first = adata.obs[adata.obs["group"] == CLASSES[0]].iloc[0]
    for label in ("spaced", "floats"):
        to_scanpy(
            xiscan.markers(adata, label=label, gene_column="symbol", value_scale="log1p"), adata
        )
        assert adata.uns["rank_genes_groups"]["names"][str(first[label])][0] == "g0"


def test_one_subset_is_taken_and_ties_keep_the_order_of_the_table(adata):
    table = markers(adata).assign(score=1.0)
    both = pd.concat([table.assign(subset="T"), table.assign(subset="B")])
    with pytest.raises(xiscan.XiscanError, match=r"table\[table\['subset'\] == 'T'\]"):
        to_scanpy(both, adata)
    to_scanpy(both[both["subset"] == "T"], adata)
    stored = adata.uns["rank_genes_groups"]["names"]["control"]
    assert list(stored) == list(table["gene"][table["class"] == "control"])


def test_without_shares_scanpy_s_filter_finds_its_own(adata):
    to_scanpy(markers(adata).assign(detected_in=np.nan, detected_out=np.nan), adata)
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=1.1)
    assert adata.uns["rank_genes_groups_filtered"]["names"][CLASSES[0]][0] == "g0"


def test_genes_that_only_raw_still_has(adata):
    table = markers(adata)
    adata.raw = adata.copy()
    fewer = adata[:, 10:].copy()
    to_scanpy(table, fewer)
    assert fewer.uns["rank_genes_groups"]["params"]["use_raw"]
    assert dot_plot_genes(fewer, n_genes=1) == ["g0", "g1", "g2", "g3"]


def test_refusals_leave_the_data_alone(adata):
    table = markers(adata, test="shift")
    wrong = {
        "no column 'class'": table.drop(columns="class"),
        "no rows": table.head(0),
        "several labels": pd.concat([table, table.assign(label="batch")]),
        "has no column 'other'.*groupby=": table.assign(label="other"),
        "has no class 'cluster 1'": table.assign(label="batch"),
        "no gene 'G0'": table.assign(gene=table["gene"].str.upper()),
        "Two genes are called 'g0'": table.replace({"gene": {"g1": "g0"}}),
    }
    for message, rows in wrong.items():
        with pytest.raises(xiscan.XiscanError, match=message):
            to_scanpy(rows, adata)
    assert not adata.uns
