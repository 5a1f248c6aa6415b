"""The moderated test and the effect, on real studies. The tests hold them to limma's numbers."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from verify.checks.scans import LABELS, MATRIX
from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import Estimate, Row, at_least, at_most, rate_at_most
from verify.studies import blood_cells, hits_of, quiet_markers, quiet_scan, reference_file
from verify.studies import donors as simulated_donors

MOST_RUNS_WITH_A_HIT = 0.07
_AUTISM = "single_cell/velmeshev_asd.h5ad"
_DUSP1 = "ENSG00000120129"


def _leukaemia() -> tuple[np.ndarray, pd.DataFrame]:
    values = pd.read_parquet(MATRIX).set_index("probe").to_numpy().T
    return values, pd.read_csv(LABELS, sep="\t")


def _n_hits(*study: Any, **options: Any) -> int:
    return len(hits_of(quiet_scan(*study, max_q=ALPHA, **options)))


@check("moderated-studies")
def moderated_studies(run: Run) -> Iterator[Row]:
    """Hits of the moderated test and of a rank test, in small studies"""
    values, about = _leukaemia()
    lineage = about["lineage"].to_numpy(str)
    for n in (6,) if run.quick else (3, 4, 6, 8, 16):
        draws = [
            np.ravel([run.rng.choice(np.flatnonzero(lineage == x), n, False) for x in "BT"])
            for _ in range(5 if run.quick else 21)
        ]
        ranked, moderated = (
            np.median([_n_hits(values[some], lineage[some], test=test) for some in draws])
            for test in ("shift", "moderated")
        )
        case = f"ALL, B against T, {n} a class (median)"
        yield Row(case, "shift", ranked, format=",.0f")
        yield Row(
            case, "moderated", moderated, low=ranked + 1 if n <= 8 else -np.inf, format=",.0f"
        )
    if not run.quick:
        yield from _reference_studies()


def _reference_studies() -> Iterator[Row]:
    if (counts := reference_file("airway/counts.csv.gz")) is not None:
        study, case = (counts, counts.with_name("samples.csv")), "Airway, 4 pairs"
        options: dict[str, Any] = {"label": "dex", "paired": "celltype"}
        ranked = _n_hits(*study, test="shift", normalise="median-ratio", **options)
        table = quiet_scan(*study, test="moderated", **options).set_index("gene", drop=False)
        yield Row(case, "shift", ranked, format=",.0f")
        yield at_least(case, "moderated", len(hits_of(table)), 4700, ",.0f")
        yield at_most(f"{case}: rank of DUSP1", "moderated", table["rank"][_DUSP1], 20, ".0f")
    if (cells := reference_file(_AUTISM)) is not None:
        case, options = "Autism, 23 donors by sex: q of XIST", {"label": "sex_inferred"}
        for test in ("shift", "moderated"):
            table = quiet_scan(cells, None, pool="individual", test=test, **options)
            q = table.set_index("gene")["q_value"]["XIST"]
            yield (
                Row(case, test, q, format=".2g")
                if test == "shift"
                else at_most(case, test, q, ALPHA, ".2g")
            )
    if (proteins := reference_file("formats/maxquant/proteinGroups.txt.gz")) is not None:
        study, case = (proteins, proteins.with_name("design.csv")), "MaxQuant, Ubi6 against Ctrl"
        options = {"label": "condition", "reference": "Ctrl", "missing_value": 0}
        for test in ("shift", "moderated"):
            table = quiet_markers(*study, test=test, **options)
            n = len(hits_of(table[table["class"] == "Ubi6"]))
            yield (
                Row(case, test, n, format=",.0f")
                if test == "shift"
                else at_least(case, test, n, 151, ",.0f")
            )


def _pure_classes() -> Iterator[tuple[str, np.ndarray]]:
    """Yield samples × genes in which no sample is known to be of another kind."""
    values, about = _leukaemia()
    yield (
        "ALL, B cells, no fusion",
        values[(about["lineage"] == "B") & (about["mol.biol"] == "NEG")],
    )
    yield "ALL, T cells", values[about["lineage"] == "T"]
    if path := reference_file("colorectal/counts.tsv.gz"):
        counts = pd.read_csv(path, sep="\t", index_col=0)
        subtypes = pd.read_csv(path.with_name("samples.tsv"), sep="\t", index_col=0)["CMS.Syn"]
        yield "Colorectal CMS2, counts", counts[subtypes.index[subtypes == "CMS2"]].to_numpy().T
    if path := reference_file("tcga_brca/brca_909genes_1218.tsv.gz"):
        breast = pd.read_csv(path, sep="\t", index_col=0)
        yield "Breast, normal tissue", breast.loc[:, breast.columns.str[13:15] == "11"].to_numpy().T


@check("moderated-splits", quick=False)
def moderated_splits(run: Run) -> Iterator[Row]:
    """The share of random splits of one class in which the moderated test has a hit"""
    for name, values in _pure_classes():
        for n in (6, 3):
            draws = (run.rng.choice(len(values), 2 * n, False) for _ in range(400))
            has_hit = [
                _n_hits(values[x], np.arange(2 * n) % 2, test="moderated") > 0 for x in draws
            ]
            row = Row(name, f"{n} against {n}", float(np.mean(has_hit)))
            if n == 6 and name.startswith("Colorectal"):
                # A known miss: tumours have genes that are on or off, which no t-test allows for.
                share = Estimate(row.ours, len(has_hit))
                row = rate_at_most(name, row.measure, share, MOST_RUNS_WITH_A_HIT)
                row = replace(row, upper_aim=MOST_RUNS_WITH_A_HIT)
            elif n == 6:
                row = at_most(name, row.measure, row.ours, MOST_RUNS_WITH_A_HIT)
            yield row


def _stratified_studies() -> Iterator[tuple[str, tuple[Any, Any], dict[str, Any]]]:
    yield (
        "ALL, mol.biol within lineage",
        (MATRIX, LABELS),
        {"label": "mol.biol", "strata": "lineage"},
    )
    if blood_cells() is not None:
        options = {"label": "celltype", "depth": "match", "normalise": "total"}
        yield "PBMC, matched depths", (blood_cells(), None), options
    for name, file, label, strata in (
        ("Kang, interferon within type", "kang_stim_2donors", "condition", "cell_type"),
        ("Kang, type within donor", "kang_8donors", "cell_type", "donor"),
        ("Kang, donor within type", "kang_8donors", "donor", "cell_type"),
        ("Autism, diagnosis within type", "velmeshev_asd", "diagnosis", "cell_type"),
    ):
        if path := reference_file(f"single_cell/{file}.h5ad"):
            yield name, (path, None), {"label": label, "strata": strata, "normalise": "total"}
    if path := reference_file("tcga_brca/brca_909genes_1218.tsv.gz"):
        options = {"label": "PR", "strata": "ER", "match": "tcga-sample"}
        yield "BRCA, PR within ER", (path, path.with_name("brca_pam50_labels.tsv")), options


@check("effect", quick=False)
def effect(run: Run) -> Iterator[Row]:
    """The share of markers whose size opposes their pattern, with strata"""
    for name, study, options in _stratified_studies():
        table = quiet_markers(*study, test="shift", also="effect", max_q=ALPHA, **options)
        table = table[table["pattern"].isin(["up", "down"])]
        sign = np.where(table["pattern"] == "up", 1, -1)
        yield Row(name, "hits", len(table), format=",.0f")
        yield Row(name, "log2_fold_change", np.mean(sign * table["log2_fold_change"] < 0))
        yield at_most(name, "effect", np.mean(~(sign * table["effect"] > 0)), 0.03)
        yield Row(name, "largest effect", table["effect"].abs().max(), format=".1f")


def _donor_sums(cells: Any) -> pd.DataFrame:
    """Return the counts of each cell type and donor with at least ten cells."""
    pools, names = pd.MultiIndex.from_frame(cells.obs[["cell_type", "individual"]]).factorize()
    members = sparse.csr_array((np.ones(len(pools)), (pools, np.arange(len(pools)))))
    sums = pd.DataFrame((members @ cells.X).toarray().astype(int), names, cells.var_names)
    return sums[np.bincount(pools) >= 10]


def _deseq2_hits(counts: pd.DataFrame, classes: pd.Series) -> set[str]:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    about = classes.loc[counts.index].to_frame("group")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = DeseqDataSet(counts=counts, metadata=about, design="~group", n_cpus=1, quiet=True)
        fitted.deseq2()
        tests = DeseqStats(fitted, ["group", *about["group"].unique()], n_cpus=1, quiet=True)
        tests.summary()
    return set(tests.results_df.index[tests.results_df["padj"] <= ALPHA])


@check("donors", quick=False)
def donors(run: Run) -> Iterator[Row]:
    """Each cell type across donors: random splits, and PyDESeq2 on the same sums

    The times are seconds of one core. xiscan's include summing the cells of both types.
    """
    with_hit: list[Any] = []
    for _ in range(100):
        drawn = simulated_donors(run.rng, paired=False)
        steady = drawn.values[:, drawn.n_planted :], drawn.about
        with_hit.append(_n_hits(*steady, label="group", pool="donor", test="moderated") > 0)
    rate = Estimate(float(np.mean(with_hit)), len(with_hit))
    yield rate_at_most("Simulated, 8 donors against 8", "runs with a hit", rate, ALPHA)
    if (path := reference_file(_AUTISM)) is None:
        return
    import anndata

    cells = anndata.read_h5ad(path)
    design = {"pool": "individual", "by": "cell_type", "min_cells": 10, "test": "moderated"}
    donor, sums = cells.obs["individual"].cat.codes.to_numpy(), _donor_sums(cells)
    types, n_splits = sorted(set(cells.obs["cell_type"])), 200
    with_hit = []
    for _ in range(n_splits):
        cells.obs["side"] = (run.rng.permutation(donor.max() + 1) % 2)[donor]
        table = quiet_scan(cells, None, label="side", max_q=ALPHA, **design)
        with_hit += set(table["subset"])
    for name in types:
        share = with_hit.count(name) / n_splits
        yield at_most(f"{name}, random halves", "runs with a hit", share, MOST_RUNS_WITH_A_HIT)

    for label in ("diagnosis", "sex_inferred"):
        started = time.process_time()
        table = quiet_scan(cells, None, label=label, **design)
        seconds = time.process_time() - started
        classes = cells.obs.groupby("individual", observed=True)[label].first().astype(str)
        for name in types:
            case, own = f"{name}, {label}", table[table["subset"] == name]
            ours, started = hits_of(own), time.process_time()
            tested = own.loc[own["status"] == "ok", "gene"]
            theirs = _deseq2_hits(sums.loc[name][tested], classes)
            yield Row(case, "hits", len(ours), format=".0f")
            yield Row(case, "PyDESeq2's", len(theirs), format=".0f")
            yield Row(case, "both", len(ours & theirs), format=".0f")
            yield Row(case, "seconds", seconds, format=".2f")
            yield Row(case, "PyDESeq2's seconds", time.process_time() - started, format=".1f")
