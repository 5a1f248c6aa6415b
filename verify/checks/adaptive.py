"""The adaptive test: its hits beside the best of the three that it draws on, and its errors.

Its constants were fixed on the ALL, colorectal and PBMC studies and on simulations, before it was
run on any study that is marked as held out.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from verify.checks.scans import LABELS, MATRIX
from verify.registry import Run, check
from verify.replicates import ALPHA, label_of
from verify.rows import Estimate, Row, at_least, at_most, rate_at_most
from verify.studies import blood_cells, hits_of, quiet_scan, reference_file
from xiscan.columns import Scores
from xiscan.design import Design
from xiscan.scoring.calibration import calibrate
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

_ADAPTIVE = Settings(test="adaptive", ci=None)
RIVALS = ("auto", "shift", "multiscale")
SHARE_OF_BEST, FEWEST_HITS = 0.95, 100

Case = tuple[str, tuple[Any, Any], dict[str, Any]]  # its name, the matrix and labels, and options


def _beside_the_best(cases: Iterator[Case]) -> Iterator[Row]:
    for name, study, options in cases:
        found = {
            test: len(hits_of(quiet_scan(*study, test=test, max_q=ALPHA, **options)))
            for test in (*RIVALS, "adaptive")
        }
        yield from (Row(name, test, count, format=",.0f") for test, count in found.items())
        if (best := max(found[test] for test in RIVALS)) >= FEWEST_HITS:
            yield at_least(name, "share of the best", found["adaptive"] / best, SHARE_OF_BEST)


def _leukaemia(run: Run) -> Iterator[Case]:
    for label in ("mol.biol",) if run.quick else ("mol.biol", "lineage", "BT"):
        yield f"ALL, {label}", (MATRIX, LABELS), {"label": label}
    if run.quick:
        return
    yield (
        "ALL, mol.biol within lineage",
        (MATRIX, LABELS),
        {"label": "mol.biol", "strata": "lineage"},
    )
    values = pd.read_parquet(MATRIX).set_index("probe").to_numpy().T
    lineage = pd.read_csv(LABELS, sep="\t")["lineage"].to_numpy(str)
    gaps = np.where(run.rng.random(values.shape) < 0.2, np.nan, values)
    yield "ALL, lineage, a fifth missing", (gaps, lineage), {}
    for n in (10, 15, 25):
        some = np.ravel([run.rng.choice(np.flatnonzero(lineage == x), n, False) for x in "BT"])
        yield f"ALL, lineage, {n} against {n}", (values[some], lineage[some]), {}


# Each study's name, its matrix and labels in the reference data, and its options.
_COLORECTAL = "colorectal/counts.tsv.gz", "colorectal/samples.tsv"
_PBMC, _CLL = ("single_cell/pbmc_facs.h5ad",), ("cll/viability.tsv.gz", "cll/mutations.tsv")
_BRCA = "tcga_brca/brca_909genes_1218.tsv.gz", "tcga_brca/brca_pam50_labels.tsv"
_KANG, _STIMULATED = ("single_cell/kang_8donors.h5ad",), ("single_cell/kang_stim_2donors.h5ad",)
_AUTISM, _CRISPR = ("single_cell/velmeshev_asd.h5ad",), ("single_cell/papalexi_crispr.h5ad",)
_GCT = "formats/gct/Leukemia_hgu95av2.trim.gct", "formats/gct/Leukemia.cls"
_RATIOS, _TOTALS = {"normalise": "median-ratio"}, {"normalise": "total"}
_BARCODES = {"match": "tcga-sample"}
_USED_FOR_CONSTANTS: list[tuple[str, tuple[str, ...], dict[str, Any]]] = [
    ("Colorectal, subtype", _COLORECTAL, {"label": "CMS.Syn", **_RATIOS}),
    ("Colorectal, MSI", _COLORECTAL, {"label": "MSI", **_RATIOS}),
    ("Colorectal, histology", _COLORECTAL, {"label": "histological_type", **_RATIOS}),
    ("Colorectal, histology, CPM", _COLORECTAL, {"label": "histological_type", **_TOTALS}),
    ("PBMC, cell type, raw", _PBMC, {"label": "celltype"}),
    ("PBMC, cell type, thinned", _PBMC, {"label": "celltype", "depth": "thin"}),
]
_HELD_OUT: list[tuple[str, tuple[str, ...], dict[str, Any]]] = [
    *((f"BRCA, {x}", _BRCA, {"label": x, **_BARCODES}) for x in ("PAM50", "ER", "HER2_IHC")),
    ("BRCA, PR within ER", _BRCA, {"label": "PR", "strata": "ER", **_BARCODES}),
    *(
        (f"CLL drugs, {x.split()[0]}", _CLL, {"label": x})
        for x in ("IGHV Uppsala U/M", "trisomy12", "Diagnosis")
    ),
    ("Leukaemia GCT, 24 against 24", _GCT, {}),
    ("Kang, type within donor", _KANG, {"label": "cell_type", "strata": "donor", **_TOTALS}),
    ("Kang, donor within type", _KANG, {"label": "donor", "strata": "cell_type"}),
    ("Kang, interferon", _STIMULATED, {"label": "condition", **_TOTALS}),
    ("Kang, interferon in type", _STIMULATED, {"label": "condition", "strata": "cell_type"}),
    ("Autism, cell type", _AUTISM, {"label": "cell_type", **_TOTALS}),
    ("Autism, diagnosis", _AUTISM, {"label": "diagnosis", "strata": "cell_type"}),
    ("CRISPR screen, target", _CRISPR, {"label": "target", "strata": "bio_rep"}),
    ("PBMC 68k, scaled", ("formats/h5ad/10x_pbmc68k_reduced.h5ad",), {"label": "bulk_labels"}),
]


def _reference_studies() -> Iterator[Case]:
    for mark, studies in (("", _USED_FOR_CONSTANTS), (" (held out)", _HELD_OUT)):
        for name, files, options in studies:
            matrix, labels, *_ = paths = [*map(reference_file, files), None]
            if all(paths[:-1]):
                yield name + mark, (matrix, labels), options


@check("adaptive-studies")
def adaptive_studies(run: Run) -> Iterator[Row]:
    """The adaptive test's hits in real studies"""
    yield from _beside_the_best(_leukaemia(run))
    if not run.quick:
        yield from _beside_the_best(_reference_studies())


