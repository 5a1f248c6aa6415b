"""Many classes against a control, and the order of markers, on public data."""

import re

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import run
from tests.report.helpers import ROOT


def test_the_recipe_for_a_crispr_screen(reference_data):
    anndata = pytest.importorskip("anndata")
    cells = anndata.read_h5ad(reference_data / "single_cell" / "papalexi_crispr.h5ad")
    page = (ROOT / "docs" / "markers.md").read_text(encoding="utf-8")
    names = {"cells": cells[cells.obs["guide_share"] >= 0.8].copy()}
    exec(re.search(r"## Many classes.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert list(names["own_gene"]["pattern"]) == ["down"] * 9
    assert names["own_gene"]["q_value"].max() < 1e-5
    assert names["check"]["class"].nunique() == 4
    assert names["check"]["q_value"].min() > 0.05


@pytest.mark.filterwarnings("ignore:.*so few samples:xiscan.XiscanWarning")
def test_among_perfect_markers_of_pooled_monocytes_lyz_is_near_the_top(reference_data):
    kept = {"cell_type": ["B cells", "CD14+ Monocytes"]}
    cells = reference_data / "single_cell" / "kang_8donors.h5ad"
    table = xiscan.markers(cells, label="cell_type", keep=kept, pool="donor", top=25)
    assert "LYZ" in set(table["gene"][table["class"] == "CD14+ Monocytes"])


def test_with_hundreds_of_classes_the_summary_stays_on_one_screen(tmp_path):
    rng = np.random.default_rng(0)
    guides = np.repeat([f"guide {j}" for j in range(300)] + ["control"] * 10, 12)
    values = pd.DataFrame(rng.normal(9, 1, (len(guides), 8))).add_prefix("g")
    values.loc[guides == "guide 217", "g3"] -= 4
    values.assign(guide=guides).to_parquet(tmp_path / "cells.parquet")
    options = ["--label", "guide", "--reference", "control", "--test", "shift"]
    summary = run("markers", tmp_path / "cells.parquet", *options).stderr.splitlines()
    assert len(summary) <= 25
    assert any(line.startswith("  guide 217") and "g3 (down)" in line for line in summary)
