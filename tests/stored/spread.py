"""Three small studies, and the options under which release 0.1.0's tables of them are stored."""

import numpy as np
import pandas as pd

OPTIONS = {
    "default": "",
    "multiscale": "--test multiscale",
    "paper": "--test wald --ties random --seed 3",
    "permutation": "--test permutation --permutations 99 --ci subsample",
    "strata": "--strata batch",
    "strata-multiscale": "--strata batch --test multiscale --ci none",
    "extras": "--also contributions,weighted,eta2,kruskal,chatterjee,dcor --level 0.9 --knn 5",
    "two-labels": "--label batch --adjust holm --sort-by xi --top 9",
}
SAMPLES = {"small": 14, "medium": 90, "large": 700}


def write_study(path, n):
    """Whole-number arithmetic only, so that no library's random numbers can change it."""
    sample = np.arange(n)
    group = (sample % 7 > 2).astype(int) + (sample % 7 > 5)

    def noise(gene):
        return (sample + 1 + 31 * gene) ** 3 % 10_007

    kinds = [
        lambda x: x / 64,
        lambda x: x + 3000 * group,
        lambda x: x // 100 + 20 * group,
        lambda x: x // 2500 + (group == 2),
        lambda x: x // 9300,
        lambda x: (x + 2000 * group) // 9000 * x,
        lambda x: np.where(x % 9 == 0, np.nan, x - 900.0 * group),
        lambda x: x // 4,
        lambda x: x * 0,
    ]
    genes = {f"G{gene}": kinds[gene % len(kinds)](noise(gene)) for gene in range(2 * len(kinds))}
    labels = {"group": np.array(list("abc"))[group], "batch": np.array(list("xy"))[sample % 2]}
    names = pd.Index([f"S{number}" for number in sample], name="sample")
    pd.DataFrame(genes, names).to_parquet(path / "matrix.parquet")
    pd.DataFrame(labels, names).to_csv(path / "labels.tsv", sep="\t")
    return ["scan", path / "matrix.parquet", "--labels", path / "labels.tsv", "--label", "group"]
