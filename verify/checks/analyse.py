"""`xiscan analyse`, given only the files and the label: its hits, its nulls and its time."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import xiscan
from verify.checks.scans import LABELS, MATRIX
from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import Estimate, Row, at_least, at_most, rate_at_most
from verify.studies import blood_cells, reference_file

LEAST_SHARE, MOST_RUNS_WITH_A_HIT, MOST_TIME = 0.9, 0.07, 1.3
TESTS = ("auto", "shift", "multiscale", "adaptive", "moderated")
PLAIN_TOTALS: dict[str, Any] = {"normalise": "total"}
SCALINGS: list[dict[str, Any]] = [
    {"normalise": "median-ratio"},
    PLAIN_TOTALS,
    {"depth": "thin"},
]
# Model-written, from the usual accounts of blood cells.
KNOWN_MARKERS = {
    "CD19+ B": "CD79A CD79B MS4A1 CD74 HLA-DRA CD19",
    "CD14+ Monocyte": "LYZ S100A8 S100A9 CD14 CST3 TYROBP FCN1",
    "CD56+ NK": "GNLY NKG7 GZMB PRF1 KLRD1 FCGR3A",
    "CD34+": "CD34 SPINK2 PRSS57 CYTL1 SOX4 EGFL7 GATA2",
    "CD8+ Cytotoxic T": "CD8A CD8B CCL5 GZMK CD3D CD3E",
    "CD8+/CD45RA+ Naive Cytotoxic": "CD8A CD8B CCR7 LEF1 CD3D CD3E",
    "CD4+/CD45RA+/CD25- Naive T": "CCR7 LEF1 SELL CD3D CD3E IL7R",
    "CD4+/CD45RO+ Memory": "IL7R IL32 LTB CD3D CD3E KLRB1",
    "CD4+/CD25 T Reg": "FOXP3 IL2RA CTLA4 IL32 CD3D CD3E",
    "CD4+ T Helper2": "IL7R CD3D CD3E LTB CCR7 CD4",
}
_LIMMA = """
suppressMessages(library(limma))
files <- commandArgs(TRUE)
y <- as.matrix(read.csv(files[1], header = FALSE))
about <- read.csv(files[2], colClasses = "factor")
design <- model.matrix(~ ., about)
fit <- eBayes(lmFit(y, design), trend = TRUE)
cat(sum(topTable(fit, grep("^group", colnames(design)), Inf)$adj.P.Val <= 0.05, na.rm = TRUE))
"""


@dataclass(frozen=True)
class RealStudy:
    name: str
    matrix: Path
    labels: Path | None
    label: str
    values: str = "logs"  # or "counts", "intensities" or "cells"
    sound: Sequence[dict[str, Any]] = ({},)  # each is tried with every test
    blocks: list[str] = field(default_factory=list)


def _real_studies() -> Iterator[RealStudy]:
    for label in ("mol.biol", "lineage"):
        yield RealStudy(f"Leukaemia, {label}", MATRIX, LABELS, label)
    if path := reference_file("colorectal/counts.tsv.gz"):
        for label in ("CMS.Syn", "MSI"):
            about = path.with_name("samples.tsv")
            yield RealStudy(f"Colorectal, {label}", path, about, label, "counts", SCALINGS)
    if path := reference_file("airway/counts.csv.gz"):
        sound = [scaling | {"paired": "celltype"} for scaling in SCALINGS]
        about = path.with_name("samples.csv")
        yield RealStudy("Airway, dex", path, about, "dex", "counts", sound, ["celltype"])
    if path := reference_file("tcga_brca/brca_pam50_expression.tsv"):
        about = path.with_name("brca_pam50_labels.tsv")
        yield RealStudy("BRCA, 50 genes, ER_PR", path, about, "ER_PR")
        path, sound = path.with_name("brca_909genes_1218.tsv.gz"), [{"match": "tcga-sample"}]
        yield RealStudy("BRCA, 909 genes, PAM50", path, about, "PAM50", "logs", sound)
    if path := reference_file("formats/maxquant/proteinGroups.txt.gz"):
        sound = [{"missing_value": 0}, {"missing_value": 0, "paired": "replicate"}]
        sound += [options | {"min_detected": n} for options in sound for n in (7, 9, 12)]
        about = path.with_name("design.csv")
        yield RealStudy("MaxQuant, condition", path, about, "condition", "intensities", sound)
    if path := reference_file("single_cell/kang_stim_2donors.h5ad"):
        design: dict[str, Any] = {"pool": "donor", "by": "cell_type"}
        scalings = [{}, *(x for x in SCALINGS if x != PLAIN_TOTALS)]
        sound = [design | x | {"min_cells": n} for x, n in product(scalings, (1, 10))]
        yield RealStudy("Kang, interferon", path, None, "condition", "cells", sound)


def _quietly(function: Callable[..., Any], *study: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        return function(*study, threads=1, **options)


def _n_hits(table: pd.DataFrame) -> int:
    return int((table["q_value"] <= ALPHA).sum())


def _best_by_hand(study: RealStudy) -> int:
    found = []
    for options, test in product(study.sound, TESTS):
        given = {"label": study.label, "test": test, "ci": None, **options}
        found.append(_n_hits(_quietly(xiscan.scan, study.matrix, study.labels, **given)))
    return max(found)


def _as_frames(study: RealStudy) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return genes × samples and the table of samples, as pandas reads them."""
    assert study.labels is not None
    about = pd.read_csv(study.labels, sep=None, engine="python", index_col=0, dtype=str)
    if study.matrix == MATRIX:
        values = pd.read_parquet(MATRIX).set_index("probe")
        return values, about.set_axis(values.columns)
    values = pd.read_csv(
        study.matrix, sep="," if ".csv" in study.matrix.name else "\t", index_col=0
    )
    if study.values == "intensities":
        values = values.rename(columns=lambda name: name.removeprefix("LFQ intensity "))
    if values.index.isin(about.index).any():
        values = values.T
    if "909" in study.matrix.name:
        values.columns = values.columns.str[:16]
    values = values.loc[:, values.columns.isin(about.index)]
    return values, about.loc[values.columns]


