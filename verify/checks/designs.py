"""The size and the power of each design option, in studies that mislead a scan without it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from verify import studies
from verify.registry import Run, check
from verify.replicates import ALPHA
from verify.rows import Row, at_least, at_most
from verify.studies import Planted

FALSE, FOUND = "false share of hits", "planted genes found"
MOST_FALSE = 0.10
FOUND_IN_DEPTH_DESIGN = {"shift": 0.38, "multiscale": 0.30}
LEAST_FOUND = 0.5  # elsewhere, where the effects are plain to see
TESTS = ("shift", "multiscale")


def _judged(case: str, drawn: Sequence[Planted], least: float, **options: Any) -> Iterator[Row]:
    false, found = np.mean([study.outcome(**options) for study in drawn], axis=0)
    yield at_most(case, FALSE, false, MOST_FALSE)
    yield at_least(case, FOUND, found, least) if least else Row(case, FOUND, found)


def _misled(case: str, study: Planted, **options: Any) -> Iterator[Row]:
    """Shows that the study needs its option, and that the limit can tell."""
    false, found = study.outcome(**options)
    yield Row(case, FALSE, false, f"> {MOST_FALSE}", low=MOST_FALSE)
    yield Row(case, FOUND, found)


def _depth_rows(counts: list[Planted]) -> Iterator[Row]:
    logged = [study.logged(1e4) for study in counts]
    cases: list[tuple[str, list[Planted], dict[str, str]]] = [
        ("logged, depth from the matrix", logged, {}),
        ("counts, depth from the matrix", counts, {}),
        ("logged, depth given", logged, {"depth_column": "depth"}),
        ("counts, depth given", counts, {"depth_column": "depth"}),
    ]
    for case, drawn, options in cases:
        for test in TESTS:
            least = FOUND_IN_DEPTH_DESIGN[test] if studies.real_cells() else 0
            yield from _judged(f"{case}, {test}", drawn, least, depth="match", test=test, **options)


@check("depth-match")
def depth_match(run: Run) -> Iterator[Row]:
    """--depth match on 3,774 cells of ten types whose depths differ up to fivefold.

    The cells have the types and totals of the PBMC file, and 1,500 Poisson genes the shares of its
    genes; 300 are raised 2.5-fold in one type each. Figures are means of four draws. Without the
    reference data, depths and shares like the file's are drawn, and power is shown but not judged.
    """
    drawn = [studies.depth_design(run.rng) for _ in range(1 if run.quick else 4)]
    yield from _misled("logged, no option, auto", drawn[0].logged(1e4))
    if run.quick:
        logged = [study.logged(1e4) for study in drawn]
        yield from _judged("logged, shift", logged, 0, depth="match", test="shift")
        return
    yield from _depth_rows(drawn)


@check("depth-technical", quick=False)
def depth_technical(run: Run) -> Iterator[Row]:
    """False hits where one class was merely sequenced less, as means of four draws.

    Without the reference data, simulated bulk samples stand in for the real cells.
    """
    real = [studies.half_sequenced_less(run.rng) for _ in range(4)]
    drawn = [study or studies.bulk(run.rng, 2) for study in real]
    case = "767 real B cells" if real[0] else "200 simulated samples"
    for depth in (None, "match", "thin"):
        hits = [study.scan(test="shift", depth=depth)["q_value"] <= ALPHA for study in drawn]
        false = float(np.mean([found[drawn[0].n_planted :].sum() for found in hits]))
        measure = f"--depth {depth}" if depth else "no option"
        most = max(1, MOST_FALSE * drawn[0].n_planted) if depth == "thin" else np.inf
        yield Row(case, measure, false, high=most, format=".1f")


@check("depth-match-large", quick=False)
def depth_match_large(run: Run) -> Iterator[Row]:
    """The same with 50,000 cells, where smaller remainders show; one draw."""
    yield from _depth_rows([studies.depth_design(run.rng, 50_000)])


@check("depth-bulk")
def depth_bulk(run: Run) -> Iterator[Row]:
    """Depth in 200 bulk samples: matching, thinning and normalising.

    100 of 1,000 negative binomial genes change 1.6-fold. Figures are means of six draws.
    """
    draws = range(2 if run.quick else 6)
    twice = [studies.bulk(run.rng, 2).logged(1e6) for _ in draws]
    apart = [studies.bulk(run.rng, 6) for _ in draws]
    common = [studies.bulk(run.rng, 2, lowest_mean=20) for _ in draws]
    yield from _misled("2× deeper, log-CPM, no option, multiscale", twice[0], test="multiscale")
    yield from _misled("6× deeper, counts, no option, shift", apart[0], test="shift")
    cases = [
        ("2× deeper, log-CPM, --depth match", twice, {"depth": "match"}),
        ("6× deeper, counts, --depth thin", apart, {"depth": "thin"}),
        ("2× deeper, no rare genes, median-ratio", common, {"normalise": "median-ratio"}),
    ]
    for case, drawn, options in cases:
        for test in TESTS[: 1 if run.quick else None]:
            yield from _judged(f"{case}, {test}", drawn, LEAST_FOUND, test=test, **options)


@check("size-factors", quick=False)
def size_factors(run: Run) -> Iterator[Row]:
    """The size factors of --normalise median-ratio against PyDESeq2's."""
    from pydeseq2.preprocessing import deseq2_norm

    study = studies.bulk(run.rng, 2)
    record = study.scan(normalise="median-ratio", test="shift").attrs["run"]
    ours = np.array(list(record["design"]["labels"]["group"]["size_factors"].values()))
    error = np.abs(ours / deseq2_norm(study.values)[1] - 1).max()
    yield at_most("200 samples", "largest relative difference", error, 1e-6, ".0e")


