import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xiscan.columns import NO_CODE, Status
from xiscan.io.workspace import Workspace
from xiscan.results.rows import Genes
from xiscan.results.scan import ScanTable
from xiscan.settings import Settings

N_GENES = 300


def made_up_scores(rng, n_classes):
    """Few distinct values, so that every tie-break is needed; some p-values underflow."""
    tested = rng.random(N_GENES) < 0.9
    floats = ("xi", "ci_low", "ci_high", "se", "z", "p_wald", "tie_fraction")
    scores = {name: np.where(tested, rng.integers(-1, 3, N_GENES) / 4, np.nan) for name in floats}
    return scores | {
        "log_p": np.where(tested, rng.choice([0, -1.0, -9, -2000, -3000], N_GENES), np.nan),
        "status": np.where(tested, Status.ok, Status.constant).astype(np.int8),
        "p_method": np.where(tested, 0, NO_CODE).astype(np.int8),
        "top_class": np.where(tested, rng.integers(n_classes, size=N_GENES), NO_CODE),
        "highest_class": np.zeros(N_GENES, np.int32),
        "n": np.arange(N_GENES),  # so that a row tells which gene it came from
        "n_classes": np.full(N_GENES, n_classes),
        "contributions": rng.random((N_GENES, n_classes)),
    }


def ranked(scan, memory=2**30, **settings):
    """The table, from parts that come in any order."""
    genes, labels, scores = scan
    entries = [
        {"name": name, "n": 500, "class_sizes": dict.fromkeys(own, 99)}
        for name, own in labels.items()
    ]
    settings = Settings(also="contributions", **settings)
    table = ScanTable(genes, {"labels": entries}, settings, Workspace(memory))
    for part in (range(70, 200), range(70), range(200, N_GENES)):
        table.add(part, [{name: x[part] for name, x in own.items()} for own in scores])
    return table.finish().frame()


@pytest.fixture
def scan():
    rng = np.random.default_rng(1)
    ids = [f"{rng.choice(list('aBé'))}{rng.integers(40)}" for _ in range(N_GENES)]
    labels = {"second": ["u", "v"], "first": ["t", "u", "w"]}
    return Genes(ids, None), labels, [made_up_scores(rng, 2), made_up_scores(rng, 3)]


@pytest.mark.parametrize("memory", [2**30, 0], ids=["in memory", "on disk"])
@pytest.mark.parametrize("sort_by", ["p", "xi"])
def test_the_table_is_the_literal_one(scan, sort_by, memory):
    genes, labels, scores = scan
    frame = ranked(scan, memory, sort_by=sort_by)
    assert list(frame["label"].unique()) == list(labels)
    for (label, classes), numbers in zip(labels.items(), scores, strict=True):
        keys = {}
        for gene in range(N_GENES):
            pair = [numbers["log_p"][gene], -numbers["xi"][gene]][:: 1 if sort_by == "p" else -1]
            untested = math.isnan(pair[0])
            keys[gene] = (untested, [] if untested else pair, genes.ids[gene], gene)
        order = sorted(keys, key=keys.get)
        rows = frame[frame["label"] == label]
        assert list(rows["n"]) == order
        assert list(rows["gene"]) == [genes.ids[gene] for gene in order]
        tested = rows[rows["status"] == "ok"]
        assert list(rows["rank"].dropna()) == list(range(1, len(tested) + 1))
        assert list(tested["top_class"]) == [classes[numbers["top_class"][n]] for n in tested["n"]]
        assert rows["top_class"].isna().sum() == N_GENES - len(tested)
        for name in "tuvw":
            own = name in classes
            expected = numbers["contributions"][order, classes.index(name)] if own else np.nan
            np.testing.assert_array_equal(rows[f"contribution_{name}"], expected)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("\0\x01aBé\uffff😀", max_size=20), min_size=1))
def test_ids_are_ordered_as_python_orders_them(ids):
    assert list(Genes(ids, None).by_id) == sorted(range(len(ids)), key=ids.__getitem__)


def test_adjustment_counts_each_label_s_tested_genes_in_log_space(scan):
    frame = ranked(scan, adjust="bonferroni")
    for _, rows in frame.groupby("label"):
        best = rows.iloc[0]
        assert best["p_value"] == 0
        assert best["neg_log10_p"] == pytest.approx(3000 / math.log(10))
        tested = (rows["status"] == "ok").sum()
        assert best["neg_log10_p"] - best["neg_log10_q"] == pytest.approx(math.log10(tested))


@pytest.mark.parametrize("top", [None, 7, 1000])
@pytest.mark.parametrize("max_q", [None, 0.01])
def test_cuts_apply_to_each_label_after_adjusting(scan, top, max_q):
    expected = ranked(scan, sort_by="xi")
    if max_q:
        expected = expected[expected["q_value"] <= max_q]
    expected = expected.groupby("label").head(top or N_GENES).reset_index(drop=True)
    assert ranked(scan, top=top, max_q=max_q, sort_by="xi").equals(expected)
