"""Simulated expression matrices whose true association with the label is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xiscan.errors import OptionError, did_you_mean
from xiscan.simulation import tcga
from xiscan.simulation.designs import BUILDERS, check_parameters, check_whole
from xiscan.simulation.models import Model

__all__ = ["Simulation", "simulate"]

DESIGNS = (*BUILDERS, "tcga")
MAX_VALUES = 500_000_000
MAX_IDS = 10_000_000
_VALUES_PER_DRAW = 1 << 20  # bounds the temporaries; changing it changes what a seed gives


@dataclass(frozen=True, eq=False)
class Simulation:
    """`xiscan.scan(simulation.matrix, simulation.labels)` scans it."""

    matrix: pd.DataFrame  # samples × genes
    labels: pd.Series  # indexed by sample
    truth: pd.DataFrame  # indexed by gene: pattern, and the population xi and xi_weighted


@dataclass(frozen=True)
class _Recipe:
    classes: list[str]
    codes: np.ndarray
    patterns: list[tuple[str, Model]]  # planted genes take these in turn
    draw_noise: Callable[[int, int, np.random.Generator], np.ndarray]
    rescale: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None
    dtype: type = np.float64


def simulate(
    design: str,
    *,
    samples: int | None = None,
    genes: int | None = None,
    planted: int | None = None,
    seed: int = 0,
    **parameters: Any,
) -> Simulation:
    """Draw one label, and genes that are independent of each other given that label.

    `planted` genes, at random positions, follow the design; the others are noise. The defaults
    are 1,000 samples and 100 genes, all planted; for "tcga", 1,143 samples and 20,531 genes,
    1% planted. Each design has its own `parameters`:

        block              theta=0.5, classes=6
        wiggly             theta=0.5, classes=6, blocks=40
        multinomial-logit  gamma=0.5
        rare-signal        epsilon=0.05, classes=4
        dominant-noise     epsilon=0.08, delta=0.3, classes=4
        signal-location    xi=0.1, signal="minority"
        shift              shift=0.3
        spread             scale=1.4
        tcga               none
    """
    if design not in DESIGNS:
        raise OptionError(
            f"design must be one of {', '.join(DESIGNS)}; got {design!r}."
            + did_you_mean(str(design), DESIGNS)
        )
    check_parameters(design, parameters)
    check_whole("seed", seed, 0, 2**63 - 1)
    samples, genes, planted = _sizes(design, samples, genes, planted)
    rng = np.random.default_rng(seed)
    recipe = _recipe(design, parameters, samples, rng)

    noise = len(recipe.patterns)
    kinds = np.full(genes, noise)
    kinds[rng.choice(genes, planted, replace=False)] = np.arange(planted) % noise
    values = _draw_values(recipe, kinds, rng)

    sample_ids = pd.Index(_numbered("sample", samples), name="sample")
    gene_ids = pd.Index(_numbered("gene", genes), name="gene")
    truths = [(name, *model.coefficients()) for name, model in recipe.patterns]
    truth = pd.DataFrame([*truths, ("noise", 0.0, 0.0)], columns=["pattern", "xi", "xi_weighted"])
    return Simulation(
        matrix=pd.DataFrame(values.T, index=sample_ids, columns=gene_ids, copy=False),
        labels=pd.Series(np.array(recipe.classes)[recipe.codes], index=sample_ids, name="label"),
        truth=truth.round(12).take(kinds).set_axis(gene_ids),
    )


def _sizes(
    design: str, samples: int | None, genes: int | None, planted: int | None
) -> tuple[int, int, int]:
    if samples is None:
        samples = tcga.SAMPLES if design == "tcga" else 1000
    if genes is None:
        genes = tcga.GENES if design == "tcga" else 100
    check_whole("samples", samples, 3, MAX_IDS)
    check_whole("genes", genes, 1, MAX_IDS)
    if int(samples) * int(genes) > MAX_VALUES:
        raise OptionError(
            f"{samples:,} samples × {genes:,} genes is more than the {MAX_VALUES:,} values that a "
            "simulation may hold in memory. Ask for fewer samples or genes."
        )
    if planted is None:
        planted = -(-genes // 100) if design == "tcga" else genes
    check_whole("planted", planted, 0, genes)
    return int(samples), int(genes), int(planted)


def _recipe(
    design: str, parameters: dict[str, Any], samples: int, rng: np.random.Generator
) -> _Recipe:
    if design == "tcga":
        return _Recipe(
            classes=list(tcga.CLASS_SIZES),
            codes=tcga.draw_codes(samples, rng),
            patterns=tcga.planted_patterns(),
            draw_noise=tcga.draw_noise,
            rescale=tcga.to_log_expression,
            dtype=np.float32,
        )
    model = BUILDERS[design](**parameters)
    return _Recipe(
        classes=_numbered("class", len(model.shares)),
        codes=rng.choice(len(model.shares), samples, p=model.shares),
        patterns=[(design, model)],
        draw_noise=model.draw_noise,
    )


def _draw_values(recipe: _Recipe, kinds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Genes × samples. A gene's kind indexes the patterns; one past the last is noise."""
    samples = len(recipe.codes)
    values: np.ndarray = np.empty((len(kinds), samples), recipe.dtype)
    step = max(1, _VALUES_PER_DRAW // samples)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        for rows in np.split(members, range(step, len(members), step)):
            if kind == len(recipe.patterns):
                values[rows] = recipe.draw_noise(samples, len(rows), rng)
            else:
                drawn = recipe.patterns[kind][1].draw_given(recipe.codes, len(rows), rng)
                values[rows] = recipe.rescale(drawn, rng) if recipe.rescale else drawn
    return values


def _numbered(prefix: str, count: int) -> list[str]:
    """Zero-padded, so that sorting the names keeps their order."""
    width = len(str(count))
    return [f"{prefix}_{number:0{width}}" for number in range(1, count + 1)]
