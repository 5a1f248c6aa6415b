"""The paper's power tables, with xiscan's own tests beside them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from verify import paper
from verify.registry import Run, check
from verify.replicates import ALPHA, Batch, mean_of, replicate
from verify.resampling import rank_tests, value_tests
from verify.rows import Row, at_least, rate_at_most, rate_near
from xiscan.simulation import designs
from xiscan.simulation.designs import Model

HEADINGS = {
    "wald": "ξ′ Wald",
    "permutation": "ξ′ perm.",
    "weighted": "ξ″",
    "chatterjee": "Chatterjee",
    "hsic": "HSIC",
    "dcov": "dCov",
    "eta2": "η²",
    "anova": "ANOVA F",
    "kruskal": "Kruskal",
    "auto": "auto",
    "multiscale": "multiscale",
}


def _own_tests(batch: Batch) -> dict[str, np.ndarray]:
    scores = batch.score(also="kruskal,eta2")
    return {
        "anova": scores["p_eta2"] <= ALPHA,
        "kruskal": scores["p_kruskal"] <= ALPHA,
        "auto": scores["log_p"] <= np.log(ALPHA),
        "multiscale": batch.rejects(test="multiscale"),
    }


def _all_tests(batch: Batch, coding: np.ndarray | None = None) -> dict[str, np.ndarray]:
    if coding is not None:
        batch = replace(batch, codes=coding[batch.codes])
    return {
        "wald": batch.rejects(test="wald"),
        "permutation": batch.rejects(test="permutation", permutations=199),
        **rank_tests(batch, 199, ("chatterjee",)),
        **value_tests(batch, 199),
        **_own_tests(batch),
    }


def _rare_class_tests(batch: Batch) -> dict[str, np.ndarray]:
    return {
        "permutation": batch.rejects(test="permutation", permutations=399),
        **rank_tests(batch, 399, ("weighted", "chatterjee")),
        **_own_tests(batch),
    }


def _rows(
    case: str, results: dict[str, np.ndarray], line: dict[str, str], replicates: int
) -> Iterator[Row]:
    """Tests in the paper are held to its figures; xiscan's own, under independence, to α."""
    independent = float(line.get("theta", 1)) == 0
    for test, rejections in results.items():
        heading, rate = HEADINGS[test], mean_of(rejections)
        if test in line:
            yield rate_near(case, heading, rate, line[test], replicates)
        elif test in ("auto", "multiscale") and independent:
            yield rate_at_most(case, heading, rate, ALPHA)
        elif test in ("kruskal", "auto", "multiscale"):
            yield Row(case, heading, rate.value)


def _by_theta_and_n(run: Run, design: str, table: list[dict[str, str]]) -> Iterator[Row]:
    for line in sorted(table, key=lambda line: line["theta"]):
        theta, n = float(line["theta"]), int(line["n"])
        if not run.quick or (n == 100 and theta in (0.25, 0.5)):
            results = replicate(run, designs.BUILDERS[design](theta), n, 1000, _all_tests)
            yield from _rows(f"θ = {theta:g}, n = {n}", results, line, 1000)


@check("block")
def block(run: Run) -> Iterator[Row]:
    """Power in the block design."""
    return _by_theta_and_n(run, "block", paper.BLOCK_POWER)


@check("wiggly")
def wiggly(run: Run) -> Iterator[Row]:
    """Power in the wiggly design."""
    return _by_theta_and_n(run, "wiggly", paper.WIGGLY_POWER)


@check("many-classes", quick=False)
def many_classes(run: Run) -> Iterator[Row]:
    """Power with 3 to 30 classes."""
    for line in paper.MANY_CLASS_POWER:
        theta, classes = float(line["theta"]), int(line["classes"])
        # As in the paper, the codes do not follow the blocks, which would favour Chatterjee's ξ.
        measure = partial(_all_tests, coding=run.rng.permutation(classes))
        results = replicate(run, designs.block(theta, classes), 300, 1000, measure)
        yield from _rows(f"θ = {theta:g}, {classes} classes", results, line, 1000)


@check("dominant-noise")
def dominant_noise(run: Run) -> Iterator[Row]:
    """Power when rare classes carry the signal and a large class carries none."""
    for line in paper.DOMINANT_NOISE[4:5] if run.quick else paper.DOMINANT_NOISE:
        model, n = designs.dominant_noise(float(line["epsilon"])), int(line["n"])
        results = replicate(run, model, n, 600, _rare_class_tests)
        yield from _rows(f"ε = {line['epsilon']}, n = {n:,}", results, line, 300)


@check("signal-location")
def signal_location(run: Run) -> Iterator[Row]:
    """Power when the majority or a minority carries the signal."""
    for line in paper.SIGNAL_LOCATION[4:5] if run.quick else paper.SIGNAL_LOCATION:
        model = designs.signal_location(float(line["xi"]), line["signal"])
        results = replicate(run, model, 300, 2000, _rare_class_tests)
        yield from _rows(f"{line['signal']}, ξ′ = {line['xi']}", results, line, 2000)


@check("rare-signal", quick=False)
def rare_signal(run: Run) -> Iterator[Row]:
    """Power when the value singles out one rare class."""
    for epsilon in (0.02, 0.05, 0.1):
        case = f"ε = {epsilon}, n = 300"
        results = replicate(run, designs.rare_signal(epsilon), 300, 1000, _rare_class_tests)
        for test in ("permutation", "weighted", "kruskal", "auto", "multiscale"):
            yield Row(case, HEADINGS[test], results[test].mean())
        yield at_least(case, "ξ′ − ξ″", (results["permutation"] - results["weighted"]).mean(), 0)


@check("multiscale-power")
def multiscale_power(run: Run) -> Iterator[Row]:
    """The multiscale test's power targets."""
    targets: list[tuple[str, Model, int, float]] = [
        ("block, θ = 0.25, n = 100", designs.block(0.25), 100, 0.62),
        ("block, θ = 0.25, n = 200", designs.block(0.25), 200, 0.92),
        ("wiggly, θ = 0.5, n = 100", designs.wiggly(0.5), 100, 0.75),
        ("shift, n = 1,000", designs.shifted(), 1000, 0.72),
        ("spread, n = 1,000", designs.spread(), 1000, 0.78),
    ]
    for case, model, n, target in targets:
        results = replicate(run, model, n, 20_000, _own_tests, batch_size=200)
        yield at_least(case, "multiscale", results.pop("multiscale").mean(), target)
        for test, rejections in results.items():
            yield Row(case, HEADINGS[test], rejections.mean())
