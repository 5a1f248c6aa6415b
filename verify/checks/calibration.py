"""The estimator's distribution: under independence, under dependence, and under relabelling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy import stats

from verify import paper
from verify.registry import Run, check
from verify.replicates import ALPHA, Batch, label_of, mean_of, replicate, root_mean_of
from verify.rows import Estimate, Row, at_most, mean_near, rate_near, rounds_to
from xiscan.design import Design
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings
from xiscan.simulation import designs
from xiscan.simulation.designs import Model


@check("population")
def population(run: Run) -> Iterator[Row]:
    """The designs' true coefficients, and their estimates at n = 50,000."""
    published: list[tuple[str, Model, str, str | None]] = [
        (f"logit, γ = {gamma}", designs.multinomial_logit(gamma), xi, None)
        for gamma, xi in paper.LOGIT_XI.items()
    ]
    for line in paper.DOMINANT_NOISE[::4]:
        model = designs.dominant_noise(float(line["epsilon"]))
        case = f"dominant noise, ε = {line['epsilon']}"
        published.append((case, model, line["xi"], line["xi_weighted"]))
    for line in paper.SIGNAL_LOCATION:
        model = designs.signal_location(float(line["xi"]), line["signal"])
        case = f"{line['signal']} signal, ξ′ = {line['xi']}"
        published.append((case, model, line["xi"], line["xi_weighted"]))
    # The paper's closed forms at k = 4, ε = 0.05.
    published.append(("rare signal, ε = 0.05", designs.rare_signal(0.05), "0.0909", "0.0355"))

    def estimates(batch: Batch) -> dict[str, np.ndarray]:
        scores = batch.score(test="wald", also="weighted")
        return {"ξ′": scores["xi"], "ξ″": scores["xi_weighted"]}

    for case, model, *figures in published[:: 6 if run.quick else 1]:
        results = replicate(run, model, 50_000, 60, estimates, batch_size=2)
        for name, true, figure in zip(results, model.coefficients(), figures, strict=True):
            heading = f"true {name}"
            yield rounds_to(case, heading, true, figure) if figure else Row(case, heading, true)
            yield mean_near(case, f"mean estimate of {name}", mean_of(results[name]), f"{true:.4f}")


def _wald(batch: Batch) -> dict[str, np.ndarray]:
    scores = batch.score(test="wald")
    n = len(batch.codes)
    shares = np.bincount(batch.codes) / n
    b, rho = (shares**2).sum(), (shares**3).sum()
    raw = np.sqrt(n) * scores["xi"] * (1 - b) / np.sqrt(b * (1 + b) - 2 * rho)
    return {
        "xi": scores["xi"],
        "raw": raw,
        "z": scores["z"],
        "size_raw": stats.norm.sf(raw) <= ALPHA,
        "size_z": scores["log_p"] <= np.log(ALPHA),
    }


def _sizes(
    case: str, results: dict[str, np.ndarray], line: dict[str, str], replicates: int
) -> Iterator[Row]:
    for key, measure in (("size_raw", "size, uncentred"), ("size_z", "size, Wald")):
        yield rate_near(case, measure, mean_of(results[key]), line[key], replicates)


@check("null")
def null(run: Run) -> Iterator[Row]:
    """The Wald statistic under independence."""
    for line in paper.NULL_MOMENTS:
        case = f"n = {line['n']}"
        results = replicate(run, designs.block(0), int(line["n"]), 10_000, _wald)
        z = results["z"]
        yield mean_near(case, "mean, uncentred", mean_of(results["raw"]), line["mean_raw"], 2000)
        yield mean_near(case, "mean z", mean_of(z), line["mean_z"], 2000)
        yield mean_near(
            case, "variance of z", mean_of((z - z.mean()) ** 2), line["variance_z"], 2000
        )
        yield from _sizes(case, results, line, 2000)


@check("centring", quick=False)
def centring(run: Run) -> Iterator[Row]:
    """The mean of ξ′ under independence, and the sizes of its tests."""

    def permutation(batch: Batch) -> dict[str, np.ndarray]:
        return {"size": batch.rejects(test="permutation", permutations=199)}

    for line in paper.NULL_CENTRING:
        n = int(line["n"])
        case = f"n = {n:,}"
        results = replicate(run, designs.block(0), n, 20_000, _wald, batch_size=100)
        yield mean_near(case, "mean ξ′", mean_of(results["xi"]), line["mean_xi"], 50_000)
        yield from _sizes(case, results, line, 50_000)
        size = mean_of(replicate(run, designs.block(0), n, 2000, permutation)["size"])
        yield rate_near(case, "size, permutation", size, paper.PERMUTATION_SIZE[n], 10_000)


@check("normality")
def normality(run: Run) -> Iterator[Row]:
    """The standardised estimate under dependence."""
    theta, case = 0.5, "θ = 0.5, n = 2,000"

    def standardised(batch: Batch) -> dict[str, np.ndarray]:
        scores = batch.score(test="wald", ci="knn")
        return {"z": (scores["xi"] - theta**2) / scores["se"]}

    z = replicate(run, designs.block(theta), 2000, 4000, standardised)["z"]
    mean = mean_of(z)
    median = replace(mean, value=float(np.median(z)), sd=mean.sd * np.sqrt(np.pi / 2))
    measured = {"mean": mean, "median": median, "sd": root_mean_of((z - mean.value) ** 2)}
    for name, figure in paper.STANDARDISED.items():
        yield mean_near(case, name, measured[name], figure, 1000)
    # At a finite n these are not exactly 0; they must be as near it as the paper's run could tell.
    shape = (z - mean.value) / mean.sd
    yield mean_near(case, "skewness", mean_of(shape**3 - 3 * shape), "0.00", 1000)
    yield mean_near(case, "excess kurtosis", mean_of(shape**4 - 6 * shape**2 + 3), "0.00", 1000)


@check("invariance")
def invariance(run: Run) -> Iterator[Row]:
    """All 720 ways to number six classes."""
    model, n = designs.block(0.5), 100
    codes = run.rng.choice(6, n, p=model.shares)
    values = model.draw_given(codes, 40, run.rng)
    codings = np.array(list(permutations(range(6))))[:: 11 if run.quick else 1]
    design = Design(tuple(label_of(coding[codes], str(coding)) for coding in codings))

    def scan(settings: Settings) -> dict[str, np.ndarray]:
        scores = Scorer(design, settings).score(values, [str(gene) for gene in range(len(values))])
        return {name: np.array([each[name] for each in scores]) for name in scores[0]}

    plain = scan(Settings(also=("weighted", "chatterjee")))
    invariant = {
        "ξ′": plain["xi"],
        "ξ″": plain["xi_weighted"],
        "standard error": plain["se"],
        "log p, auto": plain["log_p"],
        "log p, multiscale": scan(Settings(test="multiscale", ci=None))["log_p"],
    }
    for name, by_coding in invariant.items():
        yield at_most(name, "largest change", np.ptp(by_coding, axis=0).max(), 1e-9, ".0e")
    ranges = np.ptp(plain["chatterjee"], axis=0)
    yield Row("Chatterjee's ξ", "largest change", ranges.max(), format=".2f")
    ours = Estimate(ranges.mean(), len(ranges), ranges.std(ddof=1))
    yield mean_near("Chatterjee's ξ", "mean range", ours, paper.CHATTERJEE_RANGE, replicates=1)
