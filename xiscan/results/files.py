"""Write a result table with its run record, and read them back.

The record's `output` has the checksum of the table as written. A table with another checksum may
only have been cut, sorted or saved again by hand, so the record also quotes a few of its rows.
"""

from __future__ import annotations

import gzip
import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyarrow as pa

from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.atomic import StrPath, atomic_output, check_output, is_stream
from xiscan.results.delimited_output import encode, formulas_in, remove_apostrophe
from xiscan.results.kind import Record, ResultTable, table_named
from xiscan.results.rows import LongTable, Rows, Text, count_rows, in_slices, take_rows, to_arrow
from xiscan.settings import TABLES

if TYPE_CHECKING:
    import pandas as pd

RECORD_VERSION = 1

_ONLY_FOR = "only_for_sha256"
_ENDINGS = (".tsv", ".csv", ".tsv.gz", ".csv.gz", ".parquet")
_ROWS_AT_ONCE = 2**17  # and so in each row group of a Parquet file
_SPREAD_ROWS = 6
# A spreadsheet saves what it shows: three digits of a small number, or two decimals if asked to.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 0.01, 0.005


def record_path(path: StrPath) -> Path:
    return Path(f"{Path(path)}.run.json")


def check_results_path(path: Path, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse a place where the table or its record could not, or must not, be written."""
    if is_stream(path):
        return
    inputs = list(inputs)
    check_output(path, inputs)
    if _ending(path) is None:
        raise OptionError(
            f"Cannot tell the format of the output {path}. End its name in {', '.join(_ENDINGS)}."
        )
    check_output(record_path(path), inputs)


def write_results(table: Rows | LongTable, record: Record, output: Path | BinaryIO) -> Record:
    """Write the table to a stream as TSV, or to a file with the record beside it.

    Returns the record, with any warning about the writing.
    """
    slices = _Slices(table)
    if not isinstance(output, Path):
        _write_text(slices, "\t", output)
        return _with_formula_warning(record, slices, ".tsv")
    ending = _ending(output) or ".tsv"
    if is_stream(output):
        with atomic_output(output) as stream:
            _write_file(slices, ending, stream)
        return _with_formula_warning(record, slices, ending)
    # Both files are complete before either is renamed, and the table is renamed first.
    with atomic_output(record_path(output)) as new_record, atomic_output(output) as new_table:
        _write_file(slices, ending, new_table)
        written = {"sha256": checksum_of(new_table), "rows": count_rows(table)}
        record = _with_formula_warning(record, slices, ending)
        record = {**record, "output": written | {"some_rows": slices.quoted}}
        _write_record(record, new_record)
        _tie_record_to_table(output)
    return record


class _Slices:
    """A table's rows on their way to a file, and what its record needs to know of them."""

    def __init__(self, table: Rows | LongTable) -> None:
        self._table = table
        self.formulas: dict[str, None] = {}
        self.quoted: list[str] = []  # the header and a few rows, as lines of TSV

    def __iter__(self) -> Iterator[Rows]:
        n_rows = count_rows(self._table)
        # Tables are cut from the end, so most of the quoted rows are near the top.
        near_top = [4**power - 1 for power in range(5) if 4**power <= n_rows]
        spread = np.linspace(0, n_rows - 1, _SPREAD_ROWS if n_rows else 0).astype(np.intp).tolist()
        wanted = np.array(sorted({*near_top, *spread}), np.intp)
        for number, rows in enumerate(in_slices(self._table, _ROWS_AT_ONCE)):
            self.formulas |= dict.fromkeys(formulas_in(rows))
            self._quote(take_rows(rows, wanted[wanted // _ROWS_AT_ONCE == number] % _ROWS_AT_ONCE))
            yield rows

    def _quote(self, rows: Rows) -> None:
        for name, values in rows.items():
            if isinstance(values, Text):  # or all of its words would be encoded again
                words = [values[row] or "" for row in range(len(values))]
                rows[name] = Text(words, np.arange(len(words)))
        text = b"".join(encode(rows, "\t", with_header=not self.quoted)).decode()
        self.quoted += text.split("\n")[:-1]


def _with_formula_warning(record: Record, slices: _Slices, ending: str) -> Record:
    if ending == ".parquet" or not slices.formulas:
        return record
    message = (
        f"A spreadsheet would run {len(slices.formulas):,} of the names as formulas, such as "
        f"{min(slices.formulas)!r}, so the table gives them a leading apostrophe. "
        "Parquet output keeps them as they are."
    )
    warn(message)
    return {**record, "warnings": [*record["warnings"], message]}


def read_results(path: StrPath) -> tuple[pd.DataFrame, Record | None]:
    """The table as `xiscan.scan` returns it, and its run record if that lies beside it.

    A record that belongs to another table is refused.
    """
    import pandas as pd

    path = Path(path)
    ending = _ending(path) or ".tsv"
    try:
        if ending == ".parquet":
            frame = pd.read_parquet(path)
        else:
            frame = _read_cells(path, _delimiter(ending))
        kind = kind_of(frame)
        absent = [
            name for name in ("rank", *sorted(kind.key), "xi", "p_value") if name not in frame
        ]
        if absent:
            raise ValueError(f"it has no column {absent[0]!r}")
        if ending != ".parquet":
            frame = _from_text(frame, kind)
        frame["rank"] = frame["rank"].astype("Int64")
    except FileNotFoundError as error:
        raise XiscanError(f"Cannot read {path}: there is no such file.") from error
    except (OSError, EOFError, ValueError, pa.ArrowException) as error:
        raise XiscanError(
            f"Cannot read {path} as a result table: {str(error).strip()}. "
            "Give a file that xiscan scan or xiscan merge wrote."
        ) from error
    record = read_record(record_path(path))
    if record is not None and not _belong_together(path, frame, record):
        raise XiscanError(
            f"{path} and its run record {record_path(path)} come from different scans. A run may "
            "have been killed while it replaced them. Run it again, or remove the record."
        )
    return frame, record


def kind_of(frame: pd.DataFrame) -> type[ResultTable]:
    """The kind with the most key columns among those whose whole key the table has."""
    kinds = [table_named(name) for name in TABLES]
    fitting = [kind for kind in kinds if all(name in frame for name in kind.key)]
    return max(fitting, key=lambda kind: len(kind.key), default=kinds[0])


def _ending(path: Path) -> str | None:
    return next((ending for ending in _ENDINGS if path.name.lower().endswith(ending)), None)


def _delimiter(ending: str) -> str:
    return "," if ending.startswith(".csv") else "\t"


def _write_file(table: Iterable[Rows], ending: str, path: Path) -> None:
    with path.open("ab" if is_stream(path) else "wb") as file:
        if ending == ".parquet":
            _write_parquet(iter(table), file)
        elif ending.endswith(".gz"):
            # Without a name or a time in its header, the same table is the same file.
            with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as packed:
                _write_text(table, _delimiter(ending), packed)
        else:
            _write_text(table, _delimiter(ending), file)


def _write_parquet(slices: Iterator[Rows], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    tables = (
        pa.Table.from_arrays(list(map(to_arrow, rows.values())), list(rows)) for rows in slices
    )
    table: Any = next(tables)
    with pq.ParquetWriter(file, table.schema) as writer:
        while table is not None:
            writer.write_table(table)
            table = next(tables, None)


def _write_text(slices: Iterable[Rows], delimiter: str, file: BinaryIO | gzip.GzipFile) -> None:
    for number, rows in enumerate(slices):
        for text in encode(rows, delimiter, with_header=number == 0):
            while text:  # an unbuffered stream may take only a part
                text = text[file.write(text) :]
    file.flush()


def checksum_of(path: Path) -> str:
    hasher = hashlib.sha256()
    with path.open("rb") as file:
        while piece := file.read(2**20):
            hasher.update(piece)
    return hasher.hexdigest()


def _write_record(record: Record, path: Path) -> None:
    path.write_text(json.dumps(record, indent=2) + "\n", encoding="ascii")


def _tie_record_to_table(table: Path) -> None:
    """Mark the record that is about to be replaced as true only of the table now beside it.

    After a kill between the two renames, it is then never taken for the new table's.
    """
    try:
        record = read_record(record_path(table))
    except XiscanError:
        return  # a reader will refuse it too
    if record is not None and _ONLY_FOR not in record:
        record[_ONLY_FOR] = None
        with suppress(OSError):
            record[_ONLY_FOR] = checksum_of(table)
        with atomic_output(record_path(table), tidy=False) as temporary:
            _write_record(record, temporary)


def _belong_together(path: Path, frame: pd.DataFrame, record: Record) -> bool:
    if _ONLY_FOR in record and record[_ONLY_FOR] != checksum_of(path):
        return False
    if "output" not in record:  # as in 0.1.0
        return True
    kind = kind_of(frame)
    try:
        output = record["output"]
        if output["sha256"] == checksum_of(path):
            return True
        quoted = _from_text(_read_cells(io.StringIO("\n".join(output["some_rows"])), "\t"), kind)
        quoted["rank"] = quoted["rank"].astype("Int64")
        return len(frame) <= output["rows"] and _has_same_numbers(frame, quoted, kind.key)
    except (KeyError, TypeError, ValueError):
        return False  # such as the record of another kind of table


def _has_same_numbers(table: pd.DataFrame, quoted: pd.DataFrame, key: tuple[str, ...]) -> bool:
    """Whether each quoted row that the table still has is unchanged, but for rounding.

    Rows are found by rank, not by gene: ids may repeat, and spreadsheets turn some into dates.
    """
    place = [name for name in ("subset", *key, "rank") if name != "gene" and name in quoted]
    if not set(place) <= set(table):
        return False
    numbers = [name for name in quoted.select_dtypes("number") if name in table and name != "rank"]
    pairs = quoted.dropna(subset="rank").merge(table, on=place, suffixes=("", " now"))
    then, now = pairs[numbers], pairs[[f"{name} now" for name in numbers]]
    return np.allclose(
        now.to_numpy(float),
        then.to_numpy(float),
        rtol=_RELATIVE_ROUNDING,
        atol=_ABSOLUTE_ROUNDING,
        equal_nan=True,
    )


def _read_cells(source: Path | io.StringIO, delimiter: str) -> pd.DataFrame:
    import pandas as pd

    return pd.read_csv(source, sep=delimiter, dtype=str, na_filter=False)


def _from_text(frame: pd.DataFrame, table: type[ResultTable]) -> pd.DataFrame:
    for name in frame.columns:
        cells = frame[name]
        kind = table.type_of(name)
        if kind is str:
            cells = cells.map(remove_apostrophe)
            frame[name] = cells if name == "gene" else cells.where(cells != "", None)
        else:
            numbers = cells.where(cells != "", "nan").astype(float)
            frame[name] = numbers.astype("int64") if kind is int and name != "rank" else numbers
    return frame


def read_record(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
        newer = record["format_version"] > RECORD_VERSION
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise XiscanError(
            f"The run record {path} is damaged ({error}). Scan again, or remove it."
        ) from error
    if newer:
        raise XiscanError(f"{path} was written by a newer xiscan. Upgrade xiscan to read it.")
    return record
