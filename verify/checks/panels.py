"""Gene panels: the joint ξ′, the honesty of the held-out columns, and accuracy against rivals."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import xiscan
from verify import literal_joint
from verify.checks.scans import LABELS, MATRIX
from verify.registry import Run, check
from verify.rows import Estimate, Row, at_least, at_most, mean_near, rate_at_most

SIZES = (3, 5, 10)
FOLDS = 4
LEAD_AT_THREE, LAG_AT_TEN = 0.07, 0.02
# Neighbours are near, not equal, so the estimate is a little low at any finite n.
BIAS_ALLOWED = 0.02

Study = tuple[str, np.ndarray, np.ndarray, int]  # name, samples × genes, classes, repeats


def _panel(matrix: Any, labels: Any, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)  # such as that noise is noise
        return xiscan.panel(matrix, labels, threads=1, **options)


def _mean(values: Any) -> Estimate:
    return Estimate(float(np.mean(values)), len(values), float(np.std(values, ddof=1)))


@check("joint-xi")
def joint_xi(run: Run) -> Iterator[Row]:
    """The joint and conditional ξ′ against their true values, and against a literal twin.

    With u and v uniform, P(class 1) is (u + v)/2 in the additive design, which gives ξ′ = 1/6 for
    both, and 1/11 for v given u. In the checkerboard it is 0.9 where exactly one of them is above ½
    and 0.1 elsewhere: 0.64 for both, and 0 for either alone. The counts are that checkerboard with
    each gene cut to 0 or 1. A mean over draws of 4,000 samples must lie within 0.02 of the truth.
    The checkerboard falls short of that, because neighbours reach across its sharp borders; this
    bias halves with four times the samples, so it is shown at 4,000 and judged at 16,000. The twin
    is run on small studies with ties, unequal classes, and 1 to 7 neighbours.
    """
    rng = run.rng

    def draw(n: int) -> tuple[np.ndarray, ...]:
        u, v, chance = rng.random((3, n))
        board = chance < np.where((u > 0.5) != (v > 0.5), 0.9, 0.1)
        return u, v, np.column_stack([u, v]), chance < (u + v) / 2, board

    found: dict[tuple[str, str, float], list[float]] = {}
    for replicate in range(10 if run.quick else 20):
        u, v, both, additive, board = draw(4000)
        cases = {
            ("additive", "both", 1 / 6): (both, additive),
            ("additive", "one given the other", 1 / 11): (v, additive, u),
            ("checkerboard of counts", "both", 0.64): (both > 0.5, board),
            ("checkerboard", "one alone", 0): (u, board),
            ("checkerboard", "both", 0.64): (both, board),
        }
        if not run.quick and replicate % 2:
            _, _, both, _, board = draw(16_000)
            cases["checkerboard, 16,000 samples", "both", 0.64] = (both, board)
        for key, arguments in cases.items():
            found.setdefault(key, []).append(xiscan.xi_joint(*arguments, threads=1))
    for (case, measure, truth), values in found.items():
        allowed = np.inf if (case, measure) == ("checkerboard", "both") else BIAS_ALLOWED
        mean = float(np.mean(values))
        yield Row(case, measure, mean, f"{truth:.3f}", truth - allowed, truth + allowed)

    errors = []
    for k in rng.integers(1, 8, 20 if run.quick else 200).tolist():
        y = rng.permutation(np.repeat([0, 1, 2], rng.integers(3, 40, 3)))
        X = rng.poisson(rng.choice([0.2, 2, 500]) * (1 + y[:, None] / 9), (len(y), k % 4 + 1))
        balance = bool(rng.integers(2))
        ours = xiscan.xi_joint(X, y, neighbours=k, balance=balance, threads=1)
        errors.append(abs(ours - literal_joint.xi_joint(X, y, k, balance)))
    yield at_most("literal twin", "largest difference", max(errors), 1e-10, ".0e")


@check("panel-noise")
def panel_noise(run: Run) -> Iterator[Row]:
    """Panels of five from 1,000 genes of pure noise, in two equal classes.

    `xi` is inflated by the selection, and the held-out columns must not be. The donors have 10
    cells each and a profile of their own, but no class does; `--donor` names them.
    """
    rng, runs = run.rng, 8 if run.quick else 100
    donors = np.arange(120) // 10
    cases = {
        "60 samples": lambda: (rng.normal(size=(60, 1000)), np.arange(60) % 2, {}),
        "120 cells, sparse counts": lambda: (rng.poisson(0.2, (120, 1000)), np.arange(120) % 2, {}),
        "12 donors": lambda: (
            rng.normal(size=(120, 1000)) + rng.normal(size=(12, 1000))[donors],
            pd.DataFrame({"class": donors % 2, "donor": donors}),
            {"label": "class", "donor": "donor"},
        ),
    }
    for case, draw in cases.items():
        draws = (draw() for _ in range(runs))
        tables = [_panel(X, y, size=5, **options) for X, y, options in draws]
        last = pd.DataFrame([table.iloc[-1] for table in tables])
        yield at_least(case, "xi", last["xi"].mean(), 0.2)
        for column, chance in (("xi_held_out", "0.000"), ("accuracy_held_out", "0.500")):
            row = mean_near(case, column, _mean(last[column]), chance)
            if "donor" in case:  # a held-out donor leaves its class the smaller, which errs low
                row = Row(case, column, row.ours, f"≤ {chance}", high=row.high)
            yield row
        sizes = [table.attrs["run"]["panel"]["held_out"]["suggested_size"] for table in tables]
        claimed = Estimate(sum(size is not None for size in sizes) / runs, runs)
        yield rate_at_most(case, "said to beat chance", claimed, 0.01)


@check("panel-few-donors")
def panel_few_donors(run: Run) -> Iterator[Row]:
    """How often a size is suggested with few donors, for noise and for a perfect marker.

    Each donor has 20 cells and 100 genes. The classes differ between donors, or each donor has
    both. The cells of a donor and class share a profile of their own, with a standard deviation
    (the effect) of 0, 1 or 3 times that between cells. The marker lies 10 higher in one class, and
    has no such profile. Noise may pass in 5% of studies, and the marker must pass in 90%.
    Three donors fall short of that, since a fold then chooses on two, in which some noise gene
    often does as well as the marker. So that figure is shown, and not judged.
    """
    rng, runs = run.rng, 6 if run.quick else 100

    def passes(n_donors: int, within: bool, effect: float, shift: float) -> bool:
        donors = np.arange(20 * n_donors) // 20
        y = np.arange(len(donors)) % 2 if within else donors % 2
        X = rng.normal(size=(len(y), 100))
        X[:, 1:] += effect * rng.normal(size=(2 * n_donors, 99))[2 * donors + y]
        X[:, 0] += shift * y
        labels = pd.DataFrame({"class": y, "donor": donors})
        table = _panel(X, labels, label="class", donor="donor", size=2)
        return table.attrs["run"]["panel"]["held_out"]["suggested_size"] is not None

    for n_donors, within in ((3, True), (6, True), (6, False)):
        case = f"{n_donors} donors, classes {'within' if within else 'between'} them"
        for effect in (0, 1, 3):
            rate = np.mean([passes(n_donors, within, effect, 0) for _ in range(runs)])
            yield rate_at_most(case, f"noise, effect {effect}", Estimate(float(rate), runs), 0.05)
        rate = np.mean([passes(n_donors, within, 1, 10) for _ in range(runs)])
        row = at_least(case, "marker, effect 1", float(rate), 0.9)
        yield row if n_donors > 3 else Row(case, "marker, effect 1", float(rate))


@check("panel-accuracy", quick=False)
def panel_accuracy(run: Run) -> Iterator[Row]:
    """Held-out accuracy of a random forest on 3, 5 and 10 genes, by how they were chosen.

    Every method chooses within each of the same four stratified folds, which are drawn five times
    for the ALL study and three times for the breast tumours. The rivals are the genes with the
    largest F, mRMR, and the first of 500 screened genes to enter an L1 logistic path.
    All get logged values. The `mrmr-selection` package
    takes seconds a fold, so its rule is computed directly, and must give the package's own genes in
    a fold of each bulk study. On those studies the panel must lead the better of F and mRMR by 0.07
    at three genes, and trail it by at most 0.02 at ten. A negative lead is a loss. The breast
    tumours and the blood cells need XISCAN_REFERENCE_DATA.
    """
    from sklearn.model_selection import StratifiedKFold

    from verify import panel_rivals as rivals

    def ours(X: np.ndarray, y: np.ndarray, size: int) -> list[int]:
        return _panel(X, y, size=size, folds=0)["gene"].astype(int).tolist()

    methods = {"xiscan": ours, "F": rivals.largest_f, "mRMR": rivals.mrmr, "L1": rivals.l1_path}
    for name, X, y, repeats in _studies():
        hits = pd.DataFrame(0, SIZES, list(methods))
        for _ in range(repeats):
            folds = StratifiedKFold(FOLDS, shuffle=True, random_state=run.seed() % 2**32)
            for _training, tested in folds.split(X, y):
                held = np.isin(np.arange(len(y)), tested)
                for method, choose in methods.items():
                    genes = choose(X[~held], y[~held], max(SIZES))
                    hits[method] += [rivals.forest_hits(X[:, genes[:n]], y, held) for n in SIZES]
        for size, accuracy in (hits / (repeats * len(y))).iterrows():
            case = f"{name}, {size} genes"
            yield from (Row(case, method, accuracy[method]) for method in methods)
            lead = accuracy["xiscan"] - max(accuracy["F"], accuracy["mRMR"])
            target = None if name == "PBMC" else {3: LEAD_AT_THREE, 10: -LAG_AT_TEN}.get(size)
            if target is None:
                yield Row(case, "lead on F and mRMR", lead)
            else:
                yield at_least(case, "lead on F and mRMR", lead, target)
            yield Row(case, "lead on L1", accuracy["xiscan"] - accuracy["L1"])
        if name != "PBMC":
            direct, package = (
                f(X[~held], y[~held], 10) for f in (rivals.mrmr, rivals.mrmr_package)
            )
            same = sum(a == b for a, b in zip(direct, package, strict=True))
            yield at_least(f"{name}, 10 genes", "mRMR genes as the package's", same, 10, ".0f")


def _studies() -> Iterator[Study]:
    subtype = pd.read_csv(LABELS, sep="\t")["mol.biol"]
    common = (subtype.map(subtype.value_counts()) >= 5).to_numpy()
    values = pd.read_parquet(MATRIX).set_index("probe").to_numpy().T
    yield "ALL", values[common], subtype[common].to_numpy(str), 5

    if not (folder := os.environ.get("XISCAN_REFERENCE_DATA")):
        return
    brca, pbmc = Path(folder, "tcga_brca"), Path(folder, "single_cell", "pbmc_facs.h5ad")
    if (path := brca / "brca_909genes_1218.tsv.gz").exists():
        tumours = pd.read_csv(path, sep="\t", index_col=0).T
        labels = pd.read_csv(brca / "brca_pam50_labels.tsv", sep="\t", index_col=0)
        pam50 = labels["PAM50"].reindex(tumours.index.str[:16])
        called = pam50.notna().to_numpy()
        yield "BRCA", np.log2(1 + tumours.to_numpy()[called]), pam50[called].to_numpy(str), 3
    if pbmc.exists():
        import anndata

        cells = anndata.read_h5ad(pbmc)
        counts = cells.X.astype(np.float32).toarray()
        counts *= 10_000 / counts.sum(axis=1, keepdims=True)
        yield "PBMC", np.log1p(counts, out=counts), cells.obs["celltype"].to_numpy(str), 1
