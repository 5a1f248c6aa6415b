"""P-values, effects and intervals are limma's. `limma/make.R` made the numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.moderated.helpers import quietly

FOLDER = Path(__file__).parent / "limma"
SAMPLES = pd.read_csv(FOLDER / "samples.tsv", sep="\t", index_col=0)
VALUES = pd.read_csv(FOLDER / "values.tsv", sep="\t", index_col=[0, 1]).sort_index()
EXPECTED = pd.read_csv(FOLDER / "expected.tsv", sep="\t", index_col="gene").fillna({"class": ""})
CASES = dict(list(EXPECTED.groupby(["values", "formula", "class"])))
EFFECTS = ["effect", "effect_low", "effect_high"]


def options_for(formula):
    *terms, label = formula.removeprefix("~").split("+")
    return {
        "label": "two" if label == "two" else "three",
        "paired": "pair" if "pair" in terms else None,
        "strata": "site" if "site" in terms else None,
        "covariate": [term for term in terms if term in ("age", "batch")],
    }


@pytest.mark.parametrize(("values", "formula", "own"), CASES)
def test_the_numbers_are_limma_s(values, formula, own):
    expected, options = CASES[values, formula, own], options_for(formula) | {"test": "moderated"}
    study = VALUES.loc[values].T, SAMPLES
    if not own or options["label"] == "two":
        scanned = quietly(xiscan.scan, *study, **options)
        np.testing.assert_allclose(scanned["p_value"], expected["p_value"], rtol=1e-6)
    if own:
        reference = None if "I(" in formula else "a"
        table = quietly(xiscan.markers, *study, reference=reference, **options)
        table = table[table["class"] == own]
        np.testing.assert_allclose(table["p_value"], expected["p_value"], rtol=1e-6)
        np.testing.assert_allclose(table[EFFECTS], expected[EFFECTS], atol=1e-6)


def test_a_rank_test_has_the_same_effects():
    expected = CASES["full", "~pair+two", "b"]
    options = options_for("~pair+two") | {"reference": "a", "test": "shift"}
    table = quietly(xiscan.markers, VALUES.loc["full"].T, SAMPLES, also="effect", **options)
    np.testing.assert_allclose(table[EFFECTS], expected[EFFECTS], atol=1e-6)
    plain = quietly(xiscan.markers, VALUES.loc["full"].T, SAMPLES, **options)
    pd.testing.assert_frame_equal(table.drop(columns=EFFECTS), plain)
