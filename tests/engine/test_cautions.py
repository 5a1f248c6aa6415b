"""A scan says what its design or its settings cannot give."""

import warnings

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import run, write_study


def warnings_of(n_samples, **options):
    genes, classes = (
        np.random.default_rng(0).normal(size=(n_samples, 200)),
        np.arange(n_samples) % 2,
    )
    genes[:, 0] += 50 * classes
    return " ".join(xiscan.scan(genes, classes, **options).attrs["run"]["warnings"])


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
@pytest.mark.parametrize(
    ("n_samples", "options", "phrase", "is_said"),
    [
        (6, {}, "valid p-value can be below 0.1.", True),
        (12, {}, "valid p-value can be below 0.0022.", True),
        (14, {}, "valid p-value", True),
        (20, {}, "valid p-value", False),
        (6, {"test": "moderated"}, "samples", False),
        (40, {"test": "adaptive"}, "too narrow", False),
        (40, {"test": "adaptive", "level": 0.9}, "too narrow", True),
        (60, {"value_scale": "log2"}, "--value-scale has no effect", True),
        (60, {"value_scale": "log2", "test": "moderated"}, "no effect", False),
        (49, {}, "too narrow", True),
        (49, {"ci": None}, "too narrow", False),
        (50, {}, "too narrow", False),
        (6, {}, "So no gene can reach q <= 0.05", True),
        (12, {}, "or at least 4.3% of them will", True),
        (12, {"test": "wald"}, "of them will", False),
        (60, {"knn": 5, "ci": None}, "--knn has no effect", True),
        (60, {"knn": 5, "ci": "subsample"}, "--knn has no effect", True),
        (60, {"knn": 5, "level": 0.9}, "no effect", False),
        (60, {"level": 0.9, "ci": None}, "--level has no effect", True),
        (60, {"seed": 5}, "--seed has no effect", True),
        (60, {"seed": 5, "ties": "random"}, "no effect", False),
        (60, {"permutations": 50}, "no effect", True),
        (60, {"permutations": 99, "test": "permutation"}, "no effect", False),
        (60, {"permutations": 99, "test": "permutation"}, "Raise --permutations", True),
        (60, {"permutations": 4999, "test": "permutation"}, "Raise --permutations", False),
    ],
)
def test_what_is_said(n_samples, options, phrase, is_said):
    assert (phrase in warnings_of(n_samples, **options)) == is_said


def small_study(sizes, n_shifted=0):
    classes = np.repeat(range(len(sizes)), sizes)
    genes = np.random.default_rng(0).normal(size=(len(classes), 2000))
    genes[:, :n_shifted] += 10 * (classes[:, None] == 1)
    return genes, classes


@pytest.mark.filterwarnings("ignore:.*unequal classes:xiscan.XiscanWarning")
@pytest.mark.parametrize("function", [xiscan.scan, xiscan.markers])
@pytest.mark.parametrize("test", ["auto", "shift", "adaptive"])
@pytest.mark.parametrize("sizes", [(3, 3), (7, 6), (16, 5), (3,) * 6])
def test_too_few_samples_get_one_warning_whose_remedy_works(function, test, sizes):
    with pytest.warns(xiscan.XiscanWarning) as caught:
        function(*small_study(sizes), test=test)
    (warning,) = caught
    assert "so few samples" in str(warning.message)
    assert "moderated" in str(warning.message)
    table = function(*small_study(sizes, 5), test="moderated")
    assert (table["q_value"] <= 0.05).sum() >= 5
    if function is xiscan.markers and len(sizes) > 2:  # 3 against 15, so it advises a reference
        table = function(*small_study(sizes, 5), test="moderated", reference=0)
        assert (table["q_value"] <= 0.05).sum() >= 5
    assert not table.attrs["run"]["warnings"]


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
@pytest.mark.parametrize(
    ("reference", "expected"), [(None, [1 / 120, 1 / 120, 1 / 210]), (0, [2 / 20, 1 / 35])]
)
def test_each_class_s_least_p_value_is_recorded(reference, expected):
    table = xiscan.markers(*small_study((3, 3, 4)), reference=reference)
    assert [*table.attrs["run"]["labels"][0]["least_p"].values()] == pytest.approx(expected)


def test_a_small_study_with_many_hits_is_not_told_that_it_finds_little():
    assert not xiscan.scan(*small_study((8, 8), 200), test="shift", ci=None).attrs["run"][
        "warnings"
    ]