def _limma_hits(study: RealStudy) -> int | None:
    """Return the hits of limma-trend's F-test, if R and limma are installed."""
    if study.values == "cells" or not shutil.which("Rscript"):
        return None
    values, about = _as_frames(study)
    about = about[[*study.blocks, study.label]].dropna().rename(columns={study.label: "group"})
    y = values.loc[:, values.columns.isin(about.index)].to_numpy(float)
    if study.values == "counts":  # log-CPM by the median of ratios, of genes with enough counts
        logs = np.log(y[(y > 0).all(axis=1)])
        factors = np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
        sizes = factors * np.exp(np.log(y.sum(axis=0) / factors).mean())
        enough = (y / sizes * np.median(sizes) >= 10).sum(axis=1) >= about[
            "group"
        ].value_counts().min()
        prior = 2 * sizes / sizes.mean()
        y = np.log2(1e6 * (y[enough] + prior) / (sizes + 2 * prior))
    elif study.values == "intensities":
        y = np.log2(np.where(y > 0, y, np.nan))[(y > 0).any(axis=1)]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("limma.R", "y.csv", "about.csv")]
        files[0].write_text(_LIMMA)
        pd.DataFrame(y).to_csv(files[1], header=False, index=False)
        about.to_csv(files[2], index=False)
        done = subprocess.run(["Rscript", *files], capture_output=True, text=True)
    if done.returncode and "there is no package" in done.stderr:
        return None
    done.check_returncode()
    return int(done.stdout)


