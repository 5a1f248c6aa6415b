"""`--also direction` of a plain scan."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import xiscan
from tests.engine.helpers import run
from tests.markers.helpers import counts_study
from tests.report.helpers import write_study

MATRIX, LABELS = counts_study()


@pytest.mark.parametrize("strata", [None, "batch"])
def test_the_classes_are_those_of_the_extreme_mean_ranks(strata):
    matrix = MATRIX.where(np.random.default_rng(0).random(MATRIX.shape) > 0.1)
    matrix.loc[LABELS["group"] == "control", "g3"] = np.nan
    table = xiscan.scan(matrix, LABELS, label="group", strata=strata, also="direction", ci=None)
    parts = [matrix] if strata is None else [part for _, part in matrix.groupby(LABELS[strata])]
    ranks = pd.concat(
        part.apply(rankdata, nan_policy="omit") / (part.count() + 1) for part in parts
    )
    means = ranks.groupby(LABELS["group"]).mean()
    for row in table[table["status"] == "ok"].itertuples():
        own = means[row.gene]
        assert own[row.highest_class] == pytest.approx(own.max())
        assert own[row.lowest_class] == pytest.approx(own.min())
    assert table.iloc[-1][["highest_class", "lowest_class"]].isna().all()


def test_the_summary_names_the_highest_class_and_the_table_only_on_request(tmp_path):
    result = run("scan", *write_study(tmp_path, MATRIX, LABELS))
    assert "highest_class" in result.stderr
    assert "highest_class" not in result.stdout
    (line,) = (line for line in result.stderr.splitlines() if " g3 " in line)
    assert line.endswith("control")
