"""Simulated expression matrices whose true association with the label is known, and their files."""

from __future__ import annotations

import gzip
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from xiscan.errors import OptionError, did_you_mean
from xiscan.io.atomic import atomic_output, check_output
from xiscan.keywords import public
from xiscan.simulation import designs
from xiscan.simulation.designs import BUILDERS, Model, check_parameters, check_whole

__all__ = ["Simulation", "SimulationFiles", "simulate"]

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


@public()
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

    Parameters
    ----------
    design
        One of those below.
    samples, genes, planted
        `planted` genes, at random positions, follow the design; the others are noise. The
        defaults are 1,000 samples and 100 genes, all planted; for "tcga", 1,143 samples and
        20,531 genes, 1% planted.
    seed
        The same seed gives the same simulation.
    **parameters
        Each design has its own:

        block              theta=0.5, classes=6
        wiggly             theta=0.5, classes=6, blocks=40
        multinomial-logit  gamma=0.5
        rare-signal        epsilon=0.05, classes=4
        dominant-noise     epsilon=0.08, delta=0.3, classes=4
        signal-location    xi=0.1, signal="minority"
        shift              shift=0.3
        spread             scale=1.4
        tcga               none

    Returns
    -------
    The `matrix`, the `labels`, and each gene's `truth`.

    Examples
    --------
    >>> study = xiscan.simulate("block", samples=200, genes=50, planted=1, theta=0.9)
    >>> best = xiscan.scan(study.matrix, study.labels)["gene"][0]
    >>> study.truth.loc[best, "pattern"]
    'block'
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
        samples = designs.TCGA_SAMPLES if design == "tcga" else 1000
    if genes is None:
        genes = designs.TCGA_GENES if design == "tcga" else 100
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
            classes=list(designs.TCGA_CLASS_SIZES),
            codes=designs.draw_tcga_codes(samples, rng),
            patterns=designs.tcga_patterns(),
            draw_noise=designs.draw_tcga_noise,
            rescale=designs.to_log_expression,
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


SUFFIXES = (".parquet", ".tsv", ".csv", ".tsv.gz", ".csv.gz")


@dataclass(frozen=True)
class SimulationFiles:
    """The matrix, and the files beside it. With genes in columns the matrix holds the label."""

    matrix: Path
    genes_in: str = "columns"

    @property
    def truth(self) -> Path:
        return Path(f"{self.matrix}.truth.tsv")

    @property
    def labels(self) -> Path | None:
        return Path(f"{self.matrix}.labels.tsv") if self.genes_in == "rows" else None

    def check(self) -> None:
        if not self.matrix.name.lower().endswith(SUFFIXES):
            raise OptionError(
                f"Cannot tell the format of {self.matrix}. End its name in {', '.join(SUFFIXES)}."
            )
        for path in filter(None, (self.matrix, self.truth, self.labels)):
            check_output(path)

    def write(self, simulation: Simulation) -> None:
        """No file is replaced until all are written, so that they keep describing each other."""
        with ExitStack() as stack:
            truth = stack.enter_context(atomic_output(self.truth))
            simulation.truth.to_csv(truth, sep="\t", lineterminator="\n")
            if self.labels:
                labels = stack.enter_context(atomic_output(self.labels))
                simulation.labels.to_csv(labels, sep="\t", lineterminator="\n")
            matrix = stack.enter_context(atomic_output(self.matrix))
            _write_table(_matrix_table(simulation, self.genes_in), matrix, self.matrix.name.lower())


def _matrix_table(simulation: Simulation, genes_in: str) -> pa.Table:
    frame = simulation.matrix
    if genes_in == "rows":
        frame = frame.T
        leading = {"gene": list(frame.index)}
    else:
        leading = {"sample": list(frame.index), "label": list(simulation.labels)}
    columns = np.ascontiguousarray(frame.to_numpy().T)
    return pa.table({**leading, **dict(zip(frame.columns, columns, strict=True))})


def _write_table(table: pa.Table, path: Path, name: str) -> None:
    if name.endswith(".parquet"):
        # Random values do not compress.
        pyarrow.parquet.write_table(
            table, path, compression="none", use_dictionary=False, write_statistics=False
        )
        return
    delimiter = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if name.endswith(".gz"):  # without a name or a time, so that a seed gives the same bytes
            file = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        file.write(f"{delimiter.join(table.column_names)}\n".encode())  # Arrow would quote them
        pyarrow.csv.write_csv(table, file, options)
