"""A made-up download from the GDC portal, and the loop that it is usually read with.

Gene 0 is a planted marker of `group`, which is a column of the portal's clinical.tsv.
"""

import sys
import uuid
from pathlib import Path

N_CLASSES = 5
COUNTERS = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")


def gene_id(number):
    return f"ENSG{number:011}.{number % 17 + 1}"


def write_download(folder: Path, n_samples, n_genes):
    """Counts with unequal depths, and as many zeros as bulk RNA-seq has."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    means, lengths = np.exp(rng.normal(1, 3.5, n_genes)), rng.uniform(0.5, 5, n_genes)
    genes = {
        "gene_id": pa.array(map(gene_id, range(n_genes))),
        "gene_name": pa.array(f"GENE{number}" for number in range(n_genes)),
        "gene_type": pa.array(["protein_coding"] * n_genes),
    }
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    sheet = ["File ID\tFile Name\tCase ID\tSample ID\tTissue Type\n"]
    clinical = ["cases.case_id\tcases.submitter_id\tgroup\ttreatments.treatment_type\n"]
    for sample in range(n_samples):
        means[0] = 100 * 4 ** (sample % N_CLASSES)
        counts = rng.poisson(means * rng.uniform(0.5, 2) * rng.gamma(20, 1 / 20, n_genes))
        first = rng.binomial(counts, 0.5)
        tpm = counts / lengths * 1e6 / (counts / lengths).sum()
        columns = {"unstranded": counts, "stranded_first": first, "stranded_second": counts - first}
        for name, scale in (("tpm", 1), ("fpkm", 0.3), ("fpkm_uq", 0.28)):
            columns[f"{name}_unstranded"] = (scale * tpm).round(4)
        table = pa.table(genes | columns)
        file_id, name, case_id = (uuid.UUID(bytes=rng.bytes(16)) for _ in range(3))
        path = folder / "download" / str(file_id) / f"{name}.rna_seq.augmented_star_gene_counts.tsv"
        path.parent.mkdir(parents=True)
        with path.open("wb") as file:
            file.write(("# gene-model: GENCODE v36\n" + "\t".join(table.column_names)).encode())
            file.write("".join(f"\n{row}\t\t\t9\t9\t9\t\t\t" for row in COUNTERS).encode() + b"\n")
            pyarrow.csv.write_csv(table, file, options)
        case = f"TCGA-{sample // 10_000:02}-{sample % 10_000:04}"
        sheet.append(f"{file_id}\t{path.name}\t{case}\t{case}-01A\tTumor\n")
        for treatment in ("Radiation Therapy, NOS", "'--"):
            clinical.append(f"{case_id}\t{case}\tclass{sample % N_CLASSES}\t{treatment}\n")
    (folder / "gdc_sample_sheet.tsv").write_text("".join(sheet))
    (folder / "clinical.tsv").write_text("".join(clinical))


def read_with_pandas(download: Path):
    """Only the two columns that are needed, which is the quickest form of the usual loop."""
    import pandas as pd

    options = {"sep": "\t", "skiprows": 1, "usecols": ["gene_id", "tpm_unstranded"], "index_col": 0}
    columns = [pd.read_csv(path, **options)[len(COUNTERS) :] for path in download.glob("*/*.tsv")]
    return pd.concat(columns, axis=1)


if __name__ == "__main__":
    read_with_pandas(Path(sys.argv[1]))
