"""Small count studies, and scans that hand back their warnings."""

import warnings

import numpy as np
import pandas as pd

import xiscan


def count_study(n_samples=120, n_genes=60, deeper=1.0, seed=0):
    """Counts as samples × genes, and a table about the samples. Only G0 differs by group."""
    rng = np.random.default_rng(seed)
    ids = pd.Index([f"S{number:04}" for number in range(n_samples)], name="sample")
    in_b = np.arange(n_samples) % 2 == 1
    depth = rng.lognormal(0, 0.3, n_samples) * np.where(in_b, deeper, 1)
    means = np.outer(depth, rng.permutation(np.geomspace(0.2, 200, n_genes)))
    means[:, 0] = depth * np.where(in_b, 40, 10)
    counts = pd.DataFrame(rng.poisson(means), ids, [f"G{gene}" for gene in range(n_genes)])
    about = {
        "group": np.where(in_b, "b", "a"),
        "other": np.where(rng.random(n_samples) < 0.3, None, rng.choice(list("xyz"), n_samples)),
        "pair": [f"P{number // 2}" for number in range(n_samples)],
        "cage": [f"C{number // 6}" for number in range(n_samples)],
        "site": rng.choice(["north", "south"], n_samples),
        "purity": rng.random(n_samples).round(3),
        "reads": np.round(1e4 * depth),
    }
    return counts, pd.DataFrame(about, ids)


def scan(*inputs, **options):
    """Its warnings are in the table's record."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        return xiscan.scan(*inputs, **{"label": "group", "ci": None, "threads": 1, **options})


def warnings_of(table):
    return "\n".join(table.attrs["run"]["warnings"])


def write(folder, counts, about):
    """The start of a command line for these files."""
    counts.T.rename_axis("gene").to_csv(folder / "counts.tsv", sep="\t")
    about.to_csv(folder / "samples.tsv", sep="\t")
    return [folder / "counts.tsv", "--labels", folder / "samples.tsv", "--label", "group"]
