"""Small studies of each kind that `analyse` tells apart. Genes 0 to 19 differ by `group`."""

import numpy as np
import pandas as pd

PLANTED = {f"G{number}" for number in range(20)}


def _framed(values, about):
    about.index = pd.Index([f"S{number:04}" for number in range(len(about))], name="id")
    return pd.DataFrame(values, about.index, [f"G{j}" for j in range(values.shape[1])]), about


def _means(rng, about, levels, fold, unit=None):
    """Samples × genes, with an effect of each `unit`, if that column is named."""
    means = np.tile(levels, (len(about), 1))
    means[about["group"] == "b", :20] *= fold
    if unit:
        codes = pd.factorize(about[unit])[0]
        means *= rng.lognormal(0, 0.3, (codes.max() + 1, len(levels)))[codes]
    return means


def bulk(per_class=4, unit=None, **columns):
    """Raw counts. The classes alternate."""
    rng = np.random.default_rng(1)
    about = pd.DataFrame({"group": ["a", "b"] * per_class, **columns})
    means = _means(rng, about, rng.lognormal(6, 0.7, 400), 4, unit)
    sizes = rng.lognormal(0, 0.3, (len(about), 1))
    return _framed(rng.poisson(means * sizes * rng.gamma(50, 1 / 50, means.shape)), about)


def logged(per_class=30, **columns):
    rng = np.random.default_rng(2)
    about = pd.DataFrame({"group": ["a", "b"] * per_class, **columns})
    values = rng.normal(8, 1, (len(about), 100))
    values[about["group"] == "b", :20] += 2
    return _framed(values, about)


def cells(group="constant", depth=1.0, donors=8):
    """Raw counts of two cell types. `group` is "constant" in a donor, or "treated" within it."""
    rng = np.random.default_rng(3)
    donor, place = np.divmod(np.arange(donors * 120), 120)
    in_b = donor % 2 if group == "constant" else place // 60
    about = pd.DataFrame(
        {
            "group": np.where(in_b, "b", "a"),
            "donor": [f"D{number}" for number in donor],
            "cell_type": np.where(place % 2, "T", "B"),
        }
    )
    means = _means(rng, about, rng.lognormal(-1.2, 0.6, 400), 6, "donor")
    means[about["cell_type"] == "T", 20:40] *= 5
    means[about["group"] == "b"] *= depth
    return _framed(rng.poisson(means), about)
