import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import xiscan
from xiscan.errors import OptionError
from xiscan.simulation import DESIGNS

RECEPTOR_SHARES = np.array([0.66, 0.21, 0.115, 0.015])


def truth(design, **parameters):
    row = xiscan.simulate(design, samples=3, genes=1, **parameters).truth.iloc[0]
    return row["xi"], row["xi_weighted"]


def estimates(matrix, labels):
    """The paper's ξ′ and ξ″ for each gene, with ties in sample order."""
    codes = np.unique(labels, return_inverse=True)[1]
    shares = np.bincount(codes) / len(codes)
    ordered = codes[np.argsort(matrix.to_numpy(), axis=0, kind="stable")]
    same = ordered[1:] == ordered[:-1]
    excess = np.array(
        [(same & (ordered[1:] == j)).mean(axis=0) - p**2 for j, p in enumerate(shares)]
    )
    total = shares * (1 - shares)
    return excess.sum(axis=0) / total.sum(), shares @ excess / (shares @ total)


def by_quadrature(joint, low, high):
    shares = integrate.quad_vec(joint, low, high)[0]
    explained = (
        integrate.quad_vec(lambda x: joint(x) ** 2 / joint(x).sum(), low, high)[0] - shares**2
    )
    total = shares * (1 - shares)
    return explained.sum() / total.sum(), shares @ explained / (shares @ total)


@pytest.mark.parametrize("theta", [0, 0.25, 1])
@pytest.mark.parametrize("classes", [2, 6, 30])
def test_block_truth_is_theta_squared(theta, classes):
    assert truth("block", theta=theta, classes=classes) == pytest.approx((theta**2, theta**2))


def test_wiggly_truth_allows_for_unequal_classes():
    baseline = 4 * (0.5 * 7 / 40 + 0.5 / 6) ** 2 + 2 * (0.5 * 6 / 40 + 0.5 / 6) ** 2
    matches = (0.5 + 0.5 / 6) ** 2 + 5 * (0.5 / 6) ** 2
    assert truth("wiggly")[0] == pytest.approx((matches - baseline) / (1 - baseline))


@pytest.mark.parametrize(("k", "e"), [(3, 0.3), (4, 0.05), (10, 0.001)])
def test_rare_classes_follow_the_papers_closed_forms(k, e):
    square = (k - 1) ** 2
    weighted = (e**2 + e * (1 - e) / square) / (e**2 + (1 - e) * (k - 2 + e) / square)
    expected = (e * k / (k * (1 + e) - 2), weighted)
    assert truth("rare-signal", epsilon=e, classes=k) == pytest.approx(expected)
    signal = 0.1 * (k - 1) * (k - 2) * e
    expected = (signal / (2 - k * e), signal * e / (e * (1 - e) + (1 - (k - 1) * e) ** 2))
    assert truth("dominant-noise", epsilon=e, delta=0.1, classes=k) == pytest.approx(expected)


@pytest.mark.parametrize(("signal", "weighted"), [("majority", 0.447), ("minority", 0.259)])
def test_signal_location_meets_its_target(signal, weighted):
    xi, xi_weighted = truth("signal-location", xi=0.3, signal=signal)
    assert (xi, round(xi_weighted, 3)) == pytest.approx((0.3, weighted))


@pytest.mark.parametrize("gamma", [0.5, 20, 1000])
def test_logit_truth(gamma):
    def joint(x):
        return special.softmax(-gamma * (x - np.array([1, 2, 3])) ** 2) / 4

    expected = by_quadrature(joint, 0, 4)
    assert truth("multinomial-logit", gamma=gamma) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("design", "given"),
    [("shift", {"shift": 0.3}), ("shift", {"shift": -4}), ("spread", {"scale": 1.4})],
)
def test_normal_truth(design, given):
    means, scales = [0, given.get("shift", 0), 0, 0], [1, given.get("scale", 1), 1, 1]
    expected = by_quadrature(lambda x: RECEPTOR_SHARES * stats.norm.pdf(x, means, scales), -14, 14)
    assert truth(design, **given) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_gene_estimates_its_own_truth(design):
    stronger = {"shift": {"shift": 2}, "spread": {"scale": 4}}.get(design, {})
    drawn = xiscan.simulate(design, samples=100_000, genes=15, planted=12, **stronger)
    assert (drawn.truth["pattern"] != "noise").sum() == 12
    xi, weighted = estimates(drawn.matrix, drawn.labels)
    np.testing.assert_allclose(xi, drawn.truth["xi"], atol=0.012)
    np.testing.assert_allclose(weighted, drawn.truth["xi_weighted"], atol=0.015)


def test_wiggly_rotates_its_classes_over_uniform_values():
    drawn = xiscan.simulate("wiggly", theta=1, samples=5000, genes=3)
    for _, x in drawn.matrix.items():
        assert list(drawn.labels) == [f"class_{int(value * 40) % 6 + 1}" for value in x]
        assert stats.kstest(x, "uniform").pvalue > 1e-3


def test_noise_has_the_values_of_a_planted_gene():
    drawn = xiscan.simulate("spread", scale=5, samples=20_000, genes=2, planted=1)
    assert stats.ks_2samp(*drawn.matrix.to_numpy().T).pvalue > 1e-3


def test_tcga_has_the_studys_shape():
    drawn = xiscan.simulate("tcga")
    assert drawn.matrix.shape == (1143, 20_531)
    assert set(drawn.matrix.dtypes) == {np.dtype("float32")}
    assert list(drawn.labels.value_counts()) == [754, 238, 133, 18]
    planted = drawn.truth["pattern"] != "noise"
    assert planted.sum() == 206
    assert set(drawn.truth["pattern"]) == {"noise", "shift", "spread", "bimodal", "wiggly"}
    has_zeros = (drawn.matrix == 0).any()
    assert 0.1 < has_zeros.mean() < 0.2
    assert not has_zeros[planted].any()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_seed_decides_everything(design):
    first, again, other = (
        xiscan.simulate(design, samples=30, genes=6, planted=3, seed=seed) for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first.matrix, again.matrix, check_exact=True)
    pd.testing.assert_series_equal(first.labels, again.labels)
    assert not first.matrix.equals(other.matrix)


@pytest.mark.parametrize(
    ("design", "given", "message"),
    [
        ("wigly", {}, "Did you mean 'wiggly'"),
        ("block", {"gamma": 1}, "no parameter gamma; it takes samples.*theta, classes"),
        ("tcga", {"theta": 1}, "no parameter theta"),
        ("block", {"theta": 1.5}, "theta must be a number from 0 to 1"),
        ("block", {"theta": float("nan")}, "theta"),
        ("block", {"theta": "0.5"}, "theta"),
        ("block", {"classes": 1}, "classes"),
        ("block", {"samples": 2}, "samples"),
        ("block", {"samples": 10.5}, "samples"),
        ("block", {"genes": 0}, "genes"),
        ("block", {"genes": 5, "planted": 6}, "planted .* 0 to 5"),
        ("block", {"seed": -1}, "seed"),
        ("block", {"samples": 10**6, "genes": 10**6}, "fewer samples or genes"),
        ("rare-signal", {"epsilon": 0.25}, "below 0.25"),
        ("dominant-noise", {"classes": 6}, "delta .* below 0.2"),
        ("signal-location", {"xi": 0.9}, r"xi must be a number from 0 to 0\.\d+;"),
        ("signal-location", {"signal": "rare"}, "minority or majority"),
        ("spread", {"scale": 0}, "scale"),
    ],
)
def test_bad_parameters(design, given, message):
    with pytest.raises(OptionError, match=message):
        xiscan.simulate(design, **given)
