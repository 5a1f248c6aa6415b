"""Every Arrow type, in both orientations, as pandas, Polars, DuckDB and Dask write it."""

import datetime
import uuid
from decimal import Decimal

import dask
import dask.dataframe
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from tests.io.helpers import assert_reads_as, load, refusal
from xiscan.io.matrices.staging import Retype
from xiscan.io.workspace import Workspace

LABELS = {"s0": "a", "s1": "b", "s2": "a"}
NUMBERS = [
    *map(pa.type_for_alias, ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8"]),
    pa.bool_(),
    *(getattr(pa, f"decimal{n}")(8, 2) for n in (32, 64, 128, 256) if hasattr(pa, f"decimal{n}")),
]
OTHERS = {
    "string": ("x", pa.string()),
    "large_string": ("x", pa.large_string()),
    "string_view": ("x", pa.string_view()),
    "binary": (b"\xff", pa.binary()),
    "large_binary": (b"\xff", pa.large_binary()),
    "binary_view": (b"\xff", pa.binary_view()),
    "fixed_binary": (b"ab", pa.binary(2)),
    "flag": (True, pa.bool_()),
    "category": ("x", pa.dictionary(pa.int8(), pa.string())),
    "date32": (datetime.date(2020, 1, 2), pa.date32()),
    "date64": (datetime.date(2020, 1, 2), pa.date64()),
    "time32": (1, pa.time32("ms")),
    "time64": (1001, pa.time64("ns")),
    "timestamp": (1, pa.timestamp("ns", "UTC")),
    "duration": (1, pa.duration("us")),
    "interval": ((1, 2, 3000000), pa.month_day_nano_interval()),
    "list": ([1.0], pa.list_(pa.float64())),
    "large_list": ([1], pa.large_list(pa.int8())),
    "list_view": ([1], pa.list_view(pa.int8())),
    "fixed_list": ([1, 2], pa.list_(pa.int8(), 2)),
    "struct": ({"x": 1, "y": [2]}, pa.struct({"x": pa.int8(), "y": pa.list_(pa.int8())})),
    "map": ([("k", 1)], pa.map_(pa.string(), pa.int8())),
    "uuid": (uuid.UUID(int=7).bytes, pa.uuid()),
}


def as_pandas(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def by_dask(table, path):
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        dask.dataframe.from_pandas(as_pandas(table), npartitions=2).to_parquet(path)


def by_duckdb(table, path):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.from_arrow(table).write_parquet(str(path))


WRITERS = {
    "arrow": parquet.write_table,
    "feather": feather.write_feather,
    "pandas": lambda table, path: as_pandas(table).to_parquet(path),
    "polars": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "polars ipc": lambda table, path: pl.from_arrow(table).write_ipc(path),
    "duckdb": by_duckdb,
    "dask": by_dask,
}
# What a writer itself cannot store.
UNWRITABLE = {
    "arrow": {"interval"},
    "pandas": {"interval"},
    "dask": {"interval", "string_view", "binary_view"},
    "polars": {"interval", "list_view", "decimal256(8, 2)"},
    "polars ipc": {"interval", "list_view", "decimal256(8, 2)"},
    "duckdb": {"halffloat", "decimal256(8, 2)"},
}


def numbers(values, kind):
    if pa.types.is_decimal(kind):
        return pa.array([None if v is None else Decimal(v) for v in values], kind)
    return pa.array(values, pa.float32() if kind == pa.float16() else None).cast(kind)


def table_of(values, kind, in_rows):
    """`values` is samples × genes."""
    ids, names = ["G0", "G1", "G2"], list(LABELS)
    if not in_rows:
        ids, names, values = names, ids, list(zip(*values, strict=True))
    columns = [numbers(list(column), kind) for column in values]
    return pa.table([pa.array(ids), *columns], ["gene" if in_rows else "sample", *names])


@pytest.mark.parametrize("in_rows", [True, False])
@pytest.mark.parametrize("writer", WRITERS)
def test_every_type_of_number(tmp_path, writer, in_rows):
    for kind in NUMBERS:
        for gap in (1, None) if str(kind) not in UNWRITABLE.get(writer, ()) else ():
            values = [[0, 1, 1], [1, gap, 0], [0, 0, 1]]
            WRITERS[writer](table_of(values, kind, in_rows), path := tmp_path / f"{kind}{gap}")
            found = load(path, LABELS)
            assert found.genes == ["G0", "G1", "G2"], kind
            np.testing.assert_array_equal(found.values, np.array(values, float), str(kind))


@pytest.mark.parametrize("in_rows", [True, False])
@pytest.mark.parametrize("writer", WRITERS)
def test_every_other_type_is_an_annotation(tmp_path, writer, in_rows):
    values = [[0.5, 1, 2], [3, 4, 5], [6, 7, 8]]
    for name, (cell, kind) in OTHERS.items():
        if name not in UNWRITABLE.get(writer, ()):
            table = table_of(values, pa.float64(), in_rows)
            table = table.add_column(2, "extra", pa.array([cell, None, cell], kind))
            WRITERS[writer](table, tmp_path / name)
            found = load(tmp_path / name, LABELS)
            assert (found.genes, found.values.tolist()) == (["G0", "G1", "G2"], values), name
            assert "'extra'" in found.notes, name


def test_encodings_that_only_feather_has(tmp_path):
    values = [[0.5, 1, 2], [3, 4, 5], [6, 7, 8]]
    runs = pa.RunEndEncodedArray.from_arrays([3], ["x"])
    union = pa.UnionArray.from_sparse(pa.array([0, 0, 0], pa.int8()), [pa.array([1, 2, 3])])
    table = table_of(values, pa.float64(), False).add_column(1, "r", runs).add_column(1, "u", union)
    feather.write_feather(table.append_column("G3", pa.nulls(3)), tmp_path / "m")
    found = load(tmp_path / "m", LABELS)
    np.testing.assert_array_equal(found.values, np.c_[values, [np.nan] * 3])


def test_decimals_are_correctly_rounded():
    cells = pa.array([Decimal("0.1"), Decimal("1234567.891"), None], pa.decimal128(20, 9))
    found = load(pa.table({"G": cells}), list("aba"))
    np.testing.assert_array_equal(found.values[:, 0], [0.1, 1234567.891, np.nan])


@pytest.mark.parametrize("large_footer", [False, True])
def test_pandas_own_types(tmp_path, monkeypatch, frame, group, large_footer):
    table = frame.assign(group=group)
    table.insert(1, "lot", pd.Categorical(np.arange(12) % 4))
    table.insert(2, "month", pd.period_range("2020-01", periods=12, freq="M"))
    if large_footer:
        monkeypatch.setattr("xiscan.io.parquet.reader._FOOTER_GROWTH", 2**20)
    else:
        table.insert(3, "span", pd.interval_range(0, 12))
    table.to_parquet(tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", "group", workspace=Workspace(2**20)), frame, group)
    assert load(tmp_path / "m", "lot").classes == list("0123" * 3)


def test_no_type_is_tried_twice(tmp_path, monkeypatch, frame, group):
    def never_content(*arguments, **keywords):
        raise Retype(np.float64)

    monkeypatch.setattr("xiscan.io.parquet.reader.table_values", never_content)
    frame.T.to_parquet(tmp_path / "m")
    assert "no one type of number" in refusal(tmp_path / "m", group)
