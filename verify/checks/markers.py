"""Markers: false ones under shuffled labels, true ones beside scanpy's, and their patterns."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import Estimate, Row, at_least, at_most, rate_at_most
from verify.studies import blood_cells
from xiscan.api import markers
from xiscan.errors import XiscanWarning

DEALS = {30: 1, 163: 5}  # by the size of a class
SIMULATED_DEALS = {30: 1, 163: 80}  # they are quick, and 115 runs cannot tell 0.04 from 0.05
SCANPY_RUNS = 3  # its correction for ties takes seconds for each class
FALSE_RUNS, SHARED_HITS, RIGHT_PATTERNS = 0.05, 0.9, 0.9
SCANPY = {"scanpy": False, "scanpy, tie_correct": True}

Hits = set[tuple[str, int]]  # of a class and a gene's position


def _markers(matrix: Any, labels: np.ndarray, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XiscanWarning)  # about depth, which the rivals ignore too
        return markers(matrix, labels.astype(str), threads=1, value_scale="none", **options)


def _our_hits(matrix: Any, labels: np.ndarray, test: str) -> Hits:
    table = _markers(matrix, labels, test=test, max_q=ALPHA)
    return set(zip(table["class"], table["gene"].astype(int), strict=True))


def _scanpy_hits(matrix: Any, labels: np.ndarray, tie_correct: bool, groups: Any = "all") -> Hits:
    import scanpy as sc

    ids = np.arange(len(labels)).astype(str)
    cells = sc.AnnData(matrix, pd.DataFrame({"y": pd.Categorical(labels.astype(str))}, ids))
    sc.settings.verbosity = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its fold changes, which are not used
        sc.tl.rank_genes_groups(
            cells, "y", groups=groups, method="wilcoxon", tie_correct=tie_correct
        )
    found = cells.uns["rank_genes_groups"]
    return {
        (name, int(gene))
        for name in found["names"].dtype.names
        for gene in found["names"][name][found["pvals_adj"][name] <= ALPHA]
    }


def _cells(run: Run) -> tuple[str, sparse.csr_matrix, np.ndarray]:
    """A name, counts and cell types: the blood cells if they are at hand, or else made-up ones."""
    if not run.quick and (cells := blood_cells()) is not None:
        return "PBMC", sparse.csr_matrix(cells.X), cells.obs["celltype"].to_numpy(str)
    n_cells, n_genes = (1800, 60) if run.quick else (3774, 4000)
    types = run.rng.integers(6, size=n_cells)
    means = np.geomspace(0.002, 3, n_genes) * run.rng.lognormal(0, 0.5, (6, n_genes))
    counts = run.rng.poisson(means[types] * run.rng.lognormal(0, 0.4, (n_cells, 1)))
    return "Simulated", sparse.csr_matrix(counts, dtype=np.float32), types


@check("markers-null")
def markers_null(run: Run) -> Iterator[Row]:
    """False markers of a small class of cells that was drawn at random.

    The cells are dealt at random into classes of 30, or of 163, and each such class against the
    rest is one run: 125 of the first size and 115 of the second, and 3 of each for scanpy's
    Wilcoxon test. The counts are those of the blood cells if XISCAN_REFERENCE_DATA is set, and are
    otherwise simulated, with more runs. The default test must keep its limit as measured; `shift`
    is allowed the Monte Carlo error.
    scanpy corrects for ties only on request, so both are shown.
    """
    name, counts, _ = _cells(run)
    n_cells = counts.shape[0]
    by_size = DEALS if name == "PBMC" else SIMULATED_DEALS
    for size, n_deals in list(by_size.items())[: 1 if run.quick else None]:
        # The cells that are left over make one more class, which is not counted.
        classes = [str(j) for j in range(n_cells // size)]
        dealt = np.minimum(np.arange(n_cells) // size, len(classes))
        deals = [run.rng.permutation(dealt) for _ in range(n_deals)]
        for method in ("multiscale", "shift", *(() if run.quick else SCANPY)):
            if method in SCANPY:
                few = classes[:SCANPY_RUNS]
                per_run = _counted(_scanpy_hits(counts, deals[0], SCANPY[method], few), few)
            else:
                per_run = [
                    n for y in deals for n in _counted(_our_hits(counts, y, method), classes)
                ]
            case, measure = f"{name}, {size} cells: {method}", "runs with a marker"
            share = np.count_nonzero(per_run) / len(per_run)
            if method in SCANPY:
                yield Row(case, measure, share)
            elif method == "shift" or run.quick:
                yield rate_at_most(case, measure, Estimate(share, len(per_run)), FALSE_RUNS)
            else:
                yield at_most(case, measure, share, FALSE_RUNS)
            yield Row(case, "markers in a run", sum(per_run) / len(per_run), format=".2f")


def _counted(hits: Hits, classes: list[str]) -> list[int]:
    found = Counter(name for name, _ in hits)
    return [found[name] for name in classes]


@check("markers-found", quick=False)
def markers_found(run: Run) -> Iterator[Row]:
    """Markers of the true cell types, beside those of scanpy's Wilcoxon test.

    Counts are scaled to 10,000 a cell and logged, and only genes seen in over 5% of the cells are
    tested. A marker is a class and a gene with q ≤ 0.05.
    """
    name, counts, types = _cells(run)
    scaled = sparse.csr_matrix(counts.multiply(1e4 / counts.sum(axis=1)), dtype=np.float32).log1p()
    scaled = scaled[:, counts.getnnz(axis=0) > 0.05 * counts.shape[0]]
    theirs = {method: _scanpy_hits(scaled, types, ties) for method, ties in SCANPY.items()}
    for method, hits in theirs.items():
        yield Row(f"{name}: {method}", "markers", len(hits), format=",.0f")
    for test in ("multiscale", "shift"):
        case, ours = f"{name}: {test}", _our_hits(scaled, types, test)
        yield Row(case, "markers", len(ours), format=",.0f")
        for method, hits in theirs.items():
            yield at_least(case, f"share of {method}", len(ours & hits) / len(hits), SHARED_HITS)


@check("markers-pattern")
def markers_pattern(run: Run) -> Iterator[Row]:
    """The share of simulated markers whose `pattern` is the word for what was planted.

    The others are standard normal unless stated. Only genes with q ≤ 0.05 count.
    """
    rng, n_genes = run.rng, 50 if run.quick else 1000

    def normal(mean: float, sd: float) -> Callable[[Any], np.ndarray]:
        return lambda shape: rng.normal(mean, sd, shape)

    def bands(*centres: float, sd: float = 0.1) -> Callable[[Any], np.ndarray]:
        return lambda shape: rng.normal(rng.choice(centres, shape), sd)

    def poisson(mean: float) -> Callable[[Any], np.ndarray]:
        return lambda shape: rng.poisson(mean, shape)

    usual = normal(0, 1)
    planted = {
        "Shift of +1": (normal(1, 1), usual, "up"),
        "Shift of −1": (normal(-1, 1), usual, "down"),
        "A third of the spread": (normal(0, 1 / 3), usual, "middle"),
        "Three times the spread": (normal(0, 3), usual, "ends"),
        "Half at −3, half at +3": (bands(-3, 3, sd=1), usual, "ends"),
        "Half at 0, half at +4": (bands(0, 4, sd=1), usual, "up"),
        "Six bands between seven": (bands(*range(-5, 6, 2)), bands(*range(-6, 7, 2)), "mixed"),
        "Counts of 0.5 against 0.05": (poisson(0.5), poisson(0.05), "up"),
        "Counts of 0.1 against 1": (poisson(0.1), poisson(1), "down"),
    }
    for case, (own, others, word) in planted.items():
        for n_in, n_out in ((200, 200), (80, 1000)):
            values = np.vstack([own((n_in, n_genes)), others((n_out, n_genes))])
            labels = np.repeat(["in", "out"], [n_in, n_out])
            patterns = _markers(values, labels, reference="out", max_q=ALPHA)["pattern"]
            share = float((patterns == word).mean())
            yield at_least(f"{case}: {word}", f"{n_in} against {n_out:,}", share, RIGHT_PATTERNS)