def _planted(rng: np.random.Generator, kind: str, is_in: np.ndarray, n_genes: int) -> np.ndarray:
    """Return samples × genes that differ in this way. The best test finds about half of them."""
    n, is_in = len(is_in), is_in[:, np.newaxis]
    noise, strength = rng.standard_normal((n, n_genes)), rng.uniform(0.5, 1.5, n_genes)
    if kind == "shifts":
        return noise + is_in * strength * 7 / n**0.5
    if kind == "spreads":
        return noise * np.exp(is_in * strength * 40 / n**0.85)
    if kind == "two modes":
        return noise + is_in * rng.choice([-1, 1], noise.shape) * strength * 24 / n**0.55
    bands = 2 * rng.integers(2 + n // 20, size=noise.shape) + is_in
    return bands + noise * 0.03 * n**0.5 / strength


KINDS = ("shifts", "spreads", "two modes", "fine bands")


def _simulated(run: Run) -> Iterator[Case]:
    designs = [
        (24, ""),
        (48, ""),
        (200, ""),
        (200, ", strata"),
        (60, ", missing"),
        (200, ", sparse"),
    ]
    for kind in KINDS:
        for n, design in designs[2:3] if run.quick else designs:
            about = pd.DataFrame({"group": np.arange(n) % 2, "batch": np.arange(n) * 3 // n})
            values = run.rng.standard_normal((n, 6000))
            values[:, :1000] = _planted(run.rng, kind, about["group"].to_numpy(), 1000)
            options = {"label": "group", "strata": "batch" if "strata" in design else None}
            if "strata" in design:
                values += about["batch"].to_numpy()[:, np.newaxis]
            elif "missing" in design:
                values[run.rng.random(values.shape) < 0.2] = np.nan
            elif "sparse" in design:  # counts, of which three fifths are zero
                values = np.ceil(8 * (values - np.quantile(values, 0.6, axis=0))).clip(min=0)
            yield f"{kind}, n = {n}{design}", (values, about), options


@check("adaptive-simulated")
def adaptive_simulated(run: Run) -> Iterator[Row]:
    """The adaptive test's hits in simulated studies"""
    yield from _beside_the_best(_simulated(run))


def _real_matrices(run: Run) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray | None]]:
    """Yield names, samples × genes, the classes to shuffle, and any strata to shuffle within."""
    values = pd.read_parquet(MATRIX).set_index("probe").to_numpy().T
    about = pd.read_csv(LABELS, sep="\t")
    yield "ALL, mol.biol", values, about["mol.biol"].to_numpy(str), None
    yield "ALL, 12 against 12", values[:24], np.arange(24) % 2, None
    yield (
        "ALL, within lineage",
        values[:, ::2],
        np.arange(128) % 2,
        about["lineage"].eq("B").to_numpy(int),
    )
    if path := reference_file(_COLORECTAL[0]):
        counts = pd.read_csv(path, sep="\t", index_col=0).to_numpy().T[:48]
        yield "Colorectal, 3 × 16", counts / counts.sum(axis=1)[:, None], np.arange(48) % 3, None
    if path := reference_file(_CLL[0]):
        responses = pd.read_csv(path, sep="\t", index_col=0).to_numpy().T
        responses[run.rng.random(responses.shape) < 0.2] = np.nan
        yield "CLL, a fifth missing", responses, np.arange(len(responses)) % 5 == 0, None
    if (cells := blood_cells()) is not None:
        yield "PBMC, 2 × 150 cells", cells.X[:300].toarray(), np.arange(300) % 2, None


def _hits_of(scores: Scores) -> np.ndarray:
    calibrate(scores, _ADAPTIVE, paired=False)
    return adjust_log_p(scores["log_p"], "bh") <= np.log(ALPHA)


@check("adaptive-errors", quick=False)
def adaptive_errors(run: Run) -> Iterator[Row]:
    """The adaptive test's false hits, in shuffles of real matrices"""
    matrices = list(_real_matrices(run))
    n_shuffles, every = -(-1200 // len(matrices)), []
    for name, values, classes, strata in matrices:
        groups = label_of(np.zeros(len(classes)) if strata is None else strata)
        genes, outcomes = np.ascontiguousarray(values.T), np.zeros((n_shuffles, 3))
        for number, outcome in enumerate(outcomes):
            shuffled = pd.Series(classes).groupby(groups.codes).transform(run.rng.permutation)
            label = label_of(np.unique(shuffled, return_inverse=True)[1])
            scorer = Scorer(Design((label,), strata=None if strata is None else groups), _ADAPTIVE)
            is_in = label.codes == label.class_sizes.argmax()
            true_genes = _planted(run.rng, KINDS[number % len(KINDS)], is_in, 20).T
            planted, null = (scorer.score(x, [""] * len(x)) for x in (true_genes, genes))
            hits = _hits_of(scorer.join([planted, null])[0])
            n_true = hits[:20].sum()
            outcome[:] = _hits_of(null[0]).any(), hits[20:].sum() / max(hits.sum(), 1), n_true
        any_hit, false_share, found = outcomes.mean(axis=0)
        yield rate_at_most(name, "shuffles with a hit", Estimate(any_hit, n_shuffles), ALPHA)
        yield Row(name, "false share, 20 true genes added", false_share)
        yield Row(name, "of those 20, found", found, format=".1f")
        every.append(outcomes)
    any_hit, false_share, _ = np.mean(every, axis=(0, 1))
    name = f"All {len(every) * n_shuffles:,} shuffles"
    yield at_most(name, "shuffles with a hit", any_hit, ALPHA)
    yield at_most(name, "false share, 20 true genes added", false_share, ALPHA)


def _seconds(study: tuple[Any, Any], options: dict[str, Any]) -> float:
    started = time.process_time()
    quiet_scan(*study, **options)
    return time.process_time() - started


@check("adaptive-time", quick=False)
def adaptive_time(run: Run) -> Iterator[Row]:
    """The adaptive test's time over multiscale's: whole scans from memory, the best of seven"""
    values, about = pd.read_parquet(MATRIX).set_index("probe").T, pd.read_csv(LABELS, sep="\t")
    study = values.to_numpy(), about[["mol.biol", "lineage"]]
    large = run.rng.standard_normal((2000, 5000)), np.arange(2000) % 5
    cases: list[Case] = [
        ("ALL, six classes", study, {"label": "mol.biol"}),
        ("ALL, two classes", study, {"label": "lineage"}),
        ("ALL, strata", study, {"label": "mol.biol", "strata": "lineage"}),
        ("2,000 samples, five classes", large, {}),
    ]
    if blood_cells() is not None:
        cases.append(("PBMC, ten classes", (blood_cells(), None), {"label": "celltype"}))
    for name, given, options in cases:
        tests = ("adaptive", "multiscale")
        times = [[_seconds(given, options | {"test": test}) for test in tests] for _ in range(7)]
        ours, theirs = np.min(times, axis=0)
        yield at_most(name, "ratio of CPU times", ours / theirs, 1.3, ".2f")
