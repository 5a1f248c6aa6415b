"""Seeded damage to small files: every parser ends in a result or in one clear error."""

import os
import random

import pytest

from tests.io.helpers import load, study, write
from tests.io.test_round_trips import WRITERS
from tests.io.test_text import GCT, GEO
from xiscan.errors import XiscanError
from xiscan.io.parquet.footer import footer_size
from xiscan.io.workspace import Workspace

ROUNDS = int(os.environ.get("XISCAN_MUTATIONS", 120))
LABELS = {"s1": "a", "s2": "b", "s3": "a"}
PIECES = [
    *(bytes([b]) for b in b'\t,;" \n\r#!%.-e0\0\xff'),
    b"9" * 14,
    b"NA",
    b"x",
    b"\xef\xbb\xbf",
]
MATRIX = "gene,s1,s2,s3\nA,1,2.5,3\nB,4,5,6\n"
MTX = "%%MatrixMarket matrix coordinate integer general\n%\n2 3 2\n1 1 4\n2 3 5\n"

# The file to damage, its text, and how to read it.
TEXTS = {
    "csv": ("m", MATRIX, ("m", LABELS)),
    "csv2": ("m", '"";"A";"B";"y"\n"s1";1,5;2;"a"\n"s2";3;4;"b"\n"s3";5;6;"a"\n', ("m", "y")),
    "r": ("m", '"s1" "s2" "s3"\n"A" 1 2 3\n"B" 4 NA 6\n', ("m", LABELS)),
    "firehose": ("m", "Hybridization REF\ts1\ts2\ngene\tn\tn\nA|1\t1\t2\n", ("m", LABELS)),
    "gct": ("m", GCT, ("m", "dose")),
    "geo": ("m", GEO, ("m", "er")),
    "geo labels": ("l", GEO, ("m", "l", "er")),
    "labels": ("l", "#x\ty\nid\ty\tz\ns1\ta\t1\ns2\tb\t2\ns3\ta\t3\n", ("m", "l", "y")),
    "cls": ("l", "3 2 1\n# a b\n0 1 0\n", ("m", "l")),
    "mtx": ("matrix.mtx", MTX, ("matrix.mtx", LABELS)),
    "features": ("genes.tsv", "E1\tA\nE2\tB\n", ("matrix.mtx", LABELS)),
}


def mutated(data, pick):
    for _ in range(pick.randint(1, 3)):
        start = pick.randint(0, len(data))
        stop = start + pick.choice([0, 0, 1, 1, 3, 12, len(data)])
        data = data[:start] + pick.choice([b"", data[start:stop] * 2, *PIECES]) + data[stop:]
    return data


def outcome(*arguments, **options):
    try:
        found = load(*arguments, **options)
    except XiscanError as error:
        assert "\n" not in str(error)
        return "refused"
    assert found.values.shape == (len(found.classes), len(found.genes))
    return "read"


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    target, text, arguments = TEXTS[name]
    files = {"m": MATRIX, "matrix.mtx": MTX, "genes.tsv": "A\nB", "barcodes.tsv": "s1\ns2\ns3"}
    for file, content in (files | {target: text}).items():
        write(tmp_path / file, content)
    assert outcome(*arguments) == "read"
    pick, seen = random.Random(name), set()
    for _ in range(ROUNDS):
        write(tmp_path / target, mutated(text.encode(), pick))
        seen.add(outcome(*arguments))
    assert seen == {"read", "refused"}


@pytest.mark.parametrize("name", ["parquet", "feather", "h5ad csr", "converted sparse", "xlsx"])
def test_a_truncated_binary_file(tmp_path, frame, group, name):
    path = tmp_path / ("m.xlsx" if name == "xlsx" else "m.h5ad")
    WRITERS.get(name, type(frame).to_excel)(frame, path)
    data = path.read_bytes()
    for size in (1, 9, len(data) // 2, len(data) - 30):
        assert outcome(write(path, data[:size]), group) == "refused"


@pytest.mark.parametrize("name", ["parquet", "converted sparse"])
def test_a_damaged_parquet_footer(tmp_path, monkeypatch, name):
    monkeypatch.setattr("xiscan.io.parquet.reader._FOOTER_GROWTH", 2**20)  # index even this one
    frame, group = study(n_genes=3)
    WRITERS[name](frame, path := tmp_path / "m")
    data, size, pick, seen = path.read_bytes(), footer_size(path), random.Random(name), set()
    for _ in range(ROUNDS):
        damaged = bytearray(data)
        damaged[-9 - pick.randrange(size)] = pick.randrange(256)
        seen.add(outcome(write(path, bytes(damaged)), group, workspace=Workspace(2**20)))
    assert seen == {"read", "refused"}
