"""Peak memory and scaling of the whole command, on matrices larger than its budget.

    python -m bench.scale [--shrink 10] [--folder DIR] [CASE ...]

One input exists at a time: allow 10 GB of disk, and 10 GB of memory to write the largest.
Exits with 1 if a scan fails, misses the planted gene or exceeds a limit. The scan of a GDC download
must also take less time, on the clock and in CPU, than pandas takes just to read its files.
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

from bench import scale_download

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
    "long-text": ("m.tsv", "write_long", 2_000, 20_000),
    "long-parquet": ("m.parquet", "write_long", 2_000, 20_000),
}
DOWNLOAD = "gdc-download"
DOWNLOAD_SHAPE = 1_200, 60_000
DOWNLOAD_BUDGET_MIB = 2048


@dataclass
class Measured:
    wall: float
    cpu: float
    peak_mib: float
    problem: str | None
    file_bytes: int = 0


def write_inputs(folder, layout, n_samples, n_genes):
    from bench import scale_inputs

    name, writer, _, _, *arguments = layout
    getattr(scale_inputs, writer)(folder / name, n_samples, n_genes, *arguments)
    scale_inputs.write_labels(folder / "labels.tsv", n_samples)


def write_apart(writer, *arguments):
    """Linux hands a process's peak size on to its children, so this one has to stay small."""
    process = multiprocessing.get_context("spawn").Process(target=writer, args=arguments)
    process.start()
    process.join()
    os.sync()  # so that the scan does not compete with the writing of its input


def run_module(*arguments):
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    wall, cpu = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Measured(wall, cpu, peak_mib, "it failed" if status else None)


def scan(matrix, labels, budget_mib, expected, *options):
    """`expected` is the best gene, and the numbers of samples and genes."""
    output = matrix.with_name("out.tsv")
    command = ["xiscan", "scan", matrix, "--labels", labels, "--label", "group", "-o", output]
    command += ["--quiet", "--scratch", matrix.parent, f"--memory={budget_mib}M", "--threads=2"]
    run = run_module(*command, *options)
    run.problem = run.problem or check_table(output, expected)
    if run.peak_mib > budget_mib:
        run.problem = "over the budget"
    run.file_bytes = sum(p.stat().st_size for p in (matrix, *matrix.rglob("*")) if p.is_file())
    return run


def measure(layout, n_samples, n_genes, parent):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder = Path(name)
        write_apart(write_inputs, folder, layout, n_samples, n_genes)
        expected = "G0", n_samples, n_genes
        return scan(folder / layout[0], folder / "labels.tsv", BUDGET_MIB, expected)


def measure_download(n_samples, n_genes, parent):
    """The scan, and pandas' reading of the same files."""
    with tempfile.TemporaryDirectory(dir=parent) as name:
        download, clinical = Path(name, "download"), Path(name, "clinical.tsv")
        write_apart(scale_download.write_download, Path(name), n_samples, n_genes)
        expected = scale_download.gene_id(0), n_samples, n_genes
        run = scan(download, clinical, DOWNLOAD_BUDGET_MIB, expected, "--match=tcga-patient")
        return run, run_module(scale_download.__name__, download)


def check_table(output, expected):
    (label,) = json.loads(Path(f"{output}.run.json").read_text())["labels"]
    with output.open() as table:
        _, best = next(table), next(table).split("\t")[1]
        n_genes = 1 + sum(1 for _ in table)
    # A download has a few genes that are zero in every sample, and so are not tested.
    least_tested = n_genes if best == "G0" else 0.9 * n_genes
    if (best, label["n"], n_genes) != expected or label["tested"] < least_tested:
        return "the table is wrong"
    return None


def print_row(case, shape, run, comparison):
    print(
        f"| {case} | {shape[0]:,} × {shape[1]:,} | {run.file_bytes / 1e9:.1f} "
        f"| {run.peak_mib:.0f} | {run.wall:.1f} | {run.cpu:.1f} | {comparison} |"
        + (f" MISS: {run.problem}" if run.problem else ""),
        flush=True,
    )


def bench_layout(case, shrink, folder):
    """Whether every size met its limits."""
    layout = LAYOUTS[case]
    n_samples, n_genes = layout[2], layout[3] // shrink
    measure(layout, n_samples // 10, 200, folder)  # compiles the kernels
    runs = []
    for shape in [(n_samples, n_genes), (n_samples, n_genes // 10), (n_samples // 10, n_genes)]:
        runs.append(run := measure(layout, *shape, folder))
        full = runs[0]
        growth = f"full size takes {full.wall / run.wall:.1f}× ({full.cpu / run.cpu:.1f}× CPU)"
        if full.wall > GROWTH_LIMIT * run.wall:
            run.problem = f"grows more than {GROWTH_LIMIT}×"
        print_row(case, shape, run, "" if run is full else growth)
    return not any(run.problem for run in runs)


def bench_download(shrink, folder):
    shape = DOWNLOAD_SHAPE[0], DOWNLOAD_SHAPE[1] // shrink
    measure_download(shape[0], 200, folder)  # compiles the kernels
    run, peer = measure_download(*shape, folder)
    if peer.problem or run.wall >= peer.wall or run.cpu >= peer.cpu:
        run.problem = run.problem or "not faster than pandas' reading"
    ratio = f"pandas' reading takes {peer.wall / run.wall:.1f}× ({peer.cpu / run.cpu:.1f}× CPU)"
    print_row(DOWNLOAD, shape, run, f"{ratio}, and {peer.peak_mib:.0f} MiB")
    return not run.problem


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice([*LAYOUTS, DOWNLOAD]))
@click.option("--shrink", default=1, help="Divide the genes by this, for a trial.")
@click.option("--folder", type=click.Path(exists=True), help="For the inputs and staged copies.")
def main(cases, shrink, folder):
    print("| Layout | Samples × genes | File, GB | Peak, MiB | Wall, s | CPU, s | Comparison |")
    print("|---|---|---|---|---|---|---|")
    passed = [
        bench_download(shrink, folder) if case == DOWNLOAD else bench_layout(case, shrink, folder)
        for case in cases or [*LAYOUTS, DOWNLOAD]
    ]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
