"""The `also=` columns of a scan, gene by gene."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import xiscan
from tests.comparators import literal
from tests.comparators.helpers import KINDS, by_class
from tests.engine.helpers import SMALL_STUDY

pytestmark = SMALL_STUDY

COLUMNS = ["eta2", "p_eta2", "kruskal", "p_kruskal", "chatterjee", "dcor"]


def columns(matrix, labels, **options):
    table = xiscan.scan(matrix, labels, also="eta2,kruskal,chatterjee,dcor", ci=None, **options)
    return table.sort_values(["label", "gene"], key=_as_numbers)[COLUMNS].reset_index(drop=True)


def _as_numbers(column):
    return column.astype(int) if column.name == "gene" else column


@pytest.fixture(scope="module")
def study():
    """Mostly zeros, with both signs, ties and missing values; one class is often lost."""
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(list("abcde"), [30, 1, 20, 12, 7]))
    kinds = [KINDS[kind] for kind in ("continuous", "rounded", "counts", "zeros between signs")]
    matrix = np.column_stack(
        [kind(rng.standard_normal(len(y)) + (y == "c")) for kind in kinds * 10]
    ).astype(float)
    matrix[:, 8:][rng.random((len(y), 32)) < 0.6] = 0
    matrix[:, 20:][rng.random((len(y), 20)) < 0.3] = np.nan
    matrix[:, 9], matrix[:, 10] = np.abs(matrix[:, 9]), -matrix[:, 10]
    return matrix, y


def test_columns_match_scipy_and_the_literal_versions(study):
    matrix, labels = study
    table = columns(matrix, labels)
    for values, (_, row) in zip(matrix.T, table.iterrows(), strict=True):
        x, y = values[~np.isnan(values)], labels[~np.isnan(values)]
        expected = [
            literal.eta_squared(x, y),
            stats.f_oneway(*by_class(x, y)).pvalue,
            *stats.kruskal(*by_class(x, y)),
            xiscan.chatterjee_xi(x, y),
            literal.distance_correlation(x, y),
        ]
        assert list(row) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array])
def test_sparse_input_gives_the_dense_columns(study, layout):
    matrix, y = study
    stored = layout(np.where(np.arange(len(y))[:, None] % 9 == 0, 1.0, matrix))
    stored.data[::7] = 0
    pd.testing.assert_frame_equal(columns(stored, y), columns(stored.toarray(), y), rtol=1e-10)


@pytest.mark.parametrize("options", [{"test": "multiscale"}, {"threads": 2}])
def test_other_options_leave_the_columns_alone(study, options):
    pd.testing.assert_frame_equal(columns(*study, **options), columns(*study), rtol=1e-10)


def test_only_chatterjee_follows_the_tie_rule(study):
    matrix, y = study
    copies = matrix[:, [1] * 400]  # each gene has its own random order
    random, average = columns(copies, y, ties="random"), columns(copies, y)
    drawn, mean = random.pop("chatterjee"), average.pop("chatterjee")[0]
    assert abs(drawn.mean() - mean) < 4 * drawn.sem()
    assert drawn.std() > 0.01
    pd.testing.assert_frame_equal(random, average)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
def test_a_large_offset_changes_nothing(study, layout):
    matrix, y = study
    coarse = (matrix * 64).round() / 64  # so that the offset rounds nothing away
    pd.testing.assert_frame_equal(
        columns(layout(coarse + 2.0**40), y), columns(coarse, y), rtol=1e-9
    )


def test_each_label_uses_its_own_samples(study):
    matrix, y = study
    partial = np.where(np.arange(len(y)) % 3 == 0, None, y[::-1])
    labels = pd.DataFrame({"first": y, "second": partial}, [f"s{i}" for i in range(len(y))])
    frame = pd.DataFrame(matrix, labels.index).rename(columns=str)
    known = labels["second"].notna().to_numpy()
    expected = pd.concat([columns(matrix, y), columns(matrix[known], partial[known])])
    together = columns(frame, labels, label=["first", "second"])
    pd.testing.assert_frame_equal(together, expected.reset_index(drop=True), rtol=1e-10)


def test_untestable_genes_have_empty_columns():
    matrix = np.array([[1, 1, 1, 1], [1, 2, np.nan, 4], [0, np.nan, 3, np.nan]]).T
    assert columns(matrix, list("aaba")).isna().all(axis=None)


def test_millions_of_samples_overflow_nothing():
    rng = np.random.default_rng(0)
    codes = rng.integers(2, size=3_000_000)
    x = rng.random(len(codes)) < 0.3 + 0.2 * codes
    # With two values and two classes, every measure is a function of the correlation.
    r = np.corrcoef(x, codes)[0, 1]
    row = columns(x[:, None].astype(np.float32), codes).iloc[0]
    assert [row.eta2, row.kruskal, row.dcor] == pytest.approx([r**2, (len(x) - 1) * r**2, r])
    assert row.chatterjee == pytest.approx(r**2, abs=1e-5)
