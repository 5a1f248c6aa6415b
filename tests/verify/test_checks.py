import numpy as np
import pandas as pd
import pytest

import xiscan
from verify import resampling, runner
from verify.checks.scans import LABELS, MATRIX
from verify.registry import all_checks
from verify.replicates import Batch, mean_of
from xiscan.scoring.scorer import Scorer

QUICK = [name for name, check in all_checks().items() if check.quick]


@pytest.mark.parametrize("name", QUICK)
def test_quick_subset(name):
    assert runner.main(["--quick", name]) == 0


@pytest.mark.parametrize(
    ("name", "column", "damage"),
    [
        ("null", "z", lambda z: z - 0.5),
        ("normality", "se", lambda se: se * 1.5),
        ("coverage", "ci_high", lambda high: high - 0.05),
        ("multiscale-power", "log_p", lambda log_p: log_p + 1),
    ],
)
def test_a_faulty_scorer_is_caught(name, column, damage, monkeypatch, capsys):
    sound = Scorer.score

    def faulty(*arguments):
        return [scores | {column: damage(scores[column])} for scores in sound(*arguments)]

    monkeypatch.setattr(Scorer, "score", faulty)
    assert runner.main(["--quick", name]) == 1
    assert "MISS" in capsys.readouterr().out


def test_the_vectorised_comparators_are_xiscans():
    rng = np.random.default_rng(0)
    codes = rng.integers(4, size=50)
    values = rng.random((3, 50)) + codes / 8
    labels = np.array([codes, rng.permutation(codes)])
    statistics = resampling.value_statistics(values, labels)
    for gene, x in enumerate(values):
        assert statistics["hsic"][gene] == pytest.approx([xiscan.hsic(x, y) for y in labels], 1e-4)
        assert statistics["eta2"][gene] == pytest.approx(
            [xiscan.eta_squared(x, y)[0] for y in labels]
        )
        # Shuffles share dCor's denominator.
        own, shuffled = (xiscan.distance_correlation(x, y) ** 2 for y in labels)
        assert np.divide(*statistics["dcov"][gene]) == pytest.approx(own / shuffled, 1e-4)


def test_the_bootstrap_resamples_whole_samples():
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=40)
    x = rng.random(40) + codes / 2
    estimates = []
    for drawn in rng.integers(40, size=(4000, 40)):
        y = codes[drawn][np.argsort(x[drawn])]
        baseline = ((np.bincount(y) / 40) ** 2).sum()
        estimates.append((np.mean(y[1:] == y[:-1]) - baseline) / (1 - baseline))
    variance = resampling.bootstrap_variance(Batch(x[None], codes, 1), 4000)
    assert variance == pytest.approx([40 * np.var(estimates)], rel=0.1)


def test_copies_within_a_batch_count_as_one_replicate():
    independent = np.random.default_rng(0).random((200, 10))
    assert mean_of(independent).replicates > 1600
    assert mean_of(independent[:, :1].repeat(10, axis=1)).replicates == pytest.approx(200, rel=0.01)


def test_the_bundled_study_is_whole():
    matrix = pd.read_parquet(MATRIX).set_index("probe")
    labels = pd.read_csv(LABELS, sep="\t", dtype=str)
    assert matrix.shape == (12_625, 128)
    assert list(matrix.columns) == list(labels["sample"])
    assert matrix.loc["1000_at", "01005"] == np.float32(7.5973229811638694)
    assert list(labels["mol.biol"].value_counts()) == [74, 37, 10, 5, 1, 1]
