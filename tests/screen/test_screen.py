"""A screen is one BH over the scans by each label, however it is run."""

import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xiscan
from tests.engine.helpers import finish, parts_in, run, start
from xiscan.engine import plan
from xiscan.io.options import InputOptions
from xiscan.io.workspace import Workspace
from xiscan.results.files import read_results
from xiscan.results.rows import Genes, LongTable
from xiscan.results.screen import ScreenTable
from xiscan.scoring.screen import PAIR
from xiscan.settings import ScreenSettings, flags_of
from xiscan.study.options import StudyOptions

USABLE = [*(f"mut{number}" for number in range(10)), "copies", "gap1", "gap2", "type"]


def one_bh_over_scans(genes, labels, names, max_q=0.05, test="shift", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        given = {"test": test, "ci": None, "min_class_size": 5, "also": "direction", **options}
        scans = pd.concat(xiscan.scan(genes, labels, label=name, **given) for name in names)
    scans = scans[scans["status"] == "ok"].copy()
    scans["q_value"] = stats.false_discovery_control(scans["p_value"])
    return scans[scans["q_value"] <= max_q], len(scans)


def assert_same_pairs(table, expected):
    columns = ["xi", "p_value", "q_value", "neg_log10_p", "n", "highest_class"]
    found, wanted = (
        x.set_index(["label", "gene"]).sort_index()[columns] for x in (table, expected)
    )
    assert len(wanted) > 10
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-8, atol=1e-12, check_dtype=False)


