"""Counts that were logged or shifted, but not scaled, show their depth in their totals."""

import numpy as np
import pytest

import xiscan
from tests.study.helpers import scan, warnings_of

FORMS = {
    "log2, a half": lambda counts: np.log2(counts + 0.5),
    "ln, a tenth": lambda counts: np.log(counts + 0.1),
    "plus a half": lambda counts: counts + 0.5,
    "in tens": lambda counts: counts * 10.0 + 0.5,
    "one negative": lambda counts: np.where(
        np.arange(counts.size).reshape(counts.shape), counts, -1
    ),
}


@pytest.fixture(scope="module")
def study():
    rng, classes = np.random.default_rng(0), np.arange(120) % 2
    depth = rng.lognormal(0, 0.35, 120) * (1 + 0.5 * classes)
    return rng.poisson(depth[:, None] * rng.lognormal(1, 1.5, 500)), classes


@pytest.mark.parametrize("form", FORMS)
def test_their_depth_is_noticed_and_matched(study, form):
    values, classes = FORMS[form](study[0]), study[1]
    plain = scan(values, classes, test="shift")
    assert (plain["q_value"] <= 0.05).sum() > 200
    assert "Sequencing depth differs" in warnings_of(plain)
    assert (scan(values, classes, test="shift", depth="match")["q_value"] <= 0.05).sum() < 5


def test_signed_whole_numbers_have_no_depth(study):
    classes = study[1]
    calls = np.random.default_rng(0).normal(0.5 * classes[:, None], 1, (120, 500)).round()
    assert "depth" not in warnings_of(scan(calls, classes, test="shift"))
    with pytest.raises(xiscan.XiscanError, match="depth_column"):
        scan(calls, classes, depth="match")


@pytest.mark.parametrize("options", [{"depth": "match"}, {"normalise": "total"}])
def test_an_infinite_count_is_named(study, options):
    values = study[0].astype(float)
    values[3, 4] = np.inf
    with pytest.raises(xiscan.XiscanError, match="an infinite value"):
        scan(values, study[1], **options)


def test_markers_say_that_raw_means_follow_depth(study):
    with pytest.warns(xiscan.XiscanWarning) as caught:
        xiscan.markers(*study, test="shift", depth="match")
    assert 'Add normalise="total"' in str(caught[-1].message)
