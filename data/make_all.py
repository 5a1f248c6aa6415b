"""Rebuild all_expression.parquet and all_labels.tsv from Bioconductor's ALL package.

Needs R with that package (Debian: r-bioc-all). Run: python data/make_all.py
"""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

HERE = Path(__file__).parent
DROPPED_COLUMNS = ["cod", "diagnosis", "date.cr", "date last seen"]  # a second id, and dates
EXPORT = r"""
suppressMessages(library(ALL)); data(ALL)
writeBin(as.vector(exprs(ALL)), "values.bin", endian = "little")
writeLines(featureNames(ALL), "probes.txt")
write.csv(cbind(sample = sampleNames(ALL), pData(ALL)), "labels.csv", row.names = FALSE, na = "")
"""


def export_from_r() -> tuple[np.ndarray, list[str], pd.DataFrame]:
    """The values (samples × probes, float64), the probe ids, and the patient table as text."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "export.R").write_text(EXPORT)
        subprocess.run(["Rscript", "export.R"], cwd=folder, check=True)
        probes = (folder / "probes.txt").read_text().splitlines()
        labels = pd.read_csv(folder / "labels.csv", dtype=str, keep_default_na=False)
        values = np.fromfile(folder / "values.bin", "<f8").reshape(len(labels), len(probes))
    return values, probes, labels


def count_ties(values: np.ndarray) -> str:
    tied = np.diff(np.sort(values, axis=0), axis=0) == 0
    return f"{tied.sum()} tied pairs in {tied.any(axis=0).sum()} probes"


def main() -> None:
    values, probes, labels = export_from_r()
    stored = values.astype(np.float32)
    samples = list(labels["sample"])
    pq.write_table(
        pa.table({"probe": probes, **dict(zip(samples, stored, strict=True))}),
        HERE / "all_expression.parquet",
        compression="zstd",
        compression_level=19,
        use_dictionary=False,
        use_byte_stream_split=samples,
    )
    labels = labels.drop(columns=DROPPED_COLUMNS)
    labels.insert(1, "lineage", labels["BT"].str[0])
    labels.to_csv(HERE / "all_labels.tsv", sep="\t", index=False, lineterminator="\n")
    print(f"float64: {count_ties(values)}; float32: {count_ties(stored)}")


if __name__ == "__main__":
    main()
