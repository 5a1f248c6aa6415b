import warnings

import numpy as np

import xiscan


def quietly(function, *arguments, **options):
    """The table by gene; what would be warned of is in its run record."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        table = function(*arguments, **options)
    return table.set_index("gene", drop=False).sort_index(kind="stable")


def remarks(table, kind="warnings"):
    return " ".join(table.attrs["run"][kind])


def counts_study(seed=0, n_genes=400, n_samples=8):
    """Samples × genes. The second class is twice as deep, and its first 40 genes fourfold."""
    rng = np.random.default_rng(seed)
    classes = np.arange(n_samples) % 2
    depths = rng.lognormal(0, 0.2, n_samples) * 2.0**classes
    means = np.outer(depths, np.append(np.full(40, 200), np.geomspace(0.2, 2000, n_genes - 40)))
    means[classes == 1, :40] *= 4
    return rng.poisson(means * rng.gamma(30, 1 / 30, means.shape)), classes
