"""xiscan.screen, against one matrix product of ranks and against MatrixEQTL."""

import os
import shutil
import statistics
import subprocess
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import xiscan
from bench.speed_timing import THREADS, at_least, medians

TARGET = 0.5  # of the product's speed
_MATRIX_EQTL = """
suppressMessages(library(MatrixEQTL))
given <- commandArgs(TRUE)
sliced <- function(path, n) {
  values <- readBin(path, "double", file.size(path) / 4, size = 4)
  data <- SlicedData$new()
  data$CreateFromMatrix(matrix(values, ncol = n))
  data$ResliceCombined(2000)
  data
}
n <- as.integer(given[3])
genes <- sliced(given[1], n)
labels <- sliced(given[2], n)
for (i in seq_len(as.integer(given[4]))) {
  seconds <- system.time(suppressMessages(Matrix_eQTL_engine(
    labels, genes, output_file_name = NULL, pvOutputThreshold = 1e-3, verbose = FALSE
  )))
  cat("seconds", seconds[["elapsed"]], "\\n")
}
"""


def study(n_samples=1000, n_genes=20_531, n_labels=2000):
    """Logged counts, and labels of 1% to 40%; one label in twenty shifts a tenth of the genes."""
    rng = np.random.default_rng(0)
    labels = rng.random((n_samples, n_labels), np.float32) < rng.uniform(0.01, 0.4, n_labels)
    active = labels[:, ::20].astype(np.float32)
    values = np.empty((n_samples, n_genes), np.float32)
    for start in range(0, n_genes, 1000):
        width = min(1000, n_genes - start)
        effects = rng.choice([-0.3, 0, 0.3], (active.shape[1], width), p=[0.05, 0.9, 0.05])
        means = np.exp(rng.normal(4, 3, width).clip(max=12) + active @ effects.astype(np.float32))
        values[:, start : start + width] = np.log2(1 + rng.negative_binomial(4, 4 / (4 + means)))
    return values, pd.DataFrame(labels.astype(np.int8)).add_prefix("label")


def product(values, labels, threads=THREADS):
    """Wilcoxon's test of every pair with normal tails, from one float32 product of ranks.

    The product always has BLAS's threads. `threads` are those of the ranks and the tails.
    """
    n = len(values)
    carriers = labels.to_numpy(np.float32)
    carriers -= carriers.mean(axis=0)
    carriers /= np.linalg.norm(carriers, axis=0)

    def standardised(genes):
        ranks = stats.rankdata(np.ascontiguousarray(genes.T), axis=1).astype(np.float32)
        ranks -= (n + 1) / 2
        lengths = np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1)
        return ranks * (np.float32(((n - 1) / 2) ** 0.5) / lengths)

    def small_p_values(scores):
        p = special.erfc(np.abs(scores))
        return p[p < 1e-3]

    with ThreadPoolExecutor(threads) as pool:
        ranks = np.vstack(list(pool.map(standardised, np.array_split(values, 40, axis=1))))
        return list(pool.map(small_p_values, np.array_split(ranks @ carriers, 40)))


def matrix_eqtl_seconds(values, labels, repeats):
    """The median time of its linear model once the data are loaded, or None without it."""
    rscript = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    probe = [rscript, "-e", "library(MatrixEQTL)"]
    if not rscript or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        script, genes, carriers = (Path(name, file) for file in ("run.R", "genes", "labels"))
        script.write_text(_MATRIX_EQTL)
        values.tofile(genes)
        labels.to_numpy(np.float32).tofile(carriers)
        command = [rscript, script, genes, carriers, str(len(values)), str(repeats)]
        threads = {"OPENBLAS_NUM_THREADS": str(THREADS), "OMP_NUM_THREADS": str(THREADS)}
        done = subprocess.run(
            command, capture_output=True, text=True, check=True, env=os.environ | threads
        )
    lines = [line.split() for line in done.stdout.splitlines() if line.startswith("seconds")]
    return statistics.median(float(line[1]) for line in lines)


def _screen(values, labels, **options):
    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xiscan.XiscanWarning)
            xiscan.screen(values, labels, threads=THREADS, **options)

    return run


def _calls(values, labels, whole=None, **options):
    """`whole` are the labels that the product gets, which takes no gaps and no strata."""
    calls = {test: _screen(values, labels, test=test, **options) for test in ("shift", "xi")}
    calls["product"] = lambda: product(values, labels if whole is None else whole)
    return calls


def against_a_product(repeats):
    """1,000 samples × 20,531 logged-count genes × 2,000 labels, as a table of the hits."""
    values, labels = study()
    calls = _calls(values, labels) | {"plain": lambda: product(values, labels, threads=1)}
    seconds = medians(calls, repeats)
    in_r = matrix_eqtl_seconds(values, labels, min(repeats, 3))
    products = {"plain": "Product", "product": "With ranks and tails in threads"}
    headings = (x for name in products.values() for x in (name, "Speed", "Target"))
    yield "Test", "xiscan", *headings, "MatrixEQTL", "Speed"
    for test in ("shift", "xi"):
        own, cells = seconds[test], []
        for name in products:
            cells += [f"{seconds[name]:.2f} s", *at_least(seconds[name] / own, TARGET)]
        of_r = [f"{in_r:.2f} s", f"{in_r / own:.2f}×"] if in_r else ["not installed", ""]
        yield test, f"{own:.2f} s", *cells, *of_r


def _other_screens():
    rng = np.random.default_rng(1)
    values, labels = study(10_000, 4000)
    strata = pd.Series(rng.choice(33, 10_000, p=rng.dirichlet(np.full(33, 3))), name="type")
    given = pd.concat([labels, strata], axis=1)
    yield "10,000 samples in 33 strata × 4,000 genes", values, given, labels, {"strata": "type"}
    values, labels = study(n_genes=4000, n_labels=20_000)
    yield "4,000 genes × 20,000 labels", values, labels, labels, {}
    values, labels = study(n_genes=1000)
    gaps = labels.mask(rng.random(labels.shape) < 0.05)
    yield "1,000 genes; each label lacks another 5% of the samples", values, gaps, labels, {}


def other_shapes(repeats):
    """Other screens, of 1,000 samples and 2,000 labels unless said. The product, all in threads,
    takes the same matrix and labels, but without strata or gaps."""
    yield "Screen", "Test", "xiscan", "Product", "Speed"
    for name, values, labels, whole, options in _other_screens():
        seconds = medians(_calls(values, labels, whole, **options), min(repeats, 2))
        for test in ("shift", "xi"):
            own, peer = seconds[test], seconds["product"]
            yield name, test, f"{own:.2f} s", f"{peer:.2f} s", f"{peer / own:.2f}×"


SECTIONS = {"screen": against_a_product, "screen-shapes": other_shapes}
