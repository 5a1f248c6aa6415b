"""xiscan.scan on matrices in memory."""

import contextlib
import io
import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import xiscan
from bench import speed_inputs as inputs
from bench import speed_release as release
from bench.speed_timing import THREADS, at_least, at_most, medians


def _run(name, arguments, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        return getattr(xiscan, name)(*arguments, **options)


def library_call(name, matrix, labels, threads=THREADS, **options):
    return partial(_run, name, (matrix, labels), {"threads": threads, **options})


_scan = partial(library_call, "scan")


def illico_call(matrix, labels, is_logged=False, reference=None):
    import anndata
    import illico
    from loguru import logger

    logger.remove()
    obs = pd.DataFrame({"y": pd.Categorical(labels.astype(str))})
    data = anndata.AnnData(matrix, obs=obs.set_axis(obs.index.astype(str)))

    def run():
        with contextlib.redirect_stderr(io.StringIO()):
            illico.asymptotic_wilcoxon(data, is_logged, "y", reference, n_threads=THREADS)

    return run


def _workloads():
    """A name, a matrix, its labels, and the options to time with their targets."""
    bare, full = ("`ci=None`", {"ci": None}), ("intervals", {})
    multiscale = ("multiscale, `ci=None`", {"ci": None, "test": "multiscale"})
    matrix, labels = inputs.continuous()
    yield "float32, C order", matrix, labels, [(*bare, 5), (*full, 2.5), (*multiscale, 1)]
    yield "float32, F order", np.asfortranarray(matrix), labels, [(*bare, 5), (*full, 2.5)]
    yield "float64", *inputs.doubles(), [(*bare, 3)]
    yield "RNA-seq counts", *inputs.counts(), [(*bare, 3)]
    yield "11,000 × 5,000, 33 classes", *inputs.pan_cancer(), [(*bare, 5)]
    for kind, normalised in (("counts", False), ("log-normalised", True)):
        matrix, labels = inputs.single_cell(normalised)
        for layout in ("csr", "csc"):
            name = f"50,000 × 5,000 {layout.upper()}, {kind}"
            yield name, matrix.asformat(layout), labels, [(*bare, 3)]


def _real_workloads():
    def runs(default, bare):
        tests = [
            (f"{test}, `ci=None`", {"ci": None, "test": test}, 1)
            for test in ("multiscale", "shift")
        ]
        return [("default", {}, default), ("`ci=None`", {"ci": None}, bare), *tests]

    yield "1,143 × 20,531, continuous", *inputs.continuous(), runs(3, 5)
    counts, labels = inputs.study_counts()
    yield "the same as counts", counts, labels, runs(2, 3.5)
    yield "those as Xena gives them", inputs.as_xena_gives(counts), labels, runs(2, 4)
    small = inputs.study_counts((24, inputs.TCGA_SHAPE[1]), (0.5, 0.5))
    yield "24 × 20,531, counts", *small, runs(1.2, 1.5)
    yield "the ALL study", *inputs.all_study(), runs(2, 3)
    cells, labels = inputs.pbmc()
    name = "PBMC" if inputs.pbmc_file() else "simulated PBMC"
    yield f"{name}, counts", cells, labels, runs(1.5, 2)
    yield f"{name}, log-normalised", inputs.log_normalised(cells), labels, runs(1.5, 2)


def real_data(repeats):
    """Against illico, on real studies and on matrices with their rare genes, ties and depths."""
    return _beside_illico(_real_workloads(), repeats)


def against_illico(repeats):
    """Against illico's one-vs-rest Wilcoxon test; 1,143 × 20,531 and 5 classes unless stated."""
    return _beside_illico(_workloads(), repeats)


def _beside_illico(workloads, repeats):
    yield "Matrix", "Options", "xiscan", "illico", "Speed", "Target", *release.header()
    for name, matrix, labels, runs in workloads:
        calls = {title: _scan(matrix, labels, **options) for title, options, _ in runs}
        seconds = medians(
            release.with_rivals(calls) | {"illico": illico_call(matrix, labels)}, repeats
        )
        for title, _, target in runs:
            ours, theirs = seconds[title], seconds["illico"]
            cells = [*at_least(theirs / ours, target), *release.cells(seconds, title)]
            yield name, title, f"{ours:.3f} s", f"{theirs:.3f} s", *cells


def against_other_peers(repeats):
    """Against other per-gene tests, on the float32 matrix, each split over the same threads."""
    import numba_mwu
    from scipy import stats
    from sklearn.feature_selection import f_classif

    matrix, labels = inputs.continuous()

    def in_threads(test):
        def run():
            with ThreadPoolExecutor(THREADS) as pool:
                list(pool.map(test, np.array_split(matrix, 64, axis=1)))

        return run

    def kruskal(part):
        return stats.kruskal(*(part[labels == j] for j in np.unique(labels)))

    calls = {
        "xiscan, `ci=None`": _scan(matrix, labels, ci=None),
        "numba-mwu, one-vs-rest": partial(numba_mwu.mannwhitneyu_one_vs_rest, matrix, labels),
        "`scipy.stats.chatterjeexi`": in_threads(
            lambda part: stats.chatterjeexi(part, labels[:, None])
        ),
        "`scipy.stats.kruskal`": in_threads(kruskal),
        "scikit-learn `f_classif` (no ranks)": in_threads(lambda part: f_classif(part, labels)),
    }
    seconds = medians(calls, min(repeats, 3))
    yield "Test", "Time", "Time over xiscan's"
    for name, taken in seconds.items():
        yield name, f"{taken:.3f} s", f"{taken / next(iter(seconds.values())):.2f}×"


def _serve_scans(connection):
    matrix, labels = inputs.continuous()
    while (options := connection.recv()) is not None:
        connection.send(len(_scan(matrix, labels, threads=1, **options)()))


def two_threads(repeats):
    """Throughput of two threads against one, beside what two independent processes reach."""
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe() for _ in range(THREADS)]
    for _, theirs in pipes:
        context.Process(target=_serve_scans, args=(theirs,), daemon=True).start()

    def in_processes(count, options):
        for ours, _ in pipes[:count]:
            ours.send(options)
        for ours, _ in pipes[:count]:
            ours.recv()

    matrix, labels = inputs.continuous()
    yield "Options", "Processes", "Threads", "Target"
    for title, options in (("default", {}), ("`ci=None`", {"ci": None})):
        calls = {n: _scan(matrix, labels, threads=n, **options) for n in (1, THREADS)}
        calls |= {-n: partial(in_processes, n, options) for n in (1, THREADS)}
        seconds = medians(calls, 4 * repeats)
        processes = THREADS * seconds[-1] / seconds[-THREADS]
        threads, target = at_least(seconds[1] / seconds[THREADS], min(1.8, round(processes, 2)))
        yield title, f"{processes:.2f}×", threads, "" if options else target
    for ours, _ in pipes:
        ours.send(None)


