"""The recipes of docs/single-cell.md, run as they stand there. None may raise a warning."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import run

sc = pytest.importorskip("scanpy")
pytestmark = [
    pytest.mark.filterwarnings("error::xiscan.XiscanWarning"),
    pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::matplotlib"),
]
PAGE = Path(__file__).parents[2] / "docs" / "single-cell.md"


def recipe(heading):
    page = PAGE.read_text(encoding="utf-8")
    return re.search(rf"\n#+ {heading}\n.*?```\w+\n(.*?)```", page, re.DOTALL)[1]


def follow(heading, **names):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    exec(recipe(heading), names)
    plt.close("all")
    return names


def simulated_cells():
    """T cells are twice as deep, and g0 marks them. g1 marks B cells, and g2 does so if treated."""
    rng, n = np.random.default_rng(0), 1200
    is_t, is_treated, donor = rng.random(n) < 0.5, np.arange(n) % 2 == 1, np.arange(n) // 200
    means = rng.lognormal(0, 1.2, 300) * rng.lognormal(0, 0.1, (6, 300))[donor]
    means[:, :3] = 1 + 5 * np.column_stack([is_t, ~is_t, ~is_t & is_treated])
    means *= (rng.lognormal(0, 0.2, n) * (1 + is_t))[:, None]
    about = {
        "cell_type": np.where(is_t, "T", "B"),
        "condition": np.where(is_treated, "stim", "ctrl"),
        "donor": [f"D{number}" for number in donor],
    }
    return sc.AnnData(
        sparse.csr_matrix(rng.poisson(means), dtype=np.float32),
        pd.DataFrame(about, [f"c{number}" for number in range(n)], dtype="category"),
        pd.DataFrame(index=[f"g{number}" for number in range(300)]),
    )


def with_counts(cells):
    cells.layers["counts"] = cells.X.copy()
    return cells


def across_donors(folder, monkeypatch):
    monkeypatch.chdir(folder)
    done = run(*shlex.split(recipe("2. Run it").replace("\\\n", ""))[1:])
    assert "Warning" not in done.stderr
    return pd.read_csv(folder / "markers.tsv", sep="\t")


def test_each_cell_type_across_donors(tmp_path, monkeypatch):
    simulated_cells().write_h5ad(tmp_path / "cells.h5ad")
    hits = across_donors(tmp_path, monkeypatch).query("q_value <= 0.05")
    assert hits[["subset", "gene"]].to_numpy().tolist() == [["B", "g2"]]
    assert hits["effect"].item() == pytest.approx(np.log2(6), abs=0.3)


def test_interferon_genes_lead_in_each_real_cell_type(reference_data, tmp_path, monkeypatch):
    (tmp_path / "cells.h5ad").symlink_to(reference_data / "single_cell/kang_stim_2donors.h5ad")
    table = across_donors(tmp_path, monkeypatch)
    first = table.query("rank <= 10")
    assert (first["gene"].str.match("IFI|ISG|CXCL1[01]").groupby(first["subset"]).sum() >= 3).all()
    assert (table.query("gene == 'ISG15'")["q_value"] < 0.01).tolist() == [True] * 5


def test_markers_in_scanpy():
    top = follow("Markers in scanpy", adata=simulated_cells())["top"]
    up = top[top["scores"] > 0].groupby("group", observed=True)["names"].agg(set)
    assert up.to_dict() == {"B": {"g1", "g2"}, "T": {"g0"}}


def test_depth_makes_no_marker_of_real_cells(reference_data):
    cells = sc.read_h5ad(reference_data / "single_cell/pbmc_facs.h5ad")
    cells.obs = cells.obs.rename(columns={"celltype": "cell_type"})
    table = follow("Markers in scanpy", adata=cells)["table"]
    assert table.query("`class` == 'CD34+' and gene_name == 'ARF5'")["score"].item() < 0


def test_markers_in_every_condition():
    found = follow("Markers in every condition", adata=with_counts(simulated_cells()))["conserved"]
    assert sorted(found[["class", "gene"]].to_numpy().tolist()) == [["B", "g1"], ["T", "g0"]]


def test_splitting_counts_tells_real_clusters_from_false_ones():
    cells = simulated_cells()
    one_type = sc.AnnData(sparse.csr_matrix(np.random.default_rng(0).poisson(1.0, (600, 300))))
    names = follow("Splitting counts", adata=with_counts(one_type), n_clusters=2)
    assert not (names["table"]["q_value"] <= 0.05).any()
    twice_used = xiscan.markers(names["first"], names["clusters"], depth="thin")
    assert (twice_used["q_value"] <= 0.05).sum() > 10
    table = follow("Splitting counts", adata=with_counts(cells), n_clusters=2)["table"]
    assert {"g0", "g1"} <= set(table.query("q_value <= 0.05")["gene"])