@check("covariate")
def covariate(run: Run) -> Iterator[Row]:
    """--covariate on 300 tumours whose three classes differ in purity, which all genes follow.

    100 of 1,000 genes are shifted in one class. Figures are means of six draws.
    """
    drawn = [studies.tumours(run.rng) for _ in range(2 if run.quick else 6)]
    yield from _misled("no option, shift", drawn[0], test="shift")
    for test in TESTS[: 1 if run.quick else None]:
        yield from _judged(
            f"--covariate, {test}", drawn, LEAST_FOUND, covariate="purity", test=test
        )


@check("paired")
def paired(run: Run) -> Iterator[Row]:
    """--paired --test shift on 30 patients who differ far more than the classes do.

    100 of 1,000 genes are shifted in one class. Figures are means of six draws.
    """
    cases = {"pairs": (2, 0), "blocks of 3": (3, 0), "blocks of 4, a quarter missing": (4, 0.25)}
    for case, shape in list(cases.items())[-1 if run.quick else 0 :]:
        drawn = [studies.blocks(run.rng, *shape) for _ in range(2 if run.quick else 6)]
        yield from _judged(case, drawn, LEAST_FOUND, paired="patient", test="shift")


def _signed_rank_p(differences: np.ndarray) -> float:
    """Exact where SciPy's default would list the signs one by one, which takes minutes."""
    is_untied = len(np.unique(np.abs(differences))) == len(differences)
    method = "exact" if is_untied and len(differences) <= 50 else "approx"
    return stats.wilcoxon(differences, method=method).pvalue


@check("paired-tcga", quick=False)
def paired_tcga(run: Run) -> Iterator[Row]:
    """--paired --test shift against SciPy's signed-rank test, on TCGA's breast cancer pairs.

    These are 909 genes in tumour and normal tissue. Without the reference data, 30 simulated pairs
    stand in for them, and the rows say so.
    """
    if path := studies.reference_file("tcga_brca/brca_909genes_1218.tsv.gz"):
        samples = pd.read_csv(path, sep="\t", index_col=0).T
        tumour, normal = (
            samples[samples.index.str[13:15] == kind].rename(index=lambda barcode: barcode[:12])
            for kind in ("01", "11")
        )
        tumour = tumour[~tumour.index.duplicated()]
        patients = sorted(set(tumour.index) & set(normal.index))
        values = np.stack([tumour.loc[patients], normal.loc[patients]], axis=1)
    else:
        values = studies.blocks(run.rng, 2, 0).values.reshape(30, 2, -1)
    for n in (len(values), 12):
        case = f"{n} {'TCGA' if path else 'simulated'} pairs"
        differences = values[:n, 0] - values[:n, 1]
        p_values = [_signed_rank_p(gene[gene != 0]) for gene in differences.T if gene.any()]
        theirs = int((stats.false_discovery_control(p_values) <= ALPHA).sum())
        patient, group = np.divmod(np.arange(2 * n), 2)
        about = pd.DataFrame({"group": group, "patient": [f"P{at}" for at in patient]})
        table = Planted(values[:n].reshape(2 * n, -1), about, 0).scan(
            paired="patient", test="shift"
        )
        yield Row(case, "signed-rank", theirs, format=".0f")
        yield at_least(case, "shift", int((table["q_value"] <= ALPHA).sum()), 0.95 * theirs, ".0f")


@check("pool")
def pool(run: Run) -> Iterator[Row]:
    """--pool on 16 donors of 200 cells, whose genes vary by 30% between donors.

    100 of 1,000 genes change 2.5-fold. Figures are means of four draws.
    """
    for is_paired in (False,) if run.quick else (False, True):
        drawn = [studies.donors(run.rng, is_paired) for _ in range(2 if run.quick else 4)]
        case = "both classes in each donor" if is_paired else "8 against 8"
        if not is_paired:
            yield from _misled(f"{case}, no option", drawn[0], test="shift")
        options = {"pool": "donor", "normalise": "median-ratio", "test": "shift"}
        yield from _judged(f"{case}, --pool, median-ratio", drawn, LEAST_FOUND, **options)
        if not run.quick:
            yield from _judged(f"{case}, --pool", drawn, LEAST_FOUND, pool="donor", test="shift")