@check("analyse-hits", quick=False)
def analyse_hits(run: Run) -> Iterator[Row]:
    """The hits of xiscan analyse, against the best sound options and limma-trend

    The best is the most hits of any of five tests, with each way to scale counts and the study's
    pairs or donors. In Kang's cells, plain totals give more hits than analyse, and are shown apart:
    the genes that interferon raises swell those totals, and the extra hits are genes that then seem
    to fall. limma is run where R has it. The lists of known markers are model-written.
    """
    for study in _real_studies():
        analysis = _quietly(xiscan.analyse, study.matrix, study.labels, label=study.label)
        ours = _n_hits(analysis.scan)
        yield Row(study.name, "hits", ours, format=",.0f")
        for rival, theirs in {"best": _best_by_hand(study), "limma": _limma_hits(study)}.items():
            if theirs is not None:
                yield Row(study.name, rival, theirs, format=",.0f")
                yield at_least(study.name, f"share of {rival}", ours / theirs, LEAST_SHARE, ".2f")
        if study.values == "cells":
            options = study.sound[0] | PLAIN_TOTALS
            share = ours / _best_by_hand(replace(study, sound=[options]))
            yield Row(study.name, "share of plain totals", share, format=".2f", aim=LEAST_SHARE)
    if blood_cells() is not None:
        markers = _quietly(xiscan.analyse, blood_cells(), label="celltype").markers
        names = markers["gene_name"].fillna(markers["gene"])
        for name, known in KNOWN_MARKERS.items():
            first = names[markers["class"] == name].head(10)
            n_known = first.isin(known.split()).sum()
            yield at_least(f"PBMC, {name}", "known in first 10", n_known, 1, ".0f")


Null = Callable[[], tuple[Any, Any]]  # draws a matrix and its samples' table, with a column "group"


