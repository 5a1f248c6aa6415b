"""P-values that depend on other genes depend on nothing else."""

import numpy as np
import pandas as pd
import pytest

from tests.engine.helpers import run
from tests.moderated.helpers import counts_study

COMMANDS = [
    ["scan", "--test", "adaptive"],
    ["scan", "--test", "moderated", "--covariate", "age"],
    ["markers", "--test", "moderated", "--strata", "batch"],
    ["markers", "--test", "adaptive", "--also", "effect"],
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    counts, classes = counts_study(n_genes=900, n_samples=24)
    samples = pd.Index([f"s{n}" for n in range(24)], name="sample")
    frame = pd.DataFrame(counts.astype(float), samples, [f"g{n}" for n in range(900)])
    frame.iloc[3, ::7] = np.nan
    frame.to_parquet(folder / "matrix.parquet")
    frame.sample(frac=1, random_state=0).T.rename_axis("gene").to_csv(folder / "shuffled.csv")
    about = {"group": classes + np.arange(24) // 18, "batch": [*"xxyy"] * 6}
    about["age"] = rng.uniform(20, 80, 24).round(1)
    pd.DataFrame(about, samples).to_csv(folder / "labels.csv")
    return folder


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_the_table_is_the_same_bytes(command, folder, tmp_path, monkeypatch):
    def arguments(matrix="matrix.parquet"):
        labels = ["--labels", folder / "labels.csv", "--label", "group"]
        return [command[0], folder / matrix, *labels, *command[1:]]

    def table(*given):
        run(*given, "-o", tmp_path / "out.tsv")
        return (tmp_path / "out.tsv").read_text(encoding="utf-8").splitlines()

    expected = table(*arguments(), "--threads", 1)
    assert table(*arguments("shuffled.csv"), "--threads", 3) == expected
    top = table(*arguments(), "--top", 5)
    assert len(top) > 5
    assert set(top) < set(expected)
    for shard in ("3/3", "1/3", "2/3"):
        run(*arguments(), "--work-dir", tmp_path / "work", "--shard", shard)
    assert len(list((tmp_path / "work").glob("parts/*.npz"))) >= 3
    assert table("merge", tmp_path / "work") == expected
