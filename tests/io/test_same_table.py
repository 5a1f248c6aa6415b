"""Seeded: the same data give the same table, however they are handed over."""

import random
import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest

import xiscan
from tests.io.helpers import TinyPieces, load
from tests.io.sample_folders import write_download
from xiscan.errors import XiscanError

N = 12
IDS = [
    [f"s{i}" for i in range(N)],
    list(range(N)),
    list(range(1, N + 1)),
    list(range(4, N + 4)),
    [f"TCGA-ZZ-{i:04}-01A" for i in range(N)],
]


def exported(pick, folder):
    """A study as two files, and each sample's first value with its class."""
    ids = pick.choice(IDS)
    ids = pick.sample(ids, N) if pick.random() < 0.3 else ids
    values = pd.DataFrame(np.random.default_rng(pick.randrange(99)).normal(size=(N, 3)).round(3))
    values = values.set_axis(ids).add_prefix("G")
    classes = pick.sample(["a", "b"] * 5 + ["a", pick.choice(["b", "[Completed]"])], N)
    name = pick.choice(["sample", "mouse", "id", "patient_id"])
    labels = pd.DataFrame({name: ids, "group": classes}).iloc[pick.sample(range(N), N)]
    first = pick.choice([None, 0, 1])  # of the row numbers that pandas and R write
    labels.index = pd.RangeIndex(first or 0, (first or 0) + N)
    labels.to_csv(folder / "labels.csv", index=first is not None)
    shape = pick.choice(["rows", "columns", "long"])
    table = values.T.rename_axis("gene") if shape == "rows" else values.rename_axis(name)
    if shape == "long":
        table = table.rename_axis("sample").reset_index().melt("sample", var_name="gene")
    table.to_csv(folder / "matrix.csv", index=shape != "long")
    truth = {v: c if len(c) == 1 else None for v, c in zip(values["G0"], classes, strict=True)}
    return shape, first is not None, truth


def as_objects(folder, shape, numbered):
    """What a user would make of the two files, with the options that this needs."""
    path, about = folder / "matrix.csv", folder / "labels.csv"
    matrices = [(path, {})]
    for frame in (pd.read_csv(path), pa.table(pd.read_csv(path)), polars.read_csv(path)):
        matrices.append((frame, {"genes_in": "rows"} if shape == "rows" else {}))
    if shape != "long":
        indexed = pd.read_csv(path, index_col=0)
        matrices.append((indexed.T if shape == "rows" else indexed, {}))
    labels = [about, pd.read_csv(about), pd.read_csv(about, index_col=0), polars.read_csv(about)]
    if numbered:
        labels.append(pd.read_csv(about, index_col=1))
    return [(matrix, table, options) for matrix, options in matrices for table in labels]


def test_a_path_and_an_object_give_the_same_or_a_refusal(tmp_path):
    read = refused = 0
    for seed in range(16):
        shape, numbered, truth = exported(random.Random(seed), tmp_path)
        for way, (matrix, labels, options) in enumerate(as_objects(tmp_path, shape, numbered)):
            workspace = TinyPieces(memory=0) if (seed + way) % 2 else None
            try:
                found = load(matrix, labels, "group", workspace, **options)
            except XiscanError as error:
                assert "--sample-column" in str(error), (seed, way)
                refused += 1
                continue
            read += 1
            assert found.genes == ["G0", "G1", "G2"], (seed, way)
            assert dict(zip(found.values[:, 0], found.classes, strict=True)) == truth, (seed, way)
    assert read > 9 * refused


def scanned(*inputs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        return xiscan.scan(*inputs, **{"ci": None, "threads": 1, **options})


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_sheet_beside_the_folder_or_as_the_labels(tmp_path, seed):
    rng = np.random.default_rng(seed)
    cases = [f"C3L-{i // 2:05}" for i in range(N)]
    ids = [f"{case}-{'01A' if i % 2 else '11A'}" for i, case in enumerate(cases)]
    counts = pd.DataFrame(rng.poisson(50, (N, 5)), ids).add_prefix("ENSG0000000000")
    sheet = write_download(tmp_path / "download", counts, cases)
    for row in rng.choice(N, 4, replace=False):  # files that were made from several samples
        pooled = sheet.loc[row, "Case ID":]
        sheet.loc[row, "Case ID":] = [", ".join([cell] * int(2 + row % 2)) for cell in pooled]
        if row % 3:
            sheet.loc[row, "Sample ID"] = f"{ids[row]}, {cases[row]}-02A"
    sheet = sheet.sample(frac=1, random_state=seed)
    sheet.to_csv(path := tmp_path / "gdc_sample_sheet.tsv", sep="\t", index=False)
    for options in ({}, {"paired": "Case ID"}, {"keep": {"Specimen Type": "Solid"}}):
        beside = scanned(tmp_path / "download", label="Tissue Type", **options)
        assert set(beside["n"]) == {N} and set(beside["n_classes"]) == {2}
        for labels in (path, sheet):
            given = scanned(tmp_path / "download", labels, label="Tissue Type", **options)
            pd.testing.assert_frame_equal(given, beside)


@pytest.mark.parametrize("shape", ["rows", "columns", "long"])
def test_any_memory_and_format_give_the_table_of_the_frame(tmp_path, shape):
    rng = np.random.default_rng(0)
    ids = pd.Index([f"s{i}" for i in range(60)], name="sample")
    frame = pd.DataFrame(rng.normal(size=(60, 400)).round(2), ids).add_prefix("G")
    labels = pd.Series(rng.choice(list("abc"), 60), ids, name="group")
    table = frame.T.rename_axis("gene").reset_index() if shape == "rows" else frame.reset_index()
    if shape == "long":
        table = table.melt("sample", var_name="gene")
    if shape != "rows":  # an annotation that Parquet stores as plain numbers
        table["waited"] = pd.to_timedelta(table["sample"].str[1:].astype(int), unit="D")
    table.to_csv(tmp_path / "m.csv", index=False)
    table.to_parquet(tmp_path / "m.parquet")
    table.to_feather(tmp_path / "m.feather")
    expected = scanned(frame, labels)
    for path in sorted(tmp_path.iterdir()):
        for memory in ("200M", "2G"):
            pd.testing.assert_frame_equal(scanned(path, labels, memory=memory), expected)
