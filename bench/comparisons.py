"""Time and memory as the comparisons grow: many labels, and many classes against a control.

    python -m bench.comparisons [--genes 10000] [labels|covariate|classes ...]

`classes` writes 20 million rows, and needs 5 GB of disk.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from bench.scale import run_module, write_apart

N_SAMPLES = 1_000


def many_labels(n_labels, n_genes):
    """Logged counts, and labels of two classes, of which the rarer has 1% to 40% of the samples."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    samples = pd.Index([f"S{i}" for i in range(N_SAMPLES)], name="sample")
    means = np.exp(rng.normal(5, 2, n_genes))
    values = np.log2(1 + rng.poisson(means * rng.gamma(4, 1 / 4, (N_SAMPLES, n_genes))))
    is_case = rng.random((N_SAMPLES, n_labels)) < np.geomspace(0.01, 0.4, n_labels)
    labels = pd.DataFrame(np.where(is_case, "yes", "no"), samples).add_prefix("y")
    return pd.DataFrame(values.astype(np.float32), samples).add_prefix("G"), labels


def bench_labels(_):
    import warnings

    import xiscan

    warnings.simplefilter("ignore", xiscan.XiscanWarning)
    print("| Test | µs for a gene and label, of 20 labels | Of 2,000 | Ratio |\n|---|--:|--:|--:|")
    for test in ("auto", "shift"):
        costs = []
        for n_labels in (2, 20, 2_000):  # the first compiles
            matrix, labels = many_labels(n_labels, 400)
            started = time.process_time()
            xiscan.scan(matrix, labels, label=list(labels), test=test, threads=2)
            costs.append(1e6 * (time.process_time() - started) / n_labels / matrix.shape[1])
        print(f"| {test} | {costs[1]:.1f} | {costs[2]:.1f} | {costs[2] / costs[1]:.2f} |")


def write_labelled(folder, n_labels):
    matrix, labels = many_labels(n_labels, 20)
    matrix.to_parquet(folder / "m.parquet")
    labels.assign(age=[20.5 + i * 37 % 61 for i in range(N_SAMPLES)]).to_csv(folder / "y.csv")


def bench_covariate(_):
    print("| Labels, with a numeric covariate | Peak, MiB, with --memory 1G |\n|--:|--:|")
    for n_labels in (20, 500, 2_000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_apart(write_labelled, folder, n_labels)
            command = ["xiscan", "scan", folder / "m.parquet", "--labels", folder / "y.csv"]
            command += [f"--label=y{j}" for j in range(n_labels)]
            command += ["--covariate=age", "--memory=1G", "--quiet", "-o", folder / "out.tsv"]
            run = run_module(*command)
            print(f"| {n_labels:,} | {run.problem or round(run.peak_mib)} |", flush=True)


def write_screen(path, n_genes):
    """Counts of 2,000 guides with 15 cells each, and 2,000 control cells; 5% are not zero."""
    import anndata
    import numpy as np
    import pandas as pd
    from scipy import sparse

    rng = np.random.default_rng(0)
    guides = [f"g{i % 2000}" for i in range(30_000)] + ["control"] * 2_000
    counts = sparse.random(len(guides), n_genes, 0.05, "csr", np.float32, rng)
    counts.data = rng.geometric(0.6, counts.nnz).astype(np.float32)
    about = pd.DataFrame({"guide": pd.Categorical(guides)}, [f"c{i}" for i in range(len(guides))])
    anndata.AnnData(counts, about).write_h5ad(path)


def bench_classes(n_genes):
    print(
        f"| --memory, for 2,000 classes × {n_genes:,} genes | Peak, MiB | Wall, s |\n|---|--:|--:|"
    )
    with tempfile.TemporaryDirectory() as name:
        cells = Path(name, "cells.h5ad")
        write_apart(write_screen, cells, n_genes)
        command = ["xiscan", "markers", cells, "--label=guide", "--reference=control", "--quiet"]
        command += [
            "--test=shift",
            "--normalise=total",
            "--threads=2",
            "-o",
            Path(name, "out.parquet"),
        ]
        refused = [sys.executable, "-m", *command, "--memory=100M"]
        said = subprocess.run(refused, capture_output=True, text=True).stderr
        asked = re.search(r"Give --memory (\S+) or more", said)[1]
        for memory, remark in (("2G", ""), (asked, ", which a refusal asks for")):
            run = run_module(*command, f"--memory={memory}")
            peak = run.problem or round(run.peak_mib)
            print(f"| {memory}{remark} | {peak} | {run.wall:.0f} |", flush=True)


# Those that start a command come first, as Linux hands this process's peak size on to it.
CASES = {"covariate": bench_covariate, "classes": bench_classes, "labels": bench_labels}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--genes", default=10_000, help="Of the case `classes`.")
def main(cases, genes):
    for name, bench in CASES.items():
        if name in cases or not cases:
            bench(genes)
            print()


if __name__ == "__main__":
    main()
