"""--genes, --drop-gene and --min-detected."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import run
from tests.study.helpers import count_study, scan, warnings_of, write
from xiscan.errors import OptionError, XiscanError
from xiscan.study import genes as choosing

COUNTS, ABOUT = count_study()
CHOSEN = ["G0", "G7", "G8", "G31", "G59"]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_array])
def test_a_list_gives_the_table_of_those_genes_alone(form, monkeypatch):
    monkeypatch.setattr(choosing, "_LEAST_AT_ONCE", 600)
    places = [0, 7, 8, 31, 59]
    labels = ABOUT["group"].to_numpy()
    table = scan(form(COUNTS.to_numpy()), labels, genes=places[::-1], also="position")
    alone = scan(COUNTS[CHOSEN].rename(columns=lambda name: name[1:]), labels)
    pd.testing.assert_frame_equal(table.drop(columns="position"), alone)
    assert (table["position"] == table["gene"].astype(int) + 1).all()


def test_patterns_and_absent_genes_are_counted():
    table = scan(COUNTS, ABOUT, genes=[*CHOSEN, "TP53"], drop_gene=["G?1", "g8"])
    assert set(table["gene"]) == set(CHOSEN) - {"G31"}
    assert table.attrs["run"]["gene_selection"] == {
        "in_input": 60,
        "list": {"file": None, "listed": 6, "not_found": ["TP53"]},
        "not_listed": 55,
        "dropped": {"G?1": 1, "g8": 0},
    }
    assert "1 of the 6 genes listed is not in" in warnings_of(table)
    assert "--drop-gene g8 matches no gene" in warnings_of(table)


def test_symbols_and_ensembl_ids_without_their_version(tmp_path):
    genes = COUNTS.T.iloc[:4].set_axis([f"ENSG0000000000{n}.{n + 3}" for n in range(4)])
    genes.insert(0, "gene_name", ["MT-CO1", "ESR1", "MT-ND1", "A[1]"])
    genes.rename_axis("gene_id").to_csv(tmp_path / "m.tsv", sep="\t")
    table = scan(tmp_path / "m.tsv", ABOUT, genes=["ESR1", "ENSG00000000002"])
    assert set(table["gene_name"]) == {"ESR1", "MT-ND1"}
    table = scan(tmp_path / "m.tsv", ABOUT, drop_gene=["MT-*", "A[1]"])
    assert list(table["gene_name"]) == ["ESR1"]


@pytest.mark.parametrize(
    "content",
    [
        b"G0\nG7",
        b"\xef\xbb\xbfgene\r\n# markers\r\n G0 \r\n\r\nG7\r\n",
        b'"G0"\r"G7"\r',
        "G0\nG7\n".encode("utf-16"),
        gzip.compress(b"G0\nG7\n", mtime=0),
    ],
    ids=["plain", "excel", "quoted", "utf-16", "gzip"],
)
def test_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "list").write_bytes(content)
    table = scan(COUNTS, ABOUT, genes=tmp_path / "list")
    assert set(table["gene"]) == {"G0", "G7"}
    assert "--genes" not in warnings_of(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"genes": ["1\tG0"]}, "one id or symbol a line"),
        ({"genes": []}, "names no gene"),
        ({"genes": "nowhere.txt"}, "no such file"),
        ({"drop_gene": "G*"}, "leaves no gene"),
        ({"min_detected": 2.5}, "min_detected must be"),
        ({"min_detected": float("nan")}, "min_detected must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((XiscanError, OptionError), match=message):
        scan(COUNTS, ABOUT, **options)


@pytest.mark.parametrize(("least", "samples"), [(60, 60), (0.9, 108)])
def test_rare_genes_keep_their_row_and_stay_out_of_the_adjustment(least, samples):
    common = COUNTS.columns[(COUNTS > 0).sum() >= samples]
    table = scan(COUNTS, ABOUT, min_detected=least)
    assert table.attrs["run"]["labels"][0]["untested"] == {"filtered": 60 - len(common)}
    pd.testing.assert_frame_equal(table[table["status"] == "ok"], scan(COUNTS[common], ABOUT))


def test_the_content_of_a_list_identifies_a_run(tmp_path):
    command = ["scan", *write(tmp_path, COUNTS, ABOUT), "--work-dir", tmp_path / "work"]
    for name, genes in {"one": CHOSEN, "moved": CHOSEN[::-1], "changed": CHOSEN[1:]}.items():
        (tmp_path / name).write_text("\n".join(genes))
    run(*command, "--genes", tmp_path / "one", "--shard", "1/2", "--also", "position")
    run(*command, "--genes", tmp_path / "moved", "--shard", "2/2", "--also", "position")
    refused = run(*command, "--genes", tmp_path / "changed", "--also", "position", status=1)
    assert "holds a different run" in refused.stderr
    merged = run("merge", tmp_path / "work", "-o", tmp_path / "out.tsv")
    assert "Of the input's 60 genes, left out 55 not listed in --genes." in merged.stderr
    table = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    assert sorted(table["position"]) == [1, 8, 9, 32, 60]
    record = json.loads((tmp_path / "out.tsv.run.json").read_text())
    assert record["gene_selection"]["list"]["file"] == str(tmp_path / "one")


def test_slurm_jobs_find_the_list_and_it_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.tsv").write_text("G0\nG1\n")
    inputs = [*write(tmp_path, COUNTS, ABOUT), "--genes", "list.tsv"]
    run("slurm", *inputs, "--work-dir", "work", "--shards", "2", "-o", "out.tsv")
    scripts = "".join(path.read_text() for path in (tmp_path / "work").glob("*.s*"))
    assert f"--genes={tmp_path / 'list.tsv'}" in scripts
    run("scan", *inputs, "-o", "list.tsv", status=1)
    assert (tmp_path / "list.tsv").read_text() == "G0\nG1\n"


def test_convert_takes_none_of_them(tmp_path):
    with pytest.raises(TypeError, match="drop_gene"):
        xiscan.convert(COUNTS, tmp_path / "m.parquet", drop_gene="G1")


@pytest.mark.parametrize("stem", ["ENSG0000000000", "ENSMUST0000000000", "NM_00054"])
@pytest.mark.parametrize(("ours", "listed"), [("", ".5"), (".7", ".5"), (".7", "")])
def test_an_accession_is_found_whatever_its_version(stem, ours, listed):
    counts = COUNTS.iloc[:, :3].set_axis([f"{stem}{n}{ours}" for n in range(3)], axis=1)
    assert list(scan(counts, ABOUT, genes=[f"{stem}1{listed}"])["gene"]) == [f"{stem}1{ours}"]
    assert set(scan(counts, ABOUT, drop_gene=f"{stem}1{listed}")["gene"]) == set(
        counts.columns[::2]
    )


def test_a_version_that_the_matrix_has_is_the_only_one_taken():
    counts = COUNTS.iloc[:, :2].set_axis(["NM_000546.5", "NM_000546.6"], axis=1)
    assert list(scan(counts, ABOUT, genes=["NM_000546.5"])["gene"]) == ["NM_000546.5"]
    assert list(scan(counts, ABOUT, drop_gene="NM_000546.5")["gene"]) == ["NM_000546.6"]


def test_genes_are_dropped_by_a_column_about_them(tmp_path):
    genes = COUNTS.T.iloc[:3].rename_axis("gene")
    genes.insert(0, "gene_type", ["protein_coding", "processed_pseudogene", "pseudogene"])
    genes.assign(Reverse=["", "", "+"]).to_csv(path := tmp_path / "m.csv")
    assert "marks 1 row as decoys" in warnings_of(scan(path, ABOUT))
    table = scan(path, ABOUT, drop_gene="gene_type=*pseudogene")
    assert list(table["gene"]) == ["G0"] and "decoys" not in warnings_of(table)
