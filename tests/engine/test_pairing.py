"""A table and the run record beside it."""

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import run
from xiscan.results.files import read_results, record_path


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.tsv"


def as_in_release_0_1(table):
    record = json.loads(record_path(table).read_text())
    del record["output"]
    record_path(table).write_text(json.dumps(record))


@pytest.mark.parametrize("old_record", [lambda table: None, as_in_release_0_1])
@pytest.mark.parametrize("options", ["--level 0.9499", "--top 5"])
def test_no_moment_of_replacing_them_mixes_two_runs(
    study, out, tmp_path, monkeypatch, options, old_record
):
    run(*study.scan, "-o", out)
    old_record(out)
    old_table, moments, rename = out.read_bytes(), [], Path.replace

    def rename_and_remember(self, target):
        rename(self, target)
        moments.append(tmp_path / str(len(moments)) / out.name)  # what a kill would leave now
        moments[-1].parent.mkdir()
        for path in (out, record_path(out)):
            shutil.copy(path, moments[-1].parent)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", rename_and_remember)
        run(*study.scan, *options.split(), "-o", out)
    before, between, after = moments[-3:]
    assert before.read_bytes() == old_table != between.read_bytes()
    settings = [read_results(path)[1]["settings"] for path in (before, after)]
    assert [(each["level"], each["top"]) == (0.95, None) for each in settings] == [True, False]
    refusal = run("report", between, "-o", tmp_path / "page.html", status=1).stderr
    assert "come from different scans" in refusal
    run(*study.scan, "-o", between)
    assert read_results(between)[1]["settings"] == settings[0]


@pytest.mark.parametrize("ending", ["tsv", "csv.gz", "parquet"])
@pytest.mark.parametrize(
    "options", ["--level 0.5", "--sort-by xi --test multiscale", "--strata batch", "--top 50"]
)
def test_the_table_of_another_run_is_refused(study, tmp_path, ending, options):
    ours, other = tmp_path / f"ours.{ending}", tmp_path / f"other.{ending}"
    run(*study.scan, "--top", 40, "-o", ours)
    assert (
        read_results(ours)[1]["output"]["sha256"] == hashlib.sha256(ours.read_bytes()).hexdigest()
    )
    run(*study.scan, "--top", 40, *options.split(), "-o", other)
    other.replace(ours)
    with pytest.raises(xiscan.XiscanError, match="come from different scans"):
        read_results(ours)


@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table.head(7),
        lambda table: table.head(0),
        lambda table: table.tail(30),
        lambda table: table.sort_values("gene"),
        lambda table: table.round(2),
        lambda table: table.drop(columns="se").assign(comment="seen"),
        lambda table: table.replace({"gene": {"G0": "2-Sep"}}),
    ],
)
def test_a_table_edited_by_hand_keeps_its_record(study, out, edit):
    run(*study.scan, "--label", "batch", "-o", out)
    edited = edit(pd.read_csv(out, sep="\t"))
    edited.to_csv(out, sep="\t", index=False, lineterminator="\r\n")
    table, record = read_results(out)
    assert (len(table), record["output"]["rows"]) == (len(edited), 120)
