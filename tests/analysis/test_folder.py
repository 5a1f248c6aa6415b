"""The folder that `xiscan analyse` writes."""

import signal
from pathlib import Path

import pytest

import xiscan
from tests.analysis import studies
from tests.engine.helpers import finish, patched, run, start
from xiscan import analysis, report

TABLES = ("scan.tsv", "markers.tsv")


def on_disk(folder, matrix, about, label="group"):
    matrix.to_csv(folder / "counts.csv")
    about.to_csv(folder / "about.csv")
    return ["analyse", folder / "counts.csv", "--labels", folder / "about.csv", f"--label={label}"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture
def figures(monkeypatch):
    """Stands in for the slow report. The names in this list are its figures."""
    names = ["a.pdf"]

    def write(scan, markers, path, *, figures, **_):
        path.write_text("page")
        figures.mkdir()
        for name in names:
            (figures / name).write_text(name)

    monkeypatch.setattr(report, "write_analysis_report", write)
    return names


def test_it_writes_the_folder_and_its_script_gives_the_same_bytes(tmp_path):
    hostile = "-it's $(touch made) `touch made`\n; touch made"
    matrix, about = studies.bulk(unit="line", line=[f"P{n // 2}" for n in range(8)])
    about = about.rename(columns={"group": "$group; touch made", "line": hostile})
    inputs = tmp_path / "my $study's files"
    inputs.mkdir()
    out = tmp_path / "the results"
    said = run(*on_disk(inputs, matrix, about, about.columns[0]), "-o", out).stderr
    assert "--test moderated: " in said
    assert "Warning" not in said
    written = contents(out)
    assert {*TABLES, "scan.tsv.run.json", "markers.tsv.run.json", "report.html"} < set(written)
    assert any(name.startswith("figures/") and x[:4] == b"%PDF" for name, x in written.items())
    assert b"--test moderated" in written["report.html"]

    for name in TABLES:
        (out / name).unlink()
    finish(start(out / "commands.sh", program=["/bin/sh"], cwd=tmp_path))
    assert all((out / name).read_bytes() == written[name] for name in TABLES)
    assert not list(tmp_path.rglob("made"))


def test_the_script_of_objects_in_memory_asks_for_their_files(tmp_path, figures):
    study, out = studies.logged(), tmp_path / "out"
    xiscan.analyse(*study, label="group", genes=["G1", "G50", "G60"], output=out)
    written = contents(out)
    assert "save the matrix" in start(out / "commands.sh", program=["/bin/sh"]).communicate()[1]
    study[0].to_parquet(tmp_path / "m.parquet")
    study[1].to_csv(tmp_path / "l.csv")
    files = {"MATRIX": str(tmp_path / "m.parquet"), "LABELS": str(tmp_path / "l.csv")}
    finish(start(out / "commands.sh", program=["/bin/sh"], env=files))
    assert all((out / name).read_bytes() == written[name] for name in TABLES)


def test_a_dry_run_prints_the_plan_and_writes_nothing(tmp_path):
    command = on_disk(tmp_path, *studies.logged())
    assert (
        "--test adaptive: "
        in run("analyze", *command[1:], "--dry-run", "-o", tmp_path / "out").stdout
    )
    assert not (tmp_path / "out").exists()
    assert "-o" in run(*command, status=2).stderr


def test_the_source_is_opened_once(tmp_path, monkeypatch, figures):
    opened, open_dataset = [], analysis.open_dataset
    monkeypatch.setattr(
        analysis, "open_dataset", lambda *a, **k: opened.append(a) or open_dataset(*a, **k)
    )
    command = on_disk(tmp_path, *studies.cells())
    piped = (tmp_path / "counts.csv").read_text()
    run("analyse", "-", *command[2:], "-o", tmp_path / "piped", input=piped)
    assert len(opened) == 1
    run(*command, "-o", tmp_path / "out")
    assert all(contents(tmp_path / "piped")[x] == contents(tmp_path / "out")[x] for x in TABLES)


def test_only_its_own_files_are_replaced_or_removed(tmp_path, figures):
    command, out = on_disk(tmp_path, *studies.logged()), tmp_path / "out"
    figures[:] = ["a.pdf", "b.pdf"]
    run(*command, "-o", out)
    for name in ("notes.txt", "figures/mine.pdf", "figures/b.pdf"):
        (out / name).write_text("mine")
    figures[:] = ["c.pdf"]
    run(*command, "-o", out)
    assert {path.name for path in (out / "figures").iterdir()} == {"b.pdf", "c.pdf", "mine.pdf"}
    assert (out / "notes.txt").read_text() == "mine"

    before, figures[:] = contents(out), ["mine.pdf"]
    assert "mine.pdf was not written by" in run(*command, "-o", out, status=1).stderr
    assert contents(out) == before
    (tmp_path / "scan.tsv").write_text("mine")
    assert "scan.tsv was not written by" in run(*command, "-o", tmp_path, status=1).stderr
    (tmp_path / "scan.tsv").rename(tmp_path / "moved.tsv")
    run(*command, "-o", tmp_path)


@pytest.mark.parametrize("fails_at", ["markers.tsv", "report.html", "scan.tsv.run.json"])
def test_a_run_that_fails_at_the_last_leaves_the_earlier_folder(
    tmp_path, figures, monkeypatch, fails_at
):
    command, out = on_disk(tmp_path, *studies.logged()), tmp_path / "out"
    run(*command, "-o", out)
    before, rename = contents(out), Path.replace

    def interrupted(path, target):
        if path.parent.name == "new" and path.name == fails_at:
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    figures[:] = ["other.pdf"]
    run(*command, "--test", "shift", "-o", out, status=130)
    assert contents(out) == before
    run(*command, "-o", tmp_path / "new", status=130)
    assert not (tmp_path / "new").exists()


def test_a_killed_run_leaves_the_earlier_folder_and_the_next_tidies_up(tmp_path, figures):
    command, out = on_disk(tmp_path, *studies.logged()), tmp_path / "out"
    run(*command, "-o", out)
    before = contents(out)
    killed = patched(
        "import os, xiscan.report\n"
        "xiscan.report.write_analysis_report = lambda *a, **k: os.kill(os.getpid(), 9)"
    )
    finish(start(*command, "--test", "shift", "-o", out, program=killed), -signal.SIGKILL)
    assert before.items() < contents(out).items()
    run(*command, "-o", out)
    assert contents(out).keys() == before.keys()
