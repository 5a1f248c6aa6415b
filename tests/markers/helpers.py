"""A small study of counts with markers of known classes."""

import numpy as np
import pandas as pd

CLASSES = ("cluster 1", "cluster 2", "cluster 10", "control")


def counts_study(n=240, n_genes=60, classes=CLASSES, seed=0):
    """Samples × genes, and labels. With k classes, gene j is up in class j and gene k + j is
    down. The last gene is all zeros, and the one before it has a twin."""
    rng = np.random.default_rng(seed)
    k = len(classes)
    codes = rng.permutation(np.arange(n) % k)
    means = np.tile(np.geomspace(8, 0.05, n_genes), (n, 1))
    means[np.arange(n), codes] *= 4
    means[np.arange(n), k + codes] /= 4
    counts = rng.poisson(means)
    counts[:, -1], counts[:, -2] = 0, counts[:, -3]
    samples = pd.Index([f"s{i:04}" for i in range(n)], name="sample")
    labels = {"group": np.array(classes)[codes], "batch": rng.choice(["x", "y"], n)}
    genes = [f"g{j}" for j in range(n_genes)]
    return pd.DataFrame(counts, samples, genes), pd.DataFrame(labels, samples)


def same_table(one, other, **how):
    how = how or {"check_exact": True}
    pd.testing.assert_frame_equal(one.reset_index(drop=True), other.reset_index(drop=True), **how)
