"""The fold change on each scale, and what is assumed when the user names none."""

import warnings

import numpy as np
import pytest

import xiscan
from tests.markers.helpers import counts_study
from xiscan.engine import plan

MATRIX, LABELS = counts_study()
INSIDE = LABELS["group"] == "control"


def changes(matrix, **options):
    table = xiscan.markers(matrix, LABELS["group"], test="shift", **options)
    found = table[table["class"] == "control"].set_index("gene")["log2_fold_change"]
    return found[matrix.columns], table.attrs["run"]


def test_amounts_give_the_ratio_of_means():
    found, _ = changes(MATRIX)
    expected = np.log2((MATRIX[INSIDE].mean() + 1e-9) / (MATRIX[~INSIDE].mean() + 1e-9))
    np.testing.assert_allclose(found[:-1], expected[:-1], atol=1e-12)
    assert np.isnan(found.iloc[-1])  # nothing over nothing


@pytest.mark.parametrize(("scale", "logarithm"), [("log2", np.log2), ("log10", np.log10)])
def test_logarithms_give_the_ratio_of_geometric_means(scale, logarithm):
    found, record = changes(logarithm(MATRIX + 0.5), value_scale=scale)
    logged = np.log2(MATRIX + 0.5)
    np.testing.assert_allclose(found, logged[INSIDE].mean() - logged[~INSIDE].mean(), atol=1e-12)
    assert record["value_scale"] == {"scale": scale, "assumed": False}
    assert "--value-scale" not in " ".join(record["notes"] + record["warnings"])


def test_a_negative_amount_has_no_fold_change():
    found, _ = changes(MATRIX - 100, value_scale="linear")
    assert found.isna().all()


@pytest.mark.parametrize(
    ("values", "scale", "is_doubtful"),
    [
        (MATRIX, "linear", False),
        (MATRIX * 3.3, "linear", False),
        (MATRIX / 100, "linear", True),
        (np.log1p(MATRIX * (np.arange(60) > 15)), "log1p", False),
        (np.log1p(MATRIX + 1), "log1p", True),
        (np.log2(1000 * MATRIX + 50), "log2", True),
        (MATRIX - MATRIX.mean(), "none", False),
    ],
)
def test_the_assumed_scale_is_stated_and_is_that_of_all_parts(
    values, scale, is_doubtful, monkeypatch
):
    monkeypatch.setattr(plan, "MAX_PART_GENES", 20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, record = changes(values)
    assert record["value_scale"] == {"scale": scale, "assumed": True}
    assert "--value-scale" in record["warnings" if is_doubtful else "notes"][-1]
    assert len(caught) == is_doubtful
    np.testing.assert_array_equal(found, changes(values, value_scale=scale)[0])


@pytest.mark.parametrize("scale", ["log1p", "log2"])
def test_counts_that_xiscan_scaled_are_not_taken_for_logarithms(scale):
    with pytest.warns(xiscan.XiscanWarning, match=f'value_scale="{scale}" does not apply'):
        found, _ = changes(MATRIX, normalise="total", value_scale=scale)
    np.testing.assert_array_equal(found, changes(MATRIX, normalise="total")[0])


def test_values_too_large_for_the_given_logarithm_get_a_warning():
    with pytest.warns(xiscan.XiscanWarning, match="too large for logarithms"):
        changes(MATRIX * 10, value_scale="log2")
