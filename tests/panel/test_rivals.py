"""The rivals of `make verify` are what they are said to be."""

import warnings

import pytest

from tests.panel.helpers import four_classes
from verify import panel_rivals


def test_the_quick_mrmr_is_the_packages_default():
    with warnings.catch_warnings():
        mrmr = pytest.importorskip("mrmr")
    matrix, labels = four_classes(n_genes=30)
    theirs = mrmr.mrmr_classif(matrix, labels["group"], 6, n_jobs=1, show_progress=False)
    for quick in (panel_rivals.mrmr, panel_rivals.mrmr_package):
        ours = quick(matrix.to_numpy(), labels["group"].to_numpy(str), 6)
        assert matrix.columns[ours].tolist() == theirs
