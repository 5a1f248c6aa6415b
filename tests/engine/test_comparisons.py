"""Labels, subsets and controls are lists of comparisons, and none changes another's rows."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import sparse

import xiscan
from tests.engine.helpers import run
from tests.hpc.dask_cluster import ON_LOOPBACK
from tests.markers.helpers import same_table
from xiscan.engine.memory import Budget
from xiscan.io.workspace import Workspace
from xiscan.results import files, gathering, ranking
from xiscan.results.files import read_results
from xiscan.scoring.scorer import Scorer
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

pytestmark = pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
TYPES = ["type 2", "type 10", "x"]


def cells(n=540, n_genes=40):
    """Counts of three cell types from nine donors. Gene 0 is up in class b, in type 2 alone."""
    rng = np.random.default_rng(3)
    about = pd.DataFrame(
        {
            "type": rng.choice(TYPES, n),
            "group": rng.choice(list("abc"), n),
            "donor": rng.choice([f"d{i}" for i in range(9)], n),
            "batch": rng.choice(list("uv"), n),
            "age": rng.uniform(20, 80, n).round(1),
        },
        index=pd.Index([f"c{i}" for i in range(n)], name="cell"),
    )
    about["sick"] = np.where(about["donor"] < "d4", "yes", "no")
    about.loc[about.index[about["type"] == "x"][:3], "group"] = "rare"
    means = np.geomspace(60, 0.3, n_genes) * rng.uniform(0.6, 1.6, (n, 1))
    means[(about["type"] == "type 2") & (about["group"] == "b"), 0] *= 3
    return pd.DataFrame(rng.poisson(means), about.index, [f"g{j}" for j in range(n_genes)]), about


COUNTS, ABOUT = cells()
DESIGNS = [
    {},
    {"test": "adaptive", "min_class_size": 5},
    {"test": "permutation", "permutations": 49, "ties": "random", "strata": "batch"},
    {"test": "shift", "covariate": "age", "normalise": "total", "min_detected": 0.5},
    {"test": "multiscale", "depth": "thin", "top": 5},
    {"test": "shift", "depth": "match"},
    {"test": "shift", "paired": "donor", "normalise": "median-ratio"},
    {"test": "moderated", "covariate": "age"},
    {"test": "moderated", "pool": "donor", "min_cells": 4},
    {"test": "shift", "pool": "donor", "depth": "thin", "label": ["group", "sick"]},
]


@pytest.fixture
def on_disk(tmp_path):
    COUNTS.to_parquet(tmp_path / "counts.parquet")
    ABOUT.to_csv(tmp_path / "cells.tsv", sep="\t")
    return [tmp_path / "counts.parquet", "--labels", tmp_path / "cells.tsv", "--label", "group"]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("function", [xiscan.scan, xiscan.markers])
def test_each_subset_has_the_rows_that_keep_gives(function, design):
    options = {"label": "group", **design}
    table = function(COUNTS, ABOUT, by="type", **options)
    assert table.columns[0] == "subset"
    assert list(table["subset"].unique()) == TYPES
    for name, rows in table.groupby("subset"):
        alone = function(COUNTS, ABOUT, keep={"type": name}, **options)
        same_table(rows.drop(columns="subset"), alone)


def test_a_subset_that_cannot_be_tested_is_reported_and_the_rest_go_on(on_disk, tmp_path):
    about = ABOUT.assign(group=ABOUT["group"].where(ABOUT["type"] != "x", "b"))
    about.loc[(about["type"] == "type 10") & (about["group"] == "a"), "group"] = "c"
    about.loc["c7", "type"] = None
    about.to_csv(on_disk[2], sep="\t")
    out = tmp_path / "out.tsv"
    said = run("markers", *on_disk, "--by", "type", "--reference", "a", "-o", out).stderr
    table, record = read_results(out)
    assert set(table["subset"]) == {"type 2"}
    assert table.iloc[0][["class", "gene"]].tolist() == ["b", "g0"]
    assert [skipped["subset"] for skipped in record["subsets"]["skipped"]] == ["x", "type 10"]
    assert record["dropped"]["no value in type (--by)"] == ["c7"]
    assert "Skipped 2 subsets of type" in said
    assert "  type 10 is skipped: --reference 'a' is no class of group" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "donor", "label": "sick"}, "No subset of .* can be tested.*single class"),
        ({"by": "age", "label": "group"}, "does not divide them into subsets"),
        ({"by": "group", "label": "group"}, "both a label and"),
    ],
)
def test_subsets_that_make_no_sense_are_refused(options, message):
    with pytest.raises(xiscan.XiscanError, match=message):
        xiscan.scan(COUNTS, ABOUT, **options)


@pytest.mark.parametrize("design", ["--depth thin", "--pool donor --test moderated"])
def test_subsets_give_the_same_bytes_in_shards_and_on_dask(on_disk, tmp_path, small_parts, design):
    command = ["markers", *on_disk, "--by", "type", *design.split()]
    expected = run(*command).stdout
    for shard in ("2/2", "1/2"):
        run(*command, "--work-dir", tmp_path / "work", "--shard", shard)
    assert run("merge", tmp_path / "work").stdout == expected
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **ON_LOOPBACK) as cluster:
        assert run(*command, "--scheduler", cluster.scheduler_address).stdout == expected


def test_a_table_of_subsets_still_pairs_with_its_record_once_it_is_cut(on_disk, tmp_path):
    out = tmp_path / "out.tsv"
    run("scan", *on_disk, "--by", "type", "-o", out)
    header, *rows = out.read_text().splitlines(keepends=True)
    out.write_text("".join([header, *sorted(rows)[::2]]))
    assert read_results(out)[1]["subsets"]["by"] == "type"


@pytest.mark.parametrize("design", [{}, {"pool": "donor", "test": "moderated"}], ids=str)
def test_several_references_are_one_control(design):
    table = xiscan.markers(COUNTS, ABOUT, label="group", reference=["c", "a"], **design)
    merged = ABOUT.assign(group=ABOUT["group"].replace({"c": "a"}))
    same_table(table, xiscan.markers(COUNTS, merged, label="group", reference="a", **design))
    assert table.attrs["run"]["labels"][0]["reference"] == "a + c"


@pytest.mark.parametrize(
    ("reference", "message"),
    [(["a", "cc"], "cc.* is no class of group"), (["a", "b", "c", "rare"], "none is left")],
)
def test_references_that_make_no_control_are_refused(reference, message):
    with pytest.raises(xiscan.XiscanError, match=message):
        xiscan.markers(COUNTS, ABOUT, label="group", reference=reference)


def many_labels(n_labels):
    rng = np.random.default_rng(n_labels)
    codes = rng.choice(["yes", "no", None], (len(ABOUT), n_labels), p=[0.3, 0.68, 0.02])
    labels = pd.DataFrame(codes, ABOUT.index, [f"y{j}" for j in range(n_labels)])
    return labels.join(ABOUT[["age", "batch"]]), list(labels)


@pytest.mark.parametrize("design", [{}, {"strata": "batch"}, {"covariate": "age"}], ids=str)
def test_labels_beyond_one_batch_are_each_as_alone(design):
    labels, names = many_labels(45)
    table = xiscan.scan(
        sparse.csr_matrix(COUNTS), labels.reset_index(drop=True), label=names, **design
    )
    for name in names[::11]:
        alone = xiscan.scan(COUNTS.to_numpy(), labels.reset_index(drop=True), label=name, **design)
        same_table(table[table["label"] == name], alone)


def test_memory_is_linear_in_the_labels_with_a_numeric_covariate():
    def held(n_labels):
        labels, names = many_labels(n_labels)
        tracemalloc.start()
        with open_study(COUNTS, labels, names, StudyOptions(covariate="age"), 0, Workspace()) as x:
            Scorer(x.comparisons, x.settings)
            peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    held(2)  # imports
    assert held(120) < 4.5 * held(30)


@pytest.mark.parametrize("name", ["out.tsv", "out.csv.gz", "out.parquet"])
@pytest.mark.parametrize("options", ["markers --max-q 0.9", "scan --also contributions"])
def test_a_table_that_does_not_fit_in_memory_is_the_same_file(
    on_disk, tmp_path, small_parts, monkeypatch, options, name
):
    def written(folder):
        (tmp_path / folder).mkdir()
        command, *rest = options.split()
        said = run(command, *on_disk, "--by", "type", *rest, "-o", tmp_path / folder / name).stderr
        record = json.loads((tmp_path / folder / f"{name}.run.json").read_text())
        return (tmp_path / folder / name).read_bytes(), record, said.replace(folder, "")

    monkeypatch.setattr(files, "_ROWS_AT_ONCE", 50)
    expected = written("in-memory")
    monkeypatch.setattr(Budget, "for_results", lambda *_: 0)
    monkeypatch.setattr(gathering, "_STRETCH_BYTES", 10_000)
    monkeypatch.setattr(ranking, "_LEADING_ROWS", 5)
    monkeypatch.setattr(ranking, "_CELLS_AT_ONCE", 90)
    assert written("pieces") == expected


def test_remarks_on_many_labels_are_cut_short_but_all_recorded(on_disk, tmp_path):
    labels, names = many_labels(12)
    labels.to_csv(on_disk[2], sep="\t")
    options = [
        *(f"--label={name}" for name in names),
        "--covariate",
        "age",
        "-o",
        tmp_path / "o.tsv",
    ]
    said = run("scan", *on_disk[:3], *options).stderr
    assert said.count("compared only with those of similar age") == 3
    assert "Note: 9 more notes like those" in said
    notes = read_results(tmp_path / "o.tsv")[1]["notes"]
    assert sum("compared only with those of similar age" in note for note in notes) == 12


@pytest.mark.parametrize("test", ["adaptive", "moderated"])
@pytest.mark.parametrize("command", ["scan", "markers"])
def test_what_is_learnt_across_genes_survives_resuming_and_little_memory(
    on_disk, tmp_path, small_parts, monkeypatch, command, test
):
    command = [command, *on_disk, "--test", test]
    expected, work = run(*command).stdout, tmp_path / "work"
    run(*command, "--work-dir", work, "--shard", "2/3")
    monkeypatch.setattr(Budget, "for_results", lambda *_: 0)
    monkeypatch.setattr(ranking, "_LEADING_ROWS", 5)
    resumed = run(*command, "--work-dir", work)
    assert "Resuming" in resumed.stderr
    assert resumed.stdout == expected
