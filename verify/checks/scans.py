"""Whole scans through `xiscan.scan`: their false discoveries, and the ALL study."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import SIGMAS, Estimate, Row, at_least, rate_at_most, rounds_to
from verify.studies import hits_of, quiet_scan
from xiscan.simulation import simulate

DATA = Path(__file__).parents[2] / "data"
MATRIX, LABELS = DATA / "all_expression.parquet", DATA / "all_labels.tsv"
SMALL_STUDY = np.repeat(["a", "b", "c"], [9, 40, 8])
PROBES = 22_283
TESTS = ("wald", "auto", "multiscale")

Draw = Callable[[], tuple[Any, Any, set[str]]]  # matrix, labels, and the genes with a signal


def _error_rates(draw: Draw, scans: int) -> Iterator[tuple[str, Estimate, float]]:
    """For each test: the mean share of false hits, and the mean number of true ones."""
    false_shares, found = np.zeros((2, len(TESTS), scans))
    for index in range(scans):
        matrix, labels, planted = draw()
        for which, test in enumerate(TESTS):
            hits = hits_of(quiet_scan(matrix, labels, test=test, max_q=ALPHA))
            false_shares[which, index] = len(hits - planted) / max(len(hits), 1)
            found[which, index] = len(hits & planted)
    for test, shares, counts in zip(TESTS, false_shares, found, strict=True):
        yield test, Estimate(shares.mean(), scans, shares.std(ddof=1)), counts.mean()


@check("fdr-noise", quick=False)
def fdr_noise(run: Run) -> Iterator[Row]:
    """The share of scans of pure noise that report a discovery."""
    shape = (PROBES, len(SMALL_STUDY))
    study = pd.read_parquet(MATRIX).set_index("probe").to_numpy().T
    subtype = pd.read_csv(LABELS, sep="\t")["mol.biol"].to_numpy(str)

    def continuous() -> tuple[Any, Any, set[str]]:
        return run.rng.random(shape).T, SMALL_STUDY, set()

    def counts() -> tuple[Any, Any, set[str]]:
        means = np.geomspace(0.1, 20, 2000)
        return run.rng.poisson(means, (len(SMALL_STUDY), len(means))), SMALL_STUDY, set()

    def shuffled() -> tuple[Any, Any, set[str]]:
        return study, run.rng.permutation(subtype), set()

    cases: list[tuple[str, Draw, int]] = [
        ("9/40/8, 22,283 continuous genes", continuous, 150),
        ("9/40/8, 2,000 Poisson genes", counts, 60),
        ("ALL, mol.biol shuffled", shuffled, 60),
    ]
    for case, draw, scans in cases:
        for test, rate, _ in _error_rates(draw, scans):
            bounded = rate_at_most(case, test, rate, ALPHA)
            if test != "wald":
                yield bounded
            elif draw is continuous:  # shows that the limit can tell a liberal test
                yield Row(case, test, rate.value, f"> {ALPHA}", low=bounded.high)
            else:
                yield Row(case, test, rate.value)


@check("fdr-planted")
def fdr_planted(run: Run) -> Iterator[Row]:
    """The false discovery rate of scans with planted genes."""

    def small_study() -> tuple[Any, Any, set[str]]:
        values = run.rng.standard_normal((PROBES, len(SMALL_STUDY)))
        values[:200, SMALL_STUDY == "a"] += 4
        return values.T, SMALL_STUDY, set(map(str, range(200)))

    def tcga() -> tuple[Any, Any, set[str]]:
        drawn = simulate("tcga", genes=2000, planted=120, seed=run.seed())
        return drawn.matrix, drawn.labels, set(drawn.truth.index[drawn.truth["xi"] > 0])

    cases: list[tuple[str, Draw, int]] = [
        ("9/40/8, 200 of 22,283", small_study, 6 if run.quick else 20),
        ("TCGA-shaped, 120 of 2,000", tcga, 20),
    ]
    for case, draw, scans in cases[: 1 if run.quick else None]:
        for test, rate, found in _error_rates(draw, scans):
            if test == "wald":
                yield Row(f"{case}, {test}", "false share of hits", rate.value)
            else:
                limit = ALPHA + SIGMAS * rate.sd / np.sqrt(scans)
                yield Row(
                    f"{case}, {test}", "false share of hits", rate.value, f"≤ {ALPHA}", high=limit
                )
            yield Row(f"{case}, {test}", "planted genes found", found, low=1, format=".0f")


@check("all-study")
def all_study(run: Run) -> Iterator[Row]:
    """Probes found in the ALL study at a false discovery rate of 5%."""
    for label in ("mol.biol",) if run.quick else ("mol.biol", "lineage", "BT", "sex"):
        table = quiet_scan(MATRIX, LABELS, label=label, also="kruskal")
        kruskal = set(table.loc[stats.false_discovery_control(table["p_kruskal"]) <= ALPHA, "gene"])
        multiscale = hits_of(quiet_scan(MATRIX, LABELS, label=label, test="multiscale"))
        counts = {
            "auto": len(hits_of(table)),
            "Kruskal": len(kruskal),
            "shift": len(hits_of(quiet_scan(MATRIX, LABELS, label=label, test="shift"))),
            "multiscale": len(multiscale),
            "Kruskal alone": len(kruskal - multiscale),
            "multiscale alone": len(multiscale - kruskal),
        }
        rows = {name: Row(label, name, count, format=".0f") for name, count in counts.items()}
        rows["shift"] = at_least(label, "shift", counts["shift"], 0.95 * len(kruskal), ".0f")
        if label == "mol.biol":
            rows["auto"] = rounds_to(label, "auto", counts["auto"], "23")
            rows["Kruskal"] = rounds_to(label, "Kruskal", counts["Kruskal"], "801")
            rows["multiscale"] = at_least(label, "multiscale", counts["multiscale"], 801, ".0f")
        yield from rows.values()
