"""Seeded: write a matrix in each format and dialect, and get the same one back."""

import bz2
import csv
import gzip
import lzma
import pickle
import random

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from pyarrow import feather, parquet

from tests.io.helpers import TinyPieces, assert_reads_as, load, study, values_of, write
from xiscan.io.dataset import open_dataset
from xiscan.io.formats import open_matrix
from xiscan.io.options import InputOptions
from xiscan.io.parquet.converted import write_parquet

PACKINGS = [
    bytes,
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: pa.compress(data, "zstd", asbytes=True),
]


def awkward_study(seed):
    rng = np.random.default_rng(seed)
    frame, group = study(seed, int(rng.integers(6, 30)), int(rng.integers(5, 30)))
    values = frame.to_numpy() * 10.0 ** rng.integers(-6, 7, frame.shape)
    values[rng.random(frame.shape) < 0.4] = 0
    values[rng.random(frame.shape) < 0.05] = np.nan
    values[0, 0] = 0.12345
    genes = ["NA", "nan", "Gène", "a b", "x,y;z", *frame.columns[5:]]
    ids = [f"0{100 + i}" for i in range(len(frame))] if seed % 2 else frame.index
    samples = pd.Index(ids, name="sample")
    return pd.DataFrame(values, samples, genes), group.set_axis(samples)


def as_typed(table, pick, decimal_marks=".,"):
    """The bytes of a table in a dialect drawn at random."""
    delimiter = pick.choice("\t,; ")
    text = table.to_csv(
        sep=delimiter,
        decimal=pick.choice(decimal_marks),
        na_rep=pick.choice(["NA", "NaN", "null", "#N/A"] + [""] * (delimiter != " ")),
        quoting=pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        index_label=pick.choice(["id", "", False]),
        lineterminator="\n",
    )
    lines = text.splitlines()
    if pick.random() < 0.3 and delimiter != " ":
        lines = [line + delimiter * 2 for line in lines]
    if pick.random() < 0.3:
        lines.insert(pick.randrange(1, len(lines)), pick.choice(["", delimiter * 3]))
    lines = pick.choice([[], [], ["# made by a tool, v1"], ["Results", ""]]) + lines
    end = pick.choice(["\n", "\r\n", "\r"])
    text = end.join(lines) + pick.choice(["", end, end * 3])
    encoding = pick.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    return pick.choice(PACKINGS)(text.encode(encoding))


@pytest.mark.parametrize("seed", range(150))
def test_text_dialects(tmp_path, seed):
    pick = random.Random(seed)
    frame, group = awkward_study(seed)
    matrix = write(tmp_path / "matrix", as_typed(pick.choice([frame, frame.T]), pick))
    labels = write(tmp_path / "labels", as_typed(group[::-1].to_frame(), pick, "."))
    workspace = pick.choice([None, TinyPieces(0), TinyPieces()])
    assert_reads_as(load(matrix, labels, "group", workspace), frame, group)


def parquet_parts(table, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for number, start in enumerate(range(0, len(table), 2)):
        table[start : start + 2].to_parquet(path / f"part-{number}.parquet")


def arrow_stream(table, path):
    table = pa.table(table)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=4)


def h5ad(layout, **options):
    def writer(frame, path):
        data = anndata.AnnData(frame)
        data.X = layout(data.X)
        data.write_h5ad(path, **options)

    return writer


def gct(frame, path):
    table = frame.T
    table.insert(0, "Description", "na")
    write(path, f"#1.2\n{len(table)}\t{len(frame)}\n" + table.to_csv(sep="\t", index_label="NAME"))


def geo(frame, path):
    table = frame.T.to_csv(sep="\t", index_label="ID_REF", na_rep="null")
    write(
        path, f'!Series_title\t"x"\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n'
    )


def ten_x(frame, path):
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", scipy.sparse.coo_array(frame.T), symmetry="general")
    write(path / "barcodes.tsv", "\n".join(frame.index))
    write(path / "features.tsv", "".join(f"{gene}\tsymbol\n" for gene in frame))


def converted(layout):
    def writer(frame, path):
        data = anndata.AnnData(frame)
        data.X = layout(data.X)
        write_parquet(open_matrix(data), path)

    return writer


TABLES = {
    "parquet": lambda table, path: table.to_parquet(path),
    "row groups": lambda table, path: table.to_parquet(path, row_group_size=4),
    "parts": parquet_parts,
    "feather": lambda table, path: feather.write_feather(table, path, chunksize=4),
    "arrow stream": arrow_stream,
    "csv": lambda table, path: table.to_csv(path),
}
WRITERS = {
    **TABLES,
    **{f"{name}, genes in rows": lambda f, p, w=w: w(f.T, p) for name, w in TABLES.items()},
    "h5ad dense": h5ad(np.asarray),
    "h5ad chunked": h5ad(np.asarray, compression="gzip"),
    "h5ad csr": h5ad(scipy.sparse.csr_matrix),
    "h5ad csc": h5ad(scipy.sparse.csc_matrix),
    "gct": gct,
    "geo": geo,
    "mtx": ten_x,
    "converted": converted(np.asarray),
    "converted sparse": converted(scipy.sparse.csr_matrix),
}