def cost_of_p_values(repeats):
    """What `auto` adds to a scan with `test="wald", ci=None`, as a multiple of that scan."""
    rng = np.random.default_rng(0)

    def with_gaps(n_samples, shares):
        matrix, labels = inputs.continuous((n_samples, 20_000), shares)
        return np.where(rng.random(matrix.shape, np.float32) < 0.1, np.nan, matrix), labels

    cases = {
        "1,143 × 20,000, 5 classes, 10% missing": lambda: with_gaps(1143, inputs.SUBTYPE_SHARES),
        "1,143 × 20,000, 2 classes, 10% missing": lambda: with_gaps(1143, (1, 1)),
        "128 × 20,000, 5 classes, 10% missing": lambda: with_gaps(128, inputs.SUBTYPE_SHARES),
        "1,000,000 × 20, 200 classes": lambda: (
            rng.random((10**6, 20)),
            rng.integers(200, size=10**6),
        ),
    }
    yield "Matrix", "wald", "auto", "Added", "Target"
    for name, make in cases.items():
        matrix, labels = make()
        calls = {test: _scan(matrix, labels, test=test, ci=None) for test in ("wald", "auto")}
        wald, auto = medians(calls, repeats).values()
        yield name, f"{wald:.3f} s", f"{auto:.3f} s", *at_most(auto / wald - 1, 3)


def many_strata(repeats):
    """Sparse counts, 50,000 × 5,000 with 20 classes, in 1,000 strata against none."""
    matrix, labels = inputs.single_cell()
    strata = np.random.default_rng(0).permutation(len(labels)) % 1000
    columns = pd.DataFrame({"y": labels, "stratum": strata})
    yield "Test", "Plain", "With strata", "Ratio", "Target", *release.header()
    for test in ("auto", "wald"):
        scan = partial(_scan, matrix, columns, label="y", test=test, ci=None)
        calls = {"plain": scan()} | release.with_rivals({"split": scan(strata="stratum")})
        seconds = medians(calls, repeats)
        plain, split = seconds["plain"], seconds["split"]
        ratio, target = at_most(split / plain, 3)
        cells = [ratio, target if test == "auto" else "", *release.cells(seconds, "split")]
        yield test, f"{plain:.3f} s", f"{split:.3f} s", *cells


def awkward_shapes(repeats):
    """Awkward values, 1,143 × 5,000 float64 with intervals, as a multiple of random ones."""
    rng = np.random.default_rng(0)
    random, labels = rng.normal(size=(1143, 5000)), rng.integers(5, size=1143)
    outlier, flat = np.arange(1143)[:, None] == 500, 1 + 1e-12 * random
    shapes = {
        "random": random,
        "sorted": np.sort(random, axis=0),
        "reversed": -np.sort(random, axis=0),
        "nearly constant": flat,
        "constant but for one sample": np.where(outlier, random, 1.0),
        "one huge outlier": np.where(outlier, 1e300, random),
        "nearly constant, one huge outlier": np.where(outlier, 1e300, flat),
        "one decimal": random.round(1),
        "three decimals": random.round(3),
    }
    seconds = medians({name: _scan(values, labels) for name, values in shapes.items()}, repeats)
    yield "Values", "Time"
    for name, taken in seconds.items():
        yield name, f"{taken / seconds['random']:.2f}×"


SECTIONS = {
    "real": real_data,
    "illico": against_illico,
    "strata": many_strata,
    "peers": against_other_peers,
    "threads": two_threads,
    "p-values": cost_of_p_values,
    "shapes": awkward_shapes,
}