def _halves(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.permutation(n) % 2


def _bulk_nulls(rng: np.random.Generator) -> Iterator[tuple[str, Null]]:
    def shuffled(values: np.ndarray, sizes: Sequence[int], kept: float = 1) -> Null:
        def draw() -> tuple[Any, Any]:
            groups = np.repeat(np.arange(len(sizes)), sizes)
            drawn = values[rng.choice(len(values), len(groups), replace=False)]
            if kept < 1:
                drawn = rng.binomial(drawn, np.where(groups == 0, kept, 1)[:, np.newaxis])
            return drawn, pd.DataFrame({"group": groups})

        return draw

    studies = {study.name: study for study in _real_studies()}
    leukaemia = _as_frames(studies["Leukaemia, lineage"])[0].to_numpy().T
    yield "Leukaemia, shuffled, 6 a class", shuffled(leukaemia, [6, 6])
    yield "Leukaemia, shuffled, 74 + 37 + 10 + 6", shuffled(leukaemia, [74, 37, 10, 6])
    if study := studies.get("Colorectal, MSI"):
        counts = _as_frames(study)[0].to_numpy().T.astype(int)
        yield "Colorectal, shuffled, 6 a class", shuffled(counts, [6, 6])
        yield "Colorectal, shuffled, 23 + 6", shuffled(counts, [23, 6])
        yield "Colorectal, shuffled, 80 + 6", shuffled(counts, [80, 6])
        yield "Colorectal, one class halved, 6 a class", shuffled(counts, [6, 6], 0.5)
        yield "Colorectal, one class halved, 20 a class", shuffled(counts, [20, 20], 0.5)
    if study := studies.get("BRCA, 909 genes, PAM50"):
        breast = _as_frames(study)[0].to_numpy().T
        yield "BRCA, shuffled, 6 a class", shuffled(breast, [6, 6])
        yield "BRCA, shuffled, 100 a class", shuffled(breast, [100, 100])
    if study := studies.get("MaxQuant, condition"):
        yield "MaxQuant, shuffled, 6 a class", shuffled(_as_frames(study)[0].to_numpy().T, [6, 6])


def _cell_nulls(rng: np.random.Generator) -> Iterator[tuple[str, Null]]:
    import anndata

    if path := reference_file("single_cell/kang_stim_2donors.h5ad"):
        kang = anndata.read_h5ad(path)
        kang = kang[kang.obs["condition"] == kang.obs["condition"].iloc[0]]
        counts, types = kang.X.toarray().astype(int), kang.obs["cell_type"].cat.codes.to_numpy()

        def thinned() -> tuple[Any, Any]:
            groups = _halves(rng, len(types))
            drawn = rng.binomial(counts, np.where(groups, 0.7, 1)[:, np.newaxis])
            return drawn, pd.DataFrame({"group": groups, "cell_type": types})

        def mixed() -> tuple[Any, Any]:
            groups = rng.random(len(types)) < np.where(types % 2, 0.75, 0.25)
            return counts, pd.DataFrame({"group": groups, "cell_type": types})

        yield "Kang, cells of one class thinned", thinned
        yield "Kang, cell types mixed differently", mixed
    if path := reference_file("single_cell/velmeshev_asd.h5ad"):
        brain = anndata.read_h5ad(path)
        donors, kinds = (brain.obs[x].cat.codes.to_numpy() for x in ("individual", "cell_type"))

        def split(share_lost: float) -> Null:
            def draw() -> tuple[Any, Any]:
                groups = _halves(rng, donors.max() + 1)[donors]
                kept = (groups != kinds) | (rng.random(len(kinds)) >= share_lost)
                about = pd.DataFrame({"group": groups, "donor": donors, "cell_type": kinds})
                return brain.X[kept], about[kept].reset_index(drop=True)

            return draw

        yield "Autism, donors split at random", split(0)
        yield "Autism, and types mixed differently", split(0.6)


@check("analyse-nulls", quick=False)
def analyse_nulls(run: Run) -> Iterator[Row]:
    """The share of runs of xiscan analyse that have a hit where nothing differs

    A line has 50 runs of a bulk study, or 20 of cells, where each subset counts as a run. A line's
    limit allows for chance; that of all lines together does not.
    """
    everything: Counter[bool] = Counter()
    nulls = [(*x, 50) for x in _bulk_nulls(run.rng)] + [(*x, 20) for x in _cell_nulls(run.rng)]
    for name, draw, n_runs in nulls:
        has_hit = Counter(x for _ in range(n_runs) for x in _subsets_with_a_hit(*draw()))
        everything += has_hit
        share = Estimate(has_hit[True] / has_hit.total(), has_hit.total())
        yield rate_at_most(name, "runs with a hit", share, MOST_RUNS_WITH_A_HIT)
    overall = everything[True] / everything.total()
    yield at_most("All together", "runs with a hit", overall, MOST_RUNS_WITH_A_HIT)


def _subsets_with_a_hit(matrix: Any, about: pd.DataFrame) -> list[bool]:
    """Make only the scan that `analyse` chooses, which takes half the time."""
    plan = _quietly(xiscan.analyse, matrix, about, label="group", dry_run=True).plan
    table = _quietly(xiscan.scan, matrix, about, label="group", top=1, ci=None, **plan.scan)
    return (table["q_value"] <= ALPHA).tolist()


@check("analyse-time", quick=False)
def analyse_time(run: Run) -> Iterator[Row]:
    """The time of xiscan analyse over that of the two commands that it chose

    They are run in turn. analyse also writes a report and its figures, so the limit is on the two
    commands with --report. Against the commands that write only the tables, it is missed.
    """
    for study in _real_studies():
        if study.name not in ("Colorectal, CMS.Syn", "Kang, interferon"):
            continue
        with tempfile.TemporaryDirectory() as folder:
            analyse = [sys.executable, "-m", "xiscan", "analyse", str(study.matrix), "-o", folder]
            analyse += [
                f"--label={study.label}",
                *([f"--labels={study.labels}"] if study.labels else []),
            ]
            _seconds(analyse)  # fills the kernel cache
            script = Path(folder, "commands.sh")
            with_pages = Path(folder, "with_pages.sh")
            text = script.read_text()
            for table in ("scan", "markers"):
                text = text.replace(f"-o {table}.tsv", f"-o {table}.tsv --report {table}.html")
            with_pages.write_text(text)
            commands = [analyse, ["sh", str(script)], ["sh", str(with_pages)]]
            ours, bare, paged = map(_seconds, commands)
        yield Row(study.name, "seconds", ours, format=".1f")
        yield at_most(study.name, "over both with --report", ours / paged, MOST_TIME, ".2f")
        yield Row(study.name, "over the bare tables", ours / bare, format=".2f")


def _seconds(command: Sequence[str]) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started