@pytest.mark.parametrize("workspace", [None, TinyPieces(), TinyPieces(0, threads=2)], ids=str)
@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name, workspace):
    frame, group = awkward_study(len(name))
    WRITERS[name](frame, tmp_path / "matrix.h5ad")  # a name must decide nothing
    assert_reads_as(load(tmp_path / "matrix.h5ad", group[::-1], None, workspace), frame, group)


@pytest.mark.parametrize("workspace", [None, TinyPieces(0)], ids=str)
@pytest.mark.parametrize("name", WRITERS)
def test_a_shard_survives_pickling(tmp_path, monkeypatch, name, workspace):
    frame, group = study(n_genes=11)
    WRITERS[name](frame, tmp_path / "matrix.h5ad")
    monkeypatch.chdir(tmp_path)
    with open_dataset("matrix.h5ad", group, workspace=workspace) as data:
        data.matrix.prepare(3, 9)
        sent = pickle.dumps(data.matrix)
        monkeypatch.chdir("/")
        assert frame.iloc[0, 3].tobytes() not in sent
        pickle.loads(sent).close()  # a worker's copy must not remove what others still read
        np.testing.assert_array_equal(values_of(pickle.loads(sent), 3, 9), frame.iloc[:, 3:9])


@pytest.mark.parametrize("turned", [False, True])
def test_xlsx(tmp_path, turned):
    frame, group = awkward_study(1)
    frame = frame.map(lambda value: float(f"{value:.12g}"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["a study"]}).to_excel(book, sheet_name="About", index=False)
        (frame.T if turned else frame).to_excel(book, sheet_name="Data", startrow=2, startcol=1)
        group.to_excel(book, sheet_name="Samples")
    assert_reads_as(load(tmp_path / "book.xlsx", tmp_path / "book.xlsx", "group"), frame, group)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u1", "i8", "u8"])
@pytest.mark.parametrize("name", ["parquet", "feather, genes in rows", "h5ad csr", "converted"])
def test_values_keep_their_type(tmp_path, frame, group, name, dtype):
    frame = (frame.abs() * 10).astype(dtype) + np.array(2**60 if dtype[1] == "8" else 0, dtype)
    WRITERS[name](frame, tmp_path / "matrix.h5ad")
    found = load(tmp_path / "matrix.h5ad", group)
    assert found.values.dtype == dtype
    assert_reads_as(found, frame, group)


@pytest.mark.parametrize("name", ["parquet", "parquet, genes in rows", "parts", "feather"])
def test_integers_with_a_gap_become_floats(tmp_path, frame, group, name):
    counts = (frame * 100).round().astype("Int32")
    counts.iloc[-1, -1] = None
    WRITERS[name](counts, tmp_path / "matrix")
    assert_reads_as(load(tmp_path / "matrix", group), counts.astype(float), group)
    turned = InputOptions(genes_in="rows" if "rows" in name else "columns")
    write_parquet(
        open_matrix(tmp_path / "matrix", turned), tmp_path / "out", workspace=TinyPieces()
    )
    assert_reads_as(load(tmp_path / "out", group), counts.astype(float), group)


def test_convert_evens_out_its_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr("xiscan.io.parquet.converted._VALUES_PER_GROUP", 500)
    values = np.eye(200, 60)
    values[:, :8] = 1
    write_parquet(open_matrix(scipy.sparse.csr_array(values)), tmp_path / "out")
    file = parquet.ParquetFile(tmp_path / "out")
    groups = map(file.read_row_group, range(file.num_row_groups))
    assert max(sum(group["stored"].to_pylist()) for group in groups) <= 500
    np.testing.assert_array_equal(values_of(open_matrix(tmp_path / "out"), step=7), values)


def test_convert_keeps_names_annotations_and_sparsity(tmp_path, frame, group):
    obs = group.astype("category").to_frame().assign(age=np.arange(12.0), site=[None, "x"] * 6)
    var = pd.DataFrame({"symbol": list("ABCDEFG")}, frame.columns)
    values = scipy.sparse.csr_matrix(frame.where(frame > 0, 0))
    write_parquet(open_matrix(anndata.AnnData(values, obs, var)), tmp_path / "out")
    found = load(tmp_path / "out", "group", keep="site=x")
    assert (found.sparse, found.names) == (True, list("ABCDEFG"))
    assert found.classes == [c if i % 2 else None for i, c in enumerate(group)]
    assert open_matrix(tmp_path / "out").stored_in(2, 5) == values[:, 2:5].nnz
    assert pd.read_parquet(tmp_path / "out")["stored"].sum() == values.nnz