def test_small_subsets_of_pooled_donors_share_one_warning():
    rng, cells = np.random.default_rng(0), np.arange(360)
    about = pd.DataFrame({"group": cells % 2, "donor": cells % 6, "type": cells // 120})
    counts = rng.poisson(np.geomspace(0.1, 20, 300), (360, 300))
    with pytest.warns(xiscan.XiscanWarning) as caught:
        xiscan.scan(counts, about, label="group", pool="donor", by="type")
    assert len(caught) == 1


def test_an_interval_that_strata_leave_empty_is_warned_of_only_if_it_was_asked_for():
    genes, classes = small_study((40, 40))
    about = pd.DataFrame({"group": classes, "age": np.random.default_rng(0).uniform(20, 80, 80)})
    record = xiscan.scan(genes, about, label="group", covariate="age").attrs["run"]
    assert not record["warnings"]
    assert "left empty" in " ".join(record["notes"])
    with pytest.warns(xiscan.XiscanWarning, match="left empty"):
        xiscan.scan(genes, about, label="group", covariate="age", level=0.9)


def test_the_floor_of_permutations_is_said_once_by_scan_and_by_merge(study, tmp_path):
    few = ["--test", "permutation", "--permutations", 9, "--work-dir", tmp_path / "work"]
    for command in ([*study.scan, *few], ["merge", tmp_path / "work"]):
        assert run(*command).stderr.count("Raise --permutations") == 1


def test_one_gene_s_interval_from_a_few_samples():
    result = xiscan.xi_prime([0, 0, 0, 5, 6, 7], list("aaabbb"))
    with pytest.warns(xiscan.XiscanWarning, match="too narrow"):
        result.confidence_interval()


def test_the_label_cannot_be_the_strata(study):
    assert "both the label and --strata" in run(*study.scan, "--strata", "group", status=2).stderr


def test_the_report_of_a_scan_has_the_warning_about_its_table(tmp_path):
    study = write_study(tmp_path / "study", genes=["=A1", "b", "c", "d"])
    run(*study.scan, "-o", tmp_path / "out.tsv", "--report", tmp_path / "out.html")
    assert "leading apostrophe" in (tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("batches", "phrase"), [(np.arange(12) // 6, "below 0.005."), (np.zeros(12), "too narrow")]
)
def test_small_studies_are_warned_of_with_strata_too(batches, phrase):
    labels = pd.DataFrame({"group": np.arange(12) % 2, "batch": batches.astype(int)})
    with pytest.warns(xiscan.XiscanWarning) as caught:
        xiscan.scan(np.random.default_rng(0).random((12, 9)), labels, label="group", strata="batch")
    assert any(phrase in str(warning.message) for warning in caught)


def test_a_class_of_one_sample_gets_a_note():
    genes = np.random.default_rng(0).normal(size=(61, 5))
    *_, note = xiscan.scan(genes, [*"ab" * 30, "lone"]).attrs["run"]["notes"]
    assert "1 class of one sample ('lone')" in note


@pytest.mark.parametrize(
    ("function", "sizes", "options", "warns"),
    [
        (xiscan.scan, [6, 80], {}, True),
        (xiscan.scan, [6, 16], {}, False),
        (xiscan.scan, [12, 80], {}, False),
        (xiscan.scan, [4] * 6, {}, False),
        (xiscan.markers, [4] * 6, {}, True),
        (xiscan.markers, [4] * 6, {"reference": "c0"}, False),
        (xiscan.markers, [4, 40, 40], {"reference": "c0"}, True),
    ],
)
def test_the_moderated_test_warns_of_a_small_class_against_many(function, sizes, options, warns):
    values = np.random.default_rng(0).normal(8, 1, (sum(sizes), 50))
    labels = np.repeat([f"c{j}" for j in range(len(sizes))], sizes)

    def said(test):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            function(values, labels, test=test, **options)
        return any("unequal classes" in str(warning.message) for warning in caught)

    assert said("moderated") == warns
    assert not said("adaptive")


@pytest.mark.parametrize(
    "keyword",
    [{"combine": True}, {"match": "tcga-sample"}, {"decimal": "comma"}, {"encoding": "cp1252"}],
    ids=str,
)
def test_an_option_for_reading_that_does_nothing_says_so(keyword):
    values, classes = small_study((40, 40))
    frame = pd.DataFrame(values[:, :9]).add_prefix("g").assign(group=np.array(["a", "b"])[classes])
    with pytest.warns(xiscan.XiscanWarning, match=f"{next(iter(keyword))}.* has no effect"):
        xiscan.scan(frame, label="group", **keyword)
