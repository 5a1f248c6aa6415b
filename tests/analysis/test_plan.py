"""What `analyse` chooses for each kind of study, and where it stops."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.analysis import studies
from tests.engine.helpers import run

pytestmark = pytest.mark.filterwarnings(
    "error::xiscan.XiscanWarning",
    "ignore:.*(constant within|sums cells of)",  # said to one who rules out pooling or subsets
)
ROOT = Path(__file__).parents[2]
PATIENTS = [f"P{number // 2}" for number in range(8)]


def chosen(matrix, about, label="group", **options):
    plan = xiscan.analyse(matrix, about, label=label, dry_run=True, **options).plan
    return {name: value for choice in plan.choices for name, value in choice.options.items()}


def hits(table):
    return set(table["gene"][table["q_value"] <= 0.05])


def without(study, *names):
    return study[0], study[1].drop(columns=list(names))


POOLED = {"pool": "donor", "min_cells": 10, "by": "cell_type", "test": "moderated"}


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        (studies.logged(), {"test": "adaptive", "value_scale": "log2"}),
        (studies.bulk(), {"test": "moderated", "normalise": "median-ratio"}),
        (studies.bulk(30), {"test": "adaptive", "normalise": "median-ratio"}),
        (
            studies.bulk(unit="line", line=PATIENTS),
            {"paired": "line", "test": "moderated", "normalise": "median-ratio"},
        ),
        (studies.cells(), POOLED),
        (studies.cells("treated"), POOLED),
    ],
)
def test_a_clean_study_gets_its_options_its_genes_and_no_warning(study, expected):
    assert chosen(*study) == expected
    analysis = xiscan.analyse(*study, label="group")
    for table in (analysis.scan, analysis.markers):
        assert len(hits(table) & studies.PLANTED) >= 18
        assert len(hits(table)) < 30
        assert table.attrs["run"]["warnings"] == []
    for name in ("scan", "markers"):
        again = getattr(xiscan, name)(*study, label="group", **getattr(analysis.plan, name))
        pd.testing.assert_frame_equal(getattr(analysis, name), again, check_exact=True)


@pytest.mark.parametrize(
    ("n_a", "n_b", "test"),
    [(11, 11, "moderated"), (12, 12, "adaptive"), (3, 30, "moderated"), (6, 24, "adaptive")],
)
def test_a_linear_model_is_for_studies_too_small_to_rank(n_a, n_b, test):
    matrix, about = studies.logged()
    rows = [*range(0, 2 * n_a, 2), *range(1, 2 * n_b, 2)]
    assert chosen(matrix.iloc[rows], about.iloc[rows])["test"] == test


def test_cell_types_are_compared_cell_by_cell():
    options = chosen(*studies.cells(), label="cell_type")
    assert (options["test"], options["sort_by"]) == ("shift", "specific")
    assert not options.keys() & {"pool", "by"}


def test_cells_of_unequal_depth_are_thinned():
    study = without(studies.cells("treated", depth=0.5), "donor")
    options = chosen(*study)
    assert (options["depth"], options["by"]) == ("thin", "cell_type")
    assert "normalise" not in options


def test_a_second_annotation_of_the_cell_types_makes_no_subsets():
    matrix, about = without(studies.cells(), "donor")
    about["group"] = np.where(np.arange(len(about)) % 15, about["cell_type"], "B")
    assert "by" not in chosen(matrix, about)


def test_an_option_that_is_given_wins():
    study = studies.bulk(unit="line", line=PATIENTS)
    assert chosen(*study, test="shift", normalise="total", paired="none") == {}
    assert "pool" not in chosen(*studies.cells(), pool="none")
    plan = xiscan.analyse(
        *studies.cells(), label="group", min_cells=3, by="none", dry_run=True
    ).plan
    assert (plan.scan["pool"], plan.scan["min_cells"], plan.scan.get("by")) == ("donor", 3, None)


@pytest.mark.parametrize(
    ("study", "rival", "values", "keyword", "own"),
    [
        (studies.bulk(line=PATIENTS), "day", list("wxxyyzzw"), "paired", "line"),
        (studies.cells(), "patient", [f"P{n // 120 % 4}" for n in range(960)], "pool", "donor"),
        (studies.cells(), "annotation", list("xxy") * 320, "by", "cell_type"),
    ],
)
def test_two_readings_stop_it_and_each_remedy_works(study, rival, values, keyword, own):
    matrix, about = study[0], study[1].assign(**{rival: values})
    with pytest.raises(xiscan.XiscanError, match="different tables") as refusal:
        chosen(matrix, about)
    for name in (own, rival, "none"):
        assert f'{keyword}="{name}"' in str(refusal.value)
        assert keyword not in chosen(matrix, about, **{keyword: name})


def test_columns_that_say_the_same_or_only_divide_a_donor_are_no_second_reading():
    matrix, about = studies.cells("treated")
    about["patient_id"] = about["donor"].str.lower()
    about["sample"] = about["donor"] + about["group"]
    assert chosen(matrix, about)["pool"] in ("donor", "patient_id")


def test_donors_of_logged_cells_need_the_counts():
    anndata = pytest.importorskip("anndata")
    matrix, about = studies.cells()
    counts = sparse.csr_matrix(matrix.to_numpy(float))
    logs = sparse.csr_matrix(np.log1p(1e4 * matrix.div(matrix.sum(axis=1), axis=0).to_numpy()))
    cells = anndata.AnnData(logs, about)
    with pytest.raises(xiscan.XiscanError, match=r'needs raw counts.*pool="none"'):
        chosen(cells, None)
    assert chosen(cells, None, pool="none")["test"] == "shift"
    cells.raw = cells.copy()
    cells.X = logs.toarray() - np.asarray(logs.mean(axis=0))
    assert chosen(cells, None, label="cell_type", depth="none")["layer"] == "raw"
    cells.layers["counts"] = counts
    assert {"layer": "counts", "pool": "donor"}.items() <= chosen(cells, None).items()


def test_a_batch_that_goes_with_the_label_is_warned_of_once_and_its_remedy_works():
    place = np.arange(60)
    assert chosen(*studies.logged(batch=np.where(place < 30, "x", "y")))["test"] == "adaptive"
    study = studies.logged(batch=np.where((place % 2 == 1) ^ (place < 14), "x", "y"))
    with pytest.warns(xiscan.XiscanWarning, match='covariate="batch"') as caught:
        analysis = xiscan.analyse(*study, label="group")
    assert len(caught) == 1
    assert "--covariate batch" in analysis.scan.attrs["run"]["warnings"][0]
    assert hits(xiscan.analyse(*study, label="group", covariate="batch").scan) >= studies.PLANTED


def test_barcodes_of_the_same_samples_are_joined_but_not_those_of_patients():
    matrix, about = studies.logged()
    patients = pd.Index([f"TCGA-AB-{number:04}" for number in range(len(about))])
    matrix.index = patients + "-01A-11R-A00Z-07"
    assert chosen(matrix, about.set_axis(patients + "-01A"))["match"] == "tcga-sample"
    with pytest.raises(xiscan.XiscanError, match='match="tcga-patient"'):
        chosen(matrix, about.set_axis(patients))


def test_zero_intensities_are_missing_and_decoys_are_left_out():
    matrix, about = studies.logged(4)
    matrix = np.exp2(matrix + 15).round().rename(columns={"G50": "REV__P1", "G51": "CON__P2"})
    matrix.iloc[::3, 30:90:2] = 0
    matrix.iloc[1:5, 91] = 0
    analysis = xiscan.analyse(matrix, about, label="group")
    assert analysis.plan.scan["missing_value"] == 0
    assert list(analysis.scan["gene"][analysis.scan["status"] == "filtered"]) == ["G91"]
    assert set(matrix) - set(analysis.scan["gene"]) == {"REV__P1", "CON__P2"}


def test_a_batch_is_judged_by_donors_and_not_by_their_cells():
    matrix, about = studies.cells(donors=12)
    donor = np.arange(len(about)) // 120
    assert chosen(matrix, about.assign(batch=np.where(donor < 5, "x", "y"))) == POOLED
    with pytest.warns(xiscan.XiscanWarning, match="nearly every batch has one class"):
        chosen(matrix, about.assign(batch=np.where(donor % 2, "x", "y")))


def test_numbered_replicates_cost_no_sample():
    assert chosen(*studies.bulk(replicate=[1, 1, 2, 2, 3, 3, 4, 4]))["paired"] == "replicate"
    matrix, about = studies.bulk(replicate=[1, 1, 2, 2, 3, 3, 4, 4])
    assert "paired" not in chosen(matrix[:7], about[:7])


def test_the_manual_shows_a_real_plan(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs" / "analyse.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page)[::-1])  # the first of each kind
    command = shlex.split(blocks["sh"].replace("\\\n", " "))[1:]
    assert run(*command, "--dry-run").stdout.split() == blocks["text"].split()
    names = {}
    exec(blocks["python"], names)
    assert len(hits(names["analysis"].scan)) > 1000


def test_several_labels_are_refused_unless_they_are_crossed():
    study = studies.logged(sex=list("ffmm") * 15)
    with pytest.raises(xiscan.XiscanError, match="combine=True"):
        chosen(*study, label=["group", "sex"])
    assert chosen(*study, label=["group", "sex"], combine=True)["test"] == "adaptive"
