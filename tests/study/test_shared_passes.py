"""Many labels and subsets read the matrix as often as one does, and get the rows they get alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.study.helpers import count_study, scan
from xiscan.io.matrices import arrays
from xiscan.io.workspace import Workspace
from xiscan.study import wrapped
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

COUNTS, ABOUT = count_study(480, 210, deeper=1.5)
COUNTS["G1"] *= np.where(ABOUT["group"] == "b", 300, 100)  # enough to inflate the totals
NUMBER = np.arange(480)
CELLS = sparse.csc_array(COUNTS.astype(float).mask(np.eye(480, 210, 5, bool)).to_numpy())
ABOUT = pd.DataFrame(
    {"group": ABOUT["group"].to_numpy(), "donor": NUMBER % 16, "kind": NUMBER // 80}
)
LABELS = {f"label{at}": (ABOUT["group"] + str(at)).mask(ABOUT["donor"] == at) for at in range(6)}
ABOUT = ABOUT.assign(**LABELS)

each_design = pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": "donor"},
        {"pool": "donor", "normalise": "median-ratio"},
        {"depth": "thin"},
        {"depth": "match"},
        {"normalise": "median-ratio"},
    ],
    ids=str,
)


def count_genes_read(monkeypatch):
    kind = type(arrays.array_matrix("m", CELLS, Workspace()))
    genes, read = [], kind.read
    monkeypatch.setattr(kind, "read", lambda self, a, b: genes.append(b - a) or read(self, a, b))
    return genes


@each_design
def test_the_matrix_is_read_as_often_for_many_as_for_one(options, monkeypatch):
    monkeypatch.setattr(wrapped, "VALUES_AT_ONCE", 10_000)  # not even the sample of genes is held
    genes = count_genes_read(monkeypatch)

    def genes_read(**more):
        genes.clear()
        scan(CELLS, ABOUT, test="shift", **options, **more)
        return sum(genes)

    assert genes_read(by="kind") == genes_read(label=list(LABELS)) == genes_read() >= 210


def test_pooling_reads_once_to_judge_the_values_and_once_to_sum_them(monkeypatch):
    monkeypatch.setattr(wrapped, "SAMPLED_FROM", 100)
    genes = count_genes_read(monkeypatch)
    scan(CELLS, ABOUT, test="moderated", pool="donor", by="kind")
    assert sum(genes) == 2 * 210


@each_design
def test_a_subsets_rows_are_those_of_keep(options):
    table = scan(CELLS, ABOUT, test="shift", by="kind", **options)
    for kind in ("0", "4"):
        rows = table[table["subset"] == kind].drop(columns="subset").reset_index(drop=True)
        alone = scan(CELLS, ABOUT, test="shift", keep={"kind": kind}, **options)
        pd.testing.assert_frame_equal(rows, alone, check_exact=True)


def test_labels_of_donors_share_their_sums():
    with open_study(
        CELLS, ABOUT, list(LABELS), StudyOptions(pool="donor"), 0, Workspace()
    ) as study:
        assert {plan.matrix.source.n_samples for plan in study.plans} == {16}


@pytest.mark.parametrize("options", [{"depth": "thin"}, {"normalise": "median-ratio"}], ids=str)
def test_little_memory_costs_passes_and_changes_nothing(options):
    designs = []
    for memory in (2**30, 20_000):
        arguments = (StudyOptions(by="kind", **options), 0, Workspace(memory))
        with open_study(CELLS, ABOUT, "group", *arguments) as study:
            designs.append(study.facts["design"])
    assert designs[0] == designs[1]
