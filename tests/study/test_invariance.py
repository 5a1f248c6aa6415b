"""With every design option, the same input gives the same rows, however it is scanned."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import run
from tests.hpc.dask_cluster import LOOPBACK, NO_DASHBOARD
from tests.study.helpers import count_study, scan, write
from xiscan.io.workspace import Workspace
from xiscan.study import wrapped
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

COUNTS, ABOUT = count_study(n_genes=210, deeper=1.5)
COUNTS["G1"] *= np.where(ABOUT["group"] == "b", 300, 100)  # enough to inflate the totals
COUNTS = COUNTS.astype(float).mask(np.eye(120, 210, 5, bool))
ABOUT["donor"] = [f"D{number % 20}" for number in range(120)]
ABOUT["ward"] = (
    ABOUT["donor"].map(lambda donor: f"W{int(donor[1:]) % 3}").mask(ABOUT.index < "S002")
)
LOGGED = np.log1p(COUNTS.div(COUNTS.sum(axis=1), axis=0) * 1e4)

DESIGNS = {
    "numeric": {"covariate": "purity"},
    "categorical": {"covariate": "site"},
    "covariates": {"covariate": ["site", "purity"], "strata": "cage"},
    "match": {"depth": "match"},
    "match logged": {"depth": "match"},
    "match given": {"depth": "match", "depth_column": "reads", "normalise": "total"},
    "thin": {"depth": "thin"},
    "paired": {"paired": "pair"},
    "paired thin": {"paired": "cage", "depth": "thin"},
    "pool": {"pool": "donor"},
    "pool paired": {"pool": "cage", "normalise": "median-ratio"},
    "total": {"normalise": "total", "drop_gene": "G2*", "min_detected": 0.5},
    "median-ratio": {"normalise": "median-ratio"},
}
each_design = pytest.mark.parametrize("name", DESIGNS)


def inputs(name):
    """The values, the options, and a second label that lacks some samples."""
    values = LOGGED if "logged" in name else COUNTS
    return values, DESIGNS[name], "ward" if name == "pool" else "other"


def same_rows(one, other):
    pd.testing.assert_frame_equal(
        one.reset_index(drop=True), other.reset_index(drop=True), check_exact=True
    )


@each_design
@pytest.mark.parametrize("settings", [{"ties": "random"}, {"test": "multiscale"}])
def test_a_labels_rows_do_not_depend_on_the_other_labels(name, settings):
    values, options, second = inputs(name)
    both = scan(values, ABOUT, label=[second, "group"], **options, **settings)
    for label in ("group", second):
        alone = scan(values, ABOUT, label=label, **options, **settings)
        same_rows(both[both["label"] == label], alone)


@each_design
def test_sample_order_storage_and_blocks_change_nothing(name, monkeypatch):
    anndata = pytest.importorskip("anndata")
    values, options, second = inputs(name)
    options = {**options, "label": ["group", second], "test": "shift"}
    expected = scan(values, ABOUT, **options)
    monkeypatch.setattr(wrapped, "VALUES_AT_ONCE", 2000)
    order = np.random.default_rng(1).permutation(120)
    cells = anndata.AnnData(
        sparse.csr_matrix(values.to_numpy()[order]),
        ABOUT.iloc[order],
        pd.DataFrame(index=values.columns),
    )
    shuffled = scan(cells, **options, threads=2)
    same_rows(shuffled, expected)
    for key in ("design", "warnings"):
        assert shuffled.attrs["run"][key] == expected.attrs["run"][key]


def flags(options):
    return [
        f"--{name.replace('_', '-')}={value}"
        for name, given in options.items()
        for value in (given if isinstance(given, list) else [given])
    ]


@each_design
def test_shards_give_the_same_table_and_summary(name, tmp_path):
    values, options, second = inputs(name)
    command = ["scan", *write(tmp_path, values, ABOUT), "--label", second, *flags(options)]
    for shard in ("2/2", "1/2"):
        run(*command, "--work-dir", tmp_path / "work", "--shard", shard)
    merged, whole = run("merge", tmp_path / "work"), run(*command)
    assert merged.stdout == whole.stdout
    assert sorted(merged.stderr.splitlines()) == sorted(whole.stderr.splitlines())
    assert "in 120 samples." in whole.stderr


@each_design
def test_a_pickled_matrix_reads_the_same_values(name, tmp_path):
    values, options, second = inputs(name)
    matrix, _, labels, *_ = write(tmp_path, values, ABOUT)
    workspace = Workspace(scratch=tmp_path / "scratch")
    with open_study(
        matrix, labels, ["group", second], StudyOptions(**options), 0, workspace
    ) as study:
        study.matrix.prepare(0, len(study.matrix.gene_ids))
        copy = pickle.loads(pickle.dumps(study.matrix))
        np.testing.assert_array_equal(copy.read(3, 40), study.matrix.read(3, 40))


@each_design
@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_inspect_gives_the_scans_row(name):
    values, options, _ = inputs(name)
    row = scan(values, ABOUT, **options, also="direction").set_index("gene").loc["G0"]
    found = xiscan.inspect(values, ABOUT, label="group", gene="G0", **options)
    for column in ("xi", "p_value", "n"):
        assert found.scores[column] == row[column]
    assert found.highest_class == row["highest_class"]
    assert f"Highest by mean rank: {row['highest_class']}" in str(found)
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("options", "column"),
    [({"pool": "donor"}, "donor"), ({"depth": "thin", "depth_column": "reads"}, "reads")],
)
def test_a_changed_column_is_another_run(options, column, tmp_path):
    command = [
        "scan",
        *write(tmp_path, COUNTS, ABOUT),
        *flags(options),
        "--work-dir",
        tmp_path / "w",
    ]
    run(*command)
    assert "Resuming" in run(*command).stderr
    about = ABOUT.copy()
    about.loc[["S0000", "S0002"], column] = ABOUT.loc[["S0002", "S0000"], column].to_numpy()
    write(tmp_path, COUNTS, about)
    assert "holds a different run" in run(*command, status=1).stderr


def test_dask_workers_read_the_changed_values_themselves(tmp_path):
    distributed = pytest.importorskip("distributed")
    matrix, _, labels, *_ = write(tmp_path, COUNTS, ABOUT)
    with (
        distributed.LocalCluster(
            n_workers=1,
            host=LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=NO_DASHBOARD["dashboard_address"],
            scheduler_kwargs=NO_DASHBOARD,
            local_directory=str(tmp_path / "dask"),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for options in ({"depth": "thin", "label": ["group", "other"]}, {"pool": "cage"}):
            options |= {"test": "shift", "drop_gene": "G1??"}
            on_cluster = scan(matrix, labels, client=client, **options)
            same_rows(on_cluster, scan(matrix, labels, **options))
