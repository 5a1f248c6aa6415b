"""Large matrices for bench.scale, written a piece at a time. Gene 0 is a planted marker."""

from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

N_CLASSES = 5
MARKER = "G0"
PIECE_VALUES = 20_000_000


def names(prefix, count, start=0):
    return [f"{prefix}{number}" for number in range(start, start + count)]


def write_labels(path: Path, n_samples):
    rows = (f"S{sample}\tclass{sample % N_CLASSES}\n" for sample in range(n_samples))
    path.write_text("sample\tgroup\n" + "".join(rows))


def _table(n_samples, n_genes, genes_in, rows):
    """These rows of the matrix, as genes or as samples."""
    rng = np.random.default_rng(rows.start)
    if genes_in == "rows":
        columns = rng.random((n_samples, len(rows)), np.float32)
        if rows.start == 0:
            columns[:, 0] += np.arange(n_samples) % N_CLASSES
        header = ["gene", *names("S", n_samples)]
    else:
        columns = rng.random((n_genes, len(rows)), np.float32)
        columns[0] += np.array(rows) % N_CLASSES
        header = ["sample", *names("G", n_genes)]
    ids = pa.array(names("G" if genes_in == "rows" else "S", len(rows), rows.start))
    return pa.Table.from_arrays([ids, *map(pa.array, columns)], names=header)


def _tables(n_samples, n_genes, genes_in, groups):
    n_rows = n_genes if genes_in == "rows" else n_samples
    for group in range(groups):
        rows = range(n_rows * group // groups, n_rows * (group + 1) // groups)
        yield _table(n_samples, n_genes, genes_in, rows)


def write_parquet(path, n_samples, n_genes, genes_in, row_groups):
    """Without dictionaries, which only enlarge random floats and slow the writing."""
    writer = None
    for table in _tables(n_samples, n_genes, genes_in, row_groups):
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=False)
        writer.write_table(table, row_group_size=len(table))
    writer.close()


def write_text(path, n_samples, n_genes, genes_in):
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with path.open("wb") as file:
        for table in _tables(n_samples, n_genes, genes_in, -(-n_samples * n_genes // PIECE_VALUES)):
            if not file.tell():
                file.write(("\t".join(table.column_names) + "\n").encode())
            pyarrow.csv.write_csv(table, file, options)


def write_long(path, n_samples, n_genes):
    """A row for each sample and gene, sample by sample, in row groups of several million rows."""
    rng, writer = np.random.default_rng(0), None
    samples, genes = pa.array(names("S", n_samples)), pa.array(names("G", n_genes))
    step = max(PIECE_VALUES // 4 // n_genes, 1)
    for start in range(0, n_samples, step):
        rows = np.arange(start, min(start + step, n_samples))
        values = rng.random((len(rows), n_genes), np.float32)
        values[:, 0] += rows % N_CLASSES
        ids = samples.take(rows.repeat(n_genes)), genes.take(np.tile(np.arange(n_genes), len(rows)))
        table = pa.table([*ids, values.ravel()], ["sample", "gene", "value"])
        if writer is None and path.suffix == ".parquet":
            writer = pq.ParquetWriter(path, table.schema)
        elif writer is None:
            options = pyarrow.csv.WriteOptions(delimiter="\t", quoting_style="none")
            writer = pyarrow.csv.CSVWriter(path, table.schema, write_options=options)
        writer.write_table(table, len(table))
    writer.close()


def write_h5ad(path, n_samples, n_genes, density):
    """CSR counts. Each cell has one non-zero in each run of about 1/density genes."""
    edges = np.linspace(0, n_genes, round(n_genes * density) + 1).astype(np.int32)
    per_cell = len(edges) - 1
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        for name, ids in (("obs", names("S", n_samples)), ("var", names("G", n_genes))):
            frame = file.create_group(name)
            frame.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.2.0"})
            frame.attrs.update({"_index": "_index", "column-order": []})
            index = frame.create_dataset("_index", data=ids, dtype=h5py.string_dtype())
            index.attrs.update({"encoding-type": "string-array", "encoding-version": "0.2.0"})
        matrix = file.create_group("X")
        matrix.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        matrix.attrs["shape"] = n_samples, n_genes
        matrix["indptr"] = np.arange(n_samples + 1) * per_cell
        data = matrix.create_dataset("data", (n_samples * per_cell,), np.float32)
        indices = matrix.create_dataset("indices", (n_samples * per_cell,), np.int32)
        step = PIECE_VALUES // per_cell
        for start in range(0, n_samples, step):
            cells = np.arange(start, min(start + step, n_samples))
            genes = rng.integers(edges[:-1], edges[1:], (len(cells), per_cell), np.int32)
            genes[cells % N_CLASSES == 0, 0] = 0
            stored = slice(start * per_cell, (cells[-1] + 1) * per_cell)
            indices[stored] = genes.ravel()
            data[stored] = rng.geometric(0.5, genes.size)
