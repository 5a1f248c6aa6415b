"""Write a simulation as files that `xiscan scan` reads as they are."""

from __future__ import annotations

import gzip
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from xiscan.errors import OptionError
from xiscan.io.atomic import atomic_output, check_output
from xiscan.simulation import Simulation

SUFFIXES = (".parquet", ".tsv", ".csv", ".tsv.gz", ".csv.gz")


@dataclass(frozen=True)
class SimulationFiles:
    """The matrix, and the files beside it. With genes in columns the matrix holds the label."""

    matrix: Path
    genes_in: str = "columns"

    @property
    def truth(self) -> Path:
        return Path(f"{self.matrix}.truth.tsv")

    @property
    def labels(self) -> Path | None:
        return Path(f"{self.matrix}.labels.tsv") if self.genes_in == "rows" else None

    def check(self) -> None:
        if not self.matrix.name.lower().endswith(SUFFIXES):
            raise OptionError(
                f"Cannot tell the format of {self.matrix}. End its name in {', '.join(SUFFIXES)}."
            )
        for path in filter(None, (self.matrix, self.truth, self.labels)):
            check_output(path)

    def write(self, simulation: Simulation) -> None:
        """No file is replaced until all are written, so that they keep describing each other."""
        with ExitStack() as stack:
            truth = stack.enter_context(atomic_output(self.truth))
            simulation.truth.to_csv(truth, sep="\t", lineterminator="\n")
            if self.labels:
                labels = stack.enter_context(atomic_output(self.labels))
                simulation.labels.to_csv(labels, sep="\t", lineterminator="\n")
            matrix = stack.enter_context(atomic_output(self.matrix))
            _write_table(_matrix_table(simulation, self.genes_in), matrix, self.matrix.name.lower())


def _matrix_table(simulation: Simulation, genes_in: str) -> pa.Table:
    frame = simulation.matrix
    if genes_in == "rows":
        frame = frame.T
        leading = {"gene": list(frame.index)}
    else:
        leading = {"sample": list(frame.index), "label": list(simulation.labels)}
    columns = np.ascontiguousarray(frame.to_numpy().T)
    return pa.table({**leading, **dict(zip(frame.columns, columns, strict=True))})


def _write_table(table: pa.Table, path: Path, name: str) -> None:
    if name.endswith(".parquet"):
        # Random values do not compress.
        pyarrow.parquet.write_table(
            table, path, compression="none", use_dictionary=False, write_statistics=False
        )
        return
    delimiter = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if name.endswith(".gz"):  # without a name or a time, so that a seed gives the same bytes
            file = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        file.write(f"{delimiter.join(table.column_names)}\n".encode())  # Arrow would quote them
        pyarrow.csv.write_csv(table, file, options)
