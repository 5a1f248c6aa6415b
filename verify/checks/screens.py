"""Screens: false hits among shuffled real samples, and pairs that the filters pass over."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import xiscan
from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import Estimate, Row, at_least, rate_at_most
from verify.screen_studies import awkward_study
from verify.studies import quiet_scan, reference_file
from xiscan.scoring.screen import ScreenScorer
from xiscan.settings import ScreenSettings

DATA = Path(__file__).parents[2] / "data"
# Each test, and the column of a scan that has its statistic's large-sample p-value.
_NORMAL_TAILS = {"shift": "p_kruskal", "xi": "p_wald"}


def _real_studies() -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Yield samples × genes, and the labels of as many samples."""
    probes = pd.read_parquet(DATA / "all_expression.parquet").set_index("probe").T
    clinical = pd.read_csv(DATA / "all_labels.tsv", sep="\t", dtype=str).set_index("sample")
    yield "ALL: 1,263 probes, clinical columns", probes.iloc[:, ::10], clinical
    if folder := reference_file("cll"):
        labels = pd.read_csv(folder / "mutations.tsv", sep="\t", index_col=0)
        drugs = pd.read_csv(folder / "viability.tsv.gz", sep="\t", index_col=0).T
        labels = labels[(labels.pop("Diagnosis") == "CLL") & labels.index.isin(drugs.index)]
        yield "CLL: 320 drug responses, mutations", drugs.loc[labels.index], labels
    maf = reference_file("formats/maf/tcga_laml.maf.gz")
    breast = reference_file("tcga_brca/brca_909genes_1218.tsv.gz")
    if maf and breast:
        calls = pd.read_csv(maf, sep="\t")
        samples = calls["Tumor_Sample_Barcode"].unique()
        calls = calls[calls["Variant_Classification"].str.contains("sense|Frame|Splice|stop")]
        labels = pd.crosstab(calls["Tumor_Sample_Barcode"], calls["Hugo_Symbol"]).clip(upper=1)
        labels = labels.loc[:, labels.sum() >= 5].reindex(samples, fill_value=0)
        genes = pd.read_csv(breast, sep="\t", index_col=0).T.iloc[: len(samples)]
        yield "Breast cancer: 909 genes, AML's mutations", genes, labels


def _has_hit(p_values: np.ndarray) -> bool:
    p = np.sort(p_values[~np.isnan(p_values)])
    return bool((p * len(p) <= ALPHA * np.arange(1, len(p) + 1)).any())


@check("screen-shuffled")
def shuffled_screens(run: Run) -> Iterator[Row]:
    """Screens with any hit, when real samples are shuffled against real labels"""
    n_shuffles = 10 if run.quick else 200
    for name, genes, labels in _real_studies():
        values, labels = genes.to_numpy(), labels.reset_index(drop=True)
        ours, normal = dict.fromkeys(_NORMAL_TAILS, 0), dict.fromkeys(_NORMAL_TAILS, 0)
        for _ in range(n_shuffles):
            shuffled = values[run.rng.permutation(len(values))]
            for test in ours:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", xiscan.XiscanWarning)
                    table = xiscan.screen(shuffled, labels, test=test, threads=1)
                ours[test] += len(table) > 0
            used = [line["name"] for line in table.attrs["run"]["labels"] if "hits" in line]
            options = {"test": "wald", "also": "kruskal", "min_class_size": 5}
            scans = quiet_scan(shuffled, labels, label=used, **options)
            for test, column in _NORMAL_TAILS.items():
                normal[test] += _has_hit(scans[column].to_numpy())
        for test in ours:
            rate = Estimate(ours[test] / n_shuffles, n_shuffles)
            yield rate_at_most(name, f"`{test}`", rate, ALPHA)
            yield Row(name, f"`{test}`, normal tail", normal[test] / n_shuffles)
        if run.quick:
            break


@check("screen-filter")
def filters(run: Run) -> Iterator[Row]:
    """Pairs that a screen's filters keep, with rare classes, few samples and sparse genes"""
    studies = [awkward_study(run.rng, 60, 64) for _ in range(4 if run.quick else 200)]
    for test in _NORMAL_TAILS:
        with_filter, without = (
            np.concatenate(
                [
                    ScreenScorer(comparisons, ScreenSettings(test=test), filtered=filtered).score(
                        genes, [""] * len(genes)
                    )[0]["log_p"]
                    for genes, comparisons in studies
                ]
            )
            for filtered in (True, False)
        )
        yield Row(f"`{test}`", "pairs with p ≤ 0.05", len(without), format=",.0f")
        for level, least in ((0.05, 0.99), (0.01, 0.999)):
            kept, all_pairs = ((log_p <= np.log(level)).sum() for log_p in (with_filter, without))
            yield at_least(f"`{test}`", f"kept at {level:g}", kept / all_pairs, least, ".4f")