@pytest.mark.parametrize("test", ["shift", "xi"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_q": 0.3, "min_detected": 0.5, "drop_gene": "G1*"},
        {"strata": "type", "min_class_size": 2},
        {"covariate": ["age", "type"]},
        {"covariate": "gap2"},
        {"keep": ["type=lung", "type=gut"], "min_class_size": 2},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_the_hits_are_those_of_one_bh_over_scans(cohort, test, options):
    table = xiscan.screen(cohort.genes, cohort.labels, test=test, **options)
    record = table.attrs["run"]
    names = [line["name"] for line in record["labels"] if "skipped" not in line]
    assert set(USABLE) - {"type", "gap2", "mut0"} <= set(names) <= set(USABLE)
    expected, n_tested = one_bh_over_scans(cohort.genes, cohort.labels, names, test=test, **options)
    assert_same_pairs(table, expected)
    assert record["screen"] == {"tested": n_tested, "hits": len(expected)}
    assert table["p_value"].is_monotonic_increasing
    assert table["rank"].tolist() == list(range(1, len(table) + 1))


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_depths_from_a_column_and_classes_that_are_dropped_or_folded(cohort):
    counts = np.expm1(cohort.genes.fillna(0)).round()
    labels = cohort.labels.assign(reads=np.where(np.arange(120) % 17, np.arange(120) + 900, 0))
    labels["gap1"] = labels["gap1"].where(np.arange(120) % 2 == 0, labels["gap1"].str.upper())
    options = {"normalise": "total", "depth_column": "reads", "fold_case": True}
    table = xiscan.screen(counts, labels, label=["copies", "gap1"], drop_class="-1", **options)
    for name, more in (("copies", {"drop_class": "-1"}), ("gap1", {})):
        own = table[table["label"] == name].set_index("gene")
        scan = one_bh_over_scans(counts, labels, [name], 1, **options, **more)[0].set_index("gene")
        assert len(own) > 2
        columns = ["xi", "p_value", "n"]
        pd.testing.assert_frame_equal(own[columns], scan.loc[own.index, columns], check_dtype=False)


@pytest.mark.parametrize("method", ["total", "median-ratio"])
@pytest.mark.filterwarnings("ignore:The size factors rest")
def test_counts_are_normalised_as_in_each_scan(cohort, method):
    counts = np.expm1(cohort.genes.fillna(0)).round()
    with pytest.warns(xiscan.XiscanWarning, match="look like raw counts"):
        xiscan.screen(pd.concat([counts.add_suffix(s) for s in "abcde"], axis=1), cohort.labels)
    table = xiscan.screen(counts, cohort.labels, normalise=method)
    assert_same_pairs(table, one_bh_over_scans(counts, cohort.labels, USABLE, normalise=method)[0])


def test_a_code_for_a_missing_value_is_noticed_and_can_be_left_out(cohort):
    genes, lost = cohort.genes.copy(), np.flatnonzero(cohort.labels["mut6"])[::2]
    genes.iloc[lost] = np.nan
    coded = genes.fillna(-999)
    with pytest.warns(xiscan.XiscanWarning, match="missing_value"):
        xiscan.screen(coded, cohort.labels)
    table = xiscan.screen(coded, cohort.labels, missing_value=-999)
    assert_same_pairs(table, one_bh_over_scans(genes, cohort.labels, USABLE)[0])


def test_every_option_of_a_study_is_obeyed_or_refused(cohort):
    """A screen takes its own steps, so a new option must be added to them, or to the refusals."""
    obeyed = {"covariate", "normalise", "depth_column", "missing_value"}
    obeyed |= {"genes", "drop_gene", "min_detected"}
    refused = {"by": "type", "paired": "type", "pool": "type", "depth": "thin"}
    own = flags_of(StudyOptions).keys() - flags_of(InputOptions).keys()
    assert own - {"min_cells"} == obeyed | set(refused)  # which is refused without --pool
    for name, value in refused.items():
        given = (StudyOptions(**{name: value}), ScreenSettings(), Workspace())
        with pytest.raises(xiscan.XiscanError, match=f"A screen has no --{name}"):
            ScreenTable.open_study(cohort.genes, cohort.labels, None, *given)


def test_the_auc_is_that_of_markers(cohort):
    table = xiscan.screen(cohort.genes, cohort.labels, label="copies", strata="type")
    markers = xiscan.markers(
        cohort.genes, cohort.labels, label="copies", strata="type", min_class_size=5, test="shift"
    ).set_index(["gene", "class"])
    own = markers.loc[list(zip(table["gene"], table["highest_class"], strict=True)), "auc"]
    assert len(own) > 5
    assert table["auc"].to_numpy() == pytest.approx(own.to_numpy())


def test_the_record_and_the_summary_account_for_every_column(cohort, tmp_path):
    summary = run(*cohort.screen, "-o", tmp_path / "out.tsv").stderr
    table, record = read_results(tmp_path / "out.tsv")
    assert list(table) == (
        [
            "rank",
            "label",
            "gene",
            "xi",
            "p_value",
            "q_value",
            "neg_log10_p",
            "n",
            "highest_class",
            "auc",
        ]
    )
    lines = {line["name"]: line for line in record["labels"]}
    assert {name: line["skipped"] for name, line in lines.items() if name not in USABLE} == {
        "age": "continuous, or ids (see --categorical)",
        "barcode text": "continuous, or ids (see --categorical)",
        "constant": "a single class",
        "once": "no two classes of 5 samples (--min-class-size)",
    }
    assert lines["copies"]["class_sizes"] == {"-1": 30, "0": 60, "1": 28}
    assert lines["copies"]["left_out"] == {"--min-class-size": 2}
    assert lines["gap1"]["left_out"] == {"no value": cohort.labels["gap1"].isna().sum()}
    hits = table["label"].value_counts()
    assert [lines[name]["hits"] for name in USABLE] == [hits.get(name, 0) for name in USABLE]
    assert {lines[name]["tested"] for name in USABLE} == {47}
    assert f"Tested 658 pairs with 14 labels: {len(table)} hits" in summary
    assert "Skipped 2 labels: continuous" in summary
    assert len(summary.splitlines()) <= 32


def test_labels_are_chosen_by_name_or_pattern(cohort):
    labels = cohort.labels.rename(columns={"mut1": "del[1]", "mut2": "del1"})

    def chosen(*label):
        record = xiscan.screen(cohort.genes, labels, label=label).attrs["run"]
        return [line["name"] for line in record["labels"]]

    assert chosen("gap*", "mut3") == ["mut3", "gap1", "gap2"]
    assert chosen("del[1]") == ["del[1]"]
    with pytest.raises(xiscan.XiscanError, match="copies"):
        chosen("copis")
    with pytest.raises(xiscan.XiscanError, match=r"No label can be used.*a single class"):
        chosen("constant", "once")
    assert "once" in run(*cohort.screen, "--label=once", "--min-class-size=1", "--max-q=1").stdout


def test_top_cuts_the_table_and_no_hit_gives_an_empty_one(cohort, tmp_path):
    whole = run(*cohort.screen).stdout.splitlines()
    assert run(*cohort.screen, "--top", 3).stdout.splitlines() == whole[:4]
    for name in ("none.tsv", "none.parquet"):
        run(*cohort.screen, "--label", "mut9", "--max-q", 1e-9, "-o", tmp_path / name)
        table, record = read_results(tmp_path / name)
        assert (len(table), list(table), record["screen"]["hits"]) == (0, whole[0].split("\t"), 0)


def test_the_order_of_samples_and_labels_changes_no_byte(cohort):
    expected = run(*cohort.screen, "--test", "xi").stdout
    cohort.genes.sample(frac=1, random_state=0).to_parquet(cohort.matrix)
    cohort.labels.iloc[::-1, ::-1].to_csv(cohort.table, sep="\t")
    assert run(*cohort.screen, "--test", "xi", "--threads", 1).stdout == expected


@pytest.mark.parametrize("options", ["", "--test xi --covariate age --max-q 0.08"])
def test_shards_and_resuming_give_the_same_bytes(cohort, tmp_path, monkeypatch, options):
    command, work = [*cohort.screen, *options.split()], tmp_path / "work"
    expected = run(*command).stdout
    monkeypatch.setattr(plan, "MAX_PART_GENES", 5)
    for shard in ("3/3", "1/3"):
        run(*command, "--work-dir", work, "--shard", shard)
    parts_in(work)[0].unlink()
    resumed = run(*command, "--work-dir", work)
    assert "Resuming: 7 of 12" in resumed.stderr
    assert resumed.stdout == run("merge", work).stdout == expected
    assert run("merge", work, "--max-q", 0.001).stdout == run(*command, "--max-q", 0.001).stdout
    assert "new --work-dir" in run("merge", work, "--max-q", 0.2, status=2).stderr


def test_slurm_jobs_give_the_same_bytes(cohort, tmp_path):
    options = ["--min-class-size", 1]  # which is a scan's default, but not a screen's
    jobs = ["--table", "screen", "--work-dir", tmp_path / "work", "--shards", 1]
    run("slurm", *cohort.screen[1:], *options, *jobs, "-o", tmp_path / "out.tsv")
    for script in ("scan", "merge"):
        job = tmp_path / "work" / f"{script}.sbatch"
        finish(start(job, program=["bash"], env={"SLURM_ARRAY_TASK_ID": "1"}))
    assert (tmp_path / "out.tsv").read_text() == run(*cohort.screen, *options).stdout


def test_dask_gives_the_same_table(cohort):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        table = xiscan.screen(cohort.matrix, cohort.table, test="xi", client=client)
    expected = xiscan.screen(cohort.matrix, cohort.table, test="xi")
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def gathered(p_values, n_tested, memory, **settings):
    """Give made-up pairs of one label to a table, in parts."""
    labels = [{"name": "y", "n": 10, "class_sizes": {"a": 5, "b": 5}}]
    record = {"labels": labels, "screen": {"skipped": {}, "left_out": {}}}
    genes = Genes([f"{gene:04}" for gene in range(1000)], None)
    table = ScreenTable(genes, record, ScreenSettings(**settings), Workspace(memory))
    for own in np.array_split(p_values, 200):
        part = {name: np.zeros(len(own), PAIR[name]) for name in PAIR.names}
        part |= {"log_p": np.log(own), "tested": np.array([n_tested // 200]), "level": np.ones(1)}
        table.add(range(1000), [part])
    return table.finish()


@pytest.mark.parametrize("top", [None, 700])
@pytest.mark.parametrize("max_q", [0.05, 1])
def test_hits_that_do_not_fit_in_memory_are_ranked_in_stretches(top, max_q):
    rng = np.random.default_rng(0)
    p = np.concatenate([rng.random(3000), rng.random(1800) ** 9, [1e-300, 1.0, 0.01, 1e-4] * 50])
    q = stats.false_discovery_control(np.sort(p))
    result = gathered(rng.permutation(p[p <= max_q]), len(p), 60_000, top=top, max_q=max_q)
    assert isinstance(result.table, LongTable)
    frame = result.frame()
    assert frame["q_value"].to_numpy() == pytest.approx(q[q <= max_q][:top], rel=1e-12, abs=0)
    assert frame["rank"].tolist() == list(range(1, result.n_rows + 1))
    assert json.dumps(result.record["screen"]) == json.dumps(
        {"tested": 5000, "hits": int((q <= max_q).sum())}
    )


def test_pairs_that_are_not_hits_take_no_memory():
    p = np.random.default_rng(0).uniform(0, 0.05, 1_000_000)
    p[:100] = 1e-20
    tracemalloc.start()
    try:
        result = gathered(p, 20 * len(p), 4 * 2**20)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 100 <= result.n_rows <= 120
    assert peak < len(p) * PAIR.itemsize / 3


def test_drug_responses_in_leukaemia(reference_data):
    folder = reference_data / "cll"
    table = xiscan.screen(
        folder / "viability.tsv.gz", folder / "mutations.tsv", keep="Diagnosis=CLL"
    )
    pairs = set(zip(table["label"], table["gene"].str.rsplit("_", n=1).str[0], strict=True))
    assert {("TP53", "nutlin-3"), ("BRAF", "encorafenib")} <= pairs
