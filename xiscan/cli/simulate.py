"""`xiscan simulate`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import click

EPILOG = """\b
Designs, with their parameters and defaults:
  block              --theta 0.5 --classes 6
  wiggly             --theta 0.5 --classes 6 --blocks 40
  multinomial-logit  --gamma 0.5
  rare-signal        --epsilon 0.05 --classes 4
  dominant-noise     --epsilon 0.08 --delta 0.3 --classes 4
  signal-location    --xi 0.1 --signal minority
  shift              --shift 0.3
  spread             --scale 1.4
  tcga               1,143 samples, 20,531 genes, 1% of them planted

\b
Examples:
  xiscan simulate --design tcga -o trial.parquet
  xiscan simulate --design wiggly --samples 200 --genes 1000 --planted 50 -o wiggly.tsv
"""


@click.command("simulate", epilog=EPILOG)
@click.option("--design", required=True, metavar="NAME", help="One of the designs below.")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    metavar="OUT",
    help="A .parquet, .tsv or .csv file; text may end in .gz.",
)
@click.option("--samples", type=int, help="Number of samples.  [default: 1000]")
@click.option("--genes", type=int, help="Number of genes.  [default: 100]")
@click.option(
    "--planted", type=int, help="Genes with a signal; the rest are noise.  [default: all]"
)
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of the random draws.")
@click.option(
    "--genes-in",
    type=click.Choice(["columns", "rows"]),
    default="columns",
    show_default=True,
    help="With rows, the label goes to OUT.labels.tsv.",
)
@click.option(
    "--theta", type=float, help="Strength, from 0 (none) to 1 (the value fixes the class)."
)
@click.option("--classes", type=int, help="Number of classes.")
@click.option("--blocks", type=int, help="Number of intervals, each with a preferred class.")
@click.option("--gamma", type=float, help="How tightly each class gathers around its centre.")
@click.option("--epsilon", type=float, help="Share of each rare class.")
@click.option("--delta", type=float, help="Width of each rare class's interval.")
@click.option("--xi", type=float, help="The true ξ′.")
@click.option("--signal", metavar="minority|majority", help="The class that carries the signal.")
@click.option("--shift", type=float, help="Mean of the second class; the others have 0.")
@click.option("--scale", type=float, help="Standard deviation of the second class; others have 1.")
def simulate_command(design: str, output: Path, genes_in: str, **options: Any) -> None:
    """Make data with a known answer.

    Writes the matrix and its label to OUT, and each gene's true ξ′ and ξ″ to OUT.truth.tsv.
    """
    from xiscan.simulation import SimulationFiles, simulate

    files = SimulationFiles(output, genes_in)
    files.check()
    simulation = simulate(design, **{k: v for k, v in options.items() if v is not None})
    files.write(simulation)

    samples, genes = simulation.matrix.shape
    planted = (simulation.truth["pattern"] != "noise").sum()
    labels = ["--labels", str(files.labels)] if files.labels else []
    click.echo(
        f"Wrote {samples:,} samples × {genes:,} genes ({planted:,} planted) to {files.matrix}\n"
        f"True coefficients: {files.truth}\n"
        f"Scan it with: {shlex.join(['xiscan', 'scan', str(output), *labels, '--label', 'label'])}",
        err=True,
    )
