import inspect
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import xiscan
from xiscan import simulation as files
from xiscan.cli import cli
from xiscan.simulation import DESIGNS
from xiscan.simulation.designs import BUILDERS

SMALL = "simulate --design block --samples 60 --genes 8 --planted 3 --theta 0.9 --seed 4"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(cli, shlex.split(line))


def scan_as_suggested(result):
    assert result.exit_code == 0, result.output
    scanned = run(result.output.partition("Scan it with: xiscan ")[2] + " -o ranked.parquet")
    assert scanned.exit_code == 0, scanned.output
    return pd.read_parquet("ranked.parquet")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("genes_in", ["columns", "rows"])
@pytest.mark.parametrize("suffix", files.SUFFIXES)
def test_the_files_scan_as_the_library_form_does(suffix, genes_in):
    table = scan_as_suggested(run(f"{SMALL} --genes-in {genes_in} -o 'my trial{suffix}'"))
    drawn = xiscan.simulate("block", samples=60, genes=8, planted=3, theta=0.9, seed=4)
    expected = xiscan.scan(drawn.matrix, drawn.labels)
    for column in ("gene", "xi", "se", "p_value", "n"):
        assert list(table[column]) == list(expected[column])
    truth = pd.read_csv(f"my trial{suffix}.truth.tsv", sep="\t", index_col="gene")
    pd.testing.assert_frame_equal(truth, drawn.truth)
    assert set(table["gene"][:3]) == set(truth.index[truth["xi"] == 0.81])


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_scans(design):
    table = scan_as_suggested(run(f"simulate --design {design} --samples 200 --genes 5 -o s.tsv"))
    assert list(table["n"]) == [200] * 5


def test_a_seed_gives_the_same_bytes():
    run(f"{SMALL} -o a.tsv.gz")
    run(f"{SMALL} -o b.tsv.gz")
    assert Path("a.tsv.gz").read_bytes() == Path("b.tsv.gz").read_bytes()


@pytest.mark.parametrize("design", BUILDERS)
def test_help_shows_each_designs_real_defaults_and_they_are_options(design):
    parameters = inspect.signature(BUILDERS[design]).parameters.values()
    defaults = " ".join(f"--{each.name} {each.default}" for each in parameters)
    assert f"{design} {defaults}" in " ".join(run("simulate --help").output.split())
    assert run(f"simulate --design {design} {defaults} --genes 1 -o s.csv").exit_code == 0


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("-o s.h5ad", 2, "End its name in .parquet"),
        ("-o absent/s.tsv", 1, "does not exist"),
        ("-o s.tsv --shift 1", 2, "no parameter shift"),
        ("-o s.tsv --theta 2", 2, "from 0 to 1"),
    ],
)
def test_a_refusal_leaves_the_old_files(arguments, status, message):
    Path("s.tsv").write_text("old")
    result = run(f"{SMALL} {arguments}")
    assert (result.exit_code, contents()) == (status, {"s.tsv": b"old"})
    assert message in result.output


def test_a_failed_write_replaces_none_of_the_files(monkeypatch):
    run(f"{SMALL} --genes-in rows -o s.tsv")
    before = contents()

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "_write_table", full_disk)
    result = run("simulate --design shift --genes-in rows -o s.tsv")
    assert (result.exit_code, contents()) == (1, before)
    assert len(before) == 3
    assert "Cannot write s.tsv: No space" in result.output
