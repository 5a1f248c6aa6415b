"""--missing-value, and the warnings that advise it."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.study.helpers import count_study, scan, warnings_of

COUNTS, ABOUT = count_study()
GROUP = ABOUT["group"].to_numpy()
RNG = np.random.default_rng(0)
ABSENT = RNG.random(COUNTS.shape) < 0.2
INTENSITIES = np.exp2(RNG.normal(24, 2, COUNTS.shape)).round()


@pytest.mark.parametrize("form", [np.array, np.float32, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("numbers", [[0], [-999], [0, -999]])
def test_the_numbers_are_read_as_nan(form, numbers):
    values = np.where(ABSENT, -999, COUNTS)
    expected = scan(np.where(np.isin(values, numbers), np.nan, values), GROUP)
    given = form(values)
    pd.testing.assert_frame_equal(scan(given, GROUP, missing_value=numbers), expected)
    assert (sparse.csr_array(given).toarray() == values).all()


def test_a_decimal_is_found_among_single_floats():
    values = np.where(ABSENT, -99.9, COUNTS).astype(np.float32)
    assert sorted(scan(values, GROUP, missing_value=-99.9)["n"]) == sorted((~ABSENT).sum(axis=0))


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (INTENSITIES, 0),
        (np.log2(INTENSITIES), 0),
        (COUNTS, -999),
        (COUNTS, -(2**31)),
        (np.log1p(COUNTS) - 2, -666),
        (np.log1p(COUNTS), 9999),
        (np.log1p(COUNTS).astype(np.float32), -99.9),
        (np.log1p(COUNTS).astype(np.float32), 9.96921e36),
    ],
)
def test_a_code_is_warned_of_until_it_is_given(values, code):
    values = np.where(ABSENT, code, values)
    (advised,) = re.findall(r"--missing-value[ =](\S+)\.$", warnings_of(scan(values, GROUP)), re.M)
    assert float(advised) == code
    assert "--missing-value" not in warnings_of(scan(values, GROUP, missing_value=code))


PER_MILLION = COUNTS.div(COUNTS.sum(axis=1), axis=0).to_numpy() * 1e6


@pytest.mark.parametrize(
    "values",
    [COUNTS, PER_MILLION, np.log2(PER_MILLION + 1), ABSENT * 1, INTENSITIES, COUNTS * 9 - 999],
)
def test_ordinary_values_are_not(values):
    assert "--missing-value" not in warnings_of(scan(np.asarray(values), GROUP))
