"""The kernel of the linear model, against whole design matrices."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

from tests.moderated import literal
from xiscan.blocks import SparseBlock
from xiscan.design import Label
from xiscan.kernels.measures.linear import Response
from xiscan.scoring import linear_model
from xiscan.scoring.linear_model import REST, LinearModel, Terms, log_f_tail

REFERENCES = [None, REST, (1,)]


def drawn(seed):
    """Genes with zeros and gaps, some of which lose a class or a whole stratum."""
    rng = np.random.default_rng(seed)
    n, n_classes = rng.integers(12, 40), rng.integers(2, 5)
    classes = rng.permutation(np.append(np.arange(n - 2) % n_classes, [-1, -1])).astype(np.int32)
    factors = [rng.integers(levels, size=n) for levels in (2, 6, 3)[: seed % 4]]
    if seed % 5 == 0:
        factors.append((classes == 0).astype(int))  # confounded with a class
    numbers = [rng.normal(50, 10, n), rng.integers(3, size=n) / 2][: seed % 3]
    values = rng.normal(5, 2, (30, n))
    values[10:20] *= rng.random((10, n)) < 0.5
    values[::2][rng.random((15, n)) < 0.3] = np.nan
    values[1, classes == 1], values[3, classes == 0], values[5, 3] = np.nan, np.nan, -np.inf
    return values, Label("label", tuple("abcd"[:n_classes]), classes), factors, numbers


def measured(block, label, factors, numbers, reference, response=None):
    model = LinearModel(label, Terms(factors, numbers), response or Response(), reference)
    return model.measure(block, [""] * len(block))


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("seed", range(12))
def test_fits_are_those_of_the_whole_design_matrix(seed, reference, monkeypatch):
    monkeypatch.setattr(linear_model, "_VALUES_AT_ONCE", 200)
    values, label, factors, numbers = drawn(seed)
    scores = measured(values, label, factors, numbers, reference)
    baseline = reference[0] if reference else None
    for own in [None] if reference is None else set(range(len(label.classes))) - {baseline}:
        for gene, y in enumerate(values):
            expected = literal.fit(y, label.codes, factors, numbers, own, baseline)
            at = gene if own is None else (gene, own)
            found = {name: scores[f"fit_{name}"][at] for name in expected}
            assert found == pytest.approx(expected, rel=1e-7, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("seed", range(6))
def test_neither_sample_order_nor_storage_changes_a_bit(seed, reference):
    values, label, factors, numbers = drawn(seed)
    gains = np.random.default_rng(seed).uniform(0.5, 2, values.shape[1])
    expected = measured(values, label, factors, numbers, reference, Response(gains))
    order = np.random.default_rng(seed).permutation(values.shape[1])
    stored = sparse.csr_array(values[:, order])
    found = measured(
        SparseBlock(stored.indptr, stored.indices, stored.data, len(order)),
        Label(label.name, label.classes, label.codes[order]),
        *([x[order] for x in terms] for terms in (factors, numbers)),
        reference,
        Response(gains[order]),
    )
    for name, numbers in expected.items():
        assert found[name].tobytes() == numbers.tobytes()


def test_a_large_level_or_a_covariate_of_dates_costs_no_precision():
    values, label, *_ = drawn(1)
    values, days = values[20:], np.arange(values.shape[1]) % 7.0
    expected = measured(values, label, [], [days], REST)
    found = measured(values + 1e6, label, [], [days + 20240101], REST)
    for name in ("fit_effect", "fit_variance"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)


@pytest.mark.parametrize(
    ("ratio", "above", "below"), [(2e3, 1, 5e4), (1e4, 1, 500), (12, 299, 1e5), (800, 3, np.inf)]
)
def test_tails_that_underflow(ratio, above, below):
    law = stats.f(above, below) if below < np.inf else stats.chi2(above, scale=1 / above)
    peak = law.logpdf(ratio)
    area = integrate.quad(lambda x: np.exp(law.logpdf(x) - peak), ratio, 2 * ratio, limit=200)[0]
    (found,) = log_f_tail(*np.array([[ratio], [above], [below]], float))
    assert found < -700
    assert found == pytest.approx(peak + np.log(area), abs=1e-3)
