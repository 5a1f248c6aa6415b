"""Small studies whose best panel is known."""

import warnings

import numpy as np
import pandas as pd

import xiscan


def four_classes(n=160, n_genes=60, copies=8, seed=0):
    """Samples × genes and labels. Each "copy" splits ab from cd; "other" splits ac from bd."""
    rng = np.random.default_rng(seed)
    codes = np.arange(n) % 4
    values = rng.normal(size=(n, n_genes))
    values[:, :copies] += 6 * (codes // 2)[:, np.newaxis]
    values[:, copies] += 3.5 * (codes % 2)
    names = [*(f"copy{i}" for i in range(copies)), "other"]
    names += [f"noise{i}" for i in range(n_genes - len(names))]
    samples = pd.Index([f"s{i:04d}" for i in range(n)], name="sample")
    labels = pd.DataFrame({"group": np.array(list("abcd"))[codes]}, samples)
    return pd.DataFrame(values, samples, names), labels


def quiet_panel(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)
        return xiscan.panel(*arguments, **options)


def held_out(table):
    return table.attrs["run"]["panel"]["held_out"]
