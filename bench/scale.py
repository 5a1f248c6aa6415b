"""Peak memory and scaling of the whole command, on matrices larger than its budget.

    python -m bench.scale [--shrink 10] [--folder DIR] [CASE ...]

One input exists at a time: allow 10 GB of disk, and 10 GB of memory to write the largest.
Exits with 1 if a scan fails, misses the planted gene or exceeds a limit.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click

BUDGET_MIB = 1024
GROWTH_LIMIT = 12  # for ten times the genes, or the samples
LAYOUTS = {  # the file's name, its writer, samples, genes, and the writer's other arguments
    "parquet-columns-1": ("m.parquet", "write_parquet", 10_000, 100_000, "columns", 1),
    "parquet-columns-5": ("m.parquet", "write_parquet", 10_000, 100_000, "columns", 5),
    "parquet-rows-1": ("m.parquet", "write_parquet", 10_000, 100_000, "rows", 1),
    "parquet-rows-20": ("m.parquet", "write_parquet", 10_000, 100_000, "rows", 20),
    "text-rows": ("m.tsv", "write_text", 10_000, 20_000, "rows"),
    "text-columns": ("m.tsv", "write_text", 10_000, 20_000, "columns"),
    "h5ad-csr": ("m.h5ad", "write_h5ad", 500_000, 20_000, 0.03),
}


@dataclass
class Measured:
    file_bytes: int
    wall: float
    cpu: float
    peak_mib: float
    problem: str | None


def write_inputs(folder, layout, n_samples, n_genes):
    from bench import scale_inputs

    name, writer, _, _, *arguments = layout
    getattr(scale_inputs, writer)(folder / name, n_samples, n_genes, *arguments)
    scale_inputs.write_labels(folder / "labels.tsv", n_samples)
    os.sync()  # so that the scan does not compete with the writing of its input


def measure(layout, n_samples, n_genes, parent):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder = Path(name)
        # Linux hands a process's peak size on to its children, so this one has to stay small.
        writer = multiprocessing.get_context("spawn").Process(
            target=write_inputs, args=(folder, layout, n_samples, n_genes)
        )
        writer.start()
        writer.join()
        matrix, output = folder / layout[0], folder / "out.tsv"
        command = [sys.executable, "-m", "xiscan", "scan", matrix, "-o", output, "--quiet"]
        command += ["--labels", folder / "labels.tsv", "--label", "group", "--scratch", folder]
        started = time.perf_counter()
        scan = subprocess.Popen([*command, f"--memory={BUDGET_MIB}M", "--threads=2"])
        _, status, usage = os.wait4(scan.pid, 0)
        wall = time.perf_counter() - started
        peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        problem = "the scan failed" if status else check_table(output, n_samples, n_genes)
        if peak_mib > BUDGET_MIB:
            problem = "over the budget"
        cpu = usage.ru_utime + usage.ru_stime
        return Measured(matrix.stat().st_size, wall, cpu, peak_mib, problem)


def check_table(output, n_samples, n_genes):
    (label,) = json.loads(Path(f"{output}.run.json").read_text())["labels"]
    with output.open() as table:
        _, best = next(table), next(table).split("\t")[1]
    if (best, label["n"], label["tested"]) != ("G0", n_samples, n_genes):
        return "the table is wrong"
    return None


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(LAYOUTS)))
@click.option("--shrink", default=1, help="Divide the genes by this, for a trial.")
@click.option("--folder", type=click.Path(exists=True), help="For the inputs and staged copies.")
def main(cases, shrink, folder):
    print(
        "| Layout | Samples × genes | File, GB | Peak, MiB | Wall, s | CPU, s | Full size takes |"
    )
    print("|---|---|---|---|---|---|---|")
    missed = False
    for case in cases or LAYOUTS:
        layout = LAYOUTS[case]
        n_samples, n_genes = layout[2], layout[3] // shrink
        measure(layout, n_samples // 10, 200, folder)  # compiles the kernels
        full = None
        for shape in [(n_samples, n_genes), (n_samples, n_genes // 10), (n_samples // 10, n_genes)]:
            run = measure(layout, *shape, folder)
            growth = f"{full.wall / run.wall:.1f}× ({full.cpu / run.cpu:.1f}× CPU)" if full else ""
            if full and full.wall > GROWTH_LIMIT * run.wall:
                run.problem = f"grows more than {GROWTH_LIMIT}×"
            full = full or run
            missed |= run.problem is not None
            print(
                f"| {case} | {shape[0]:,} × {shape[1]:,} | {run.file_bytes / 1e9:.1f} "
                f"| {run.peak_mib:.0f} | {run.wall:.1f} | {run.cpu:.1f} | {growth} |"
                + (f" MISS: {run.problem}" if run.problem else ""),
                flush=True,
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
