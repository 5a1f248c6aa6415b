"""The adaptive test: its formula, its parts, and what it finds."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import xiscan
from tests.moderated.helpers import quietly, remarks
from xiscan.scoring.significance.adaptive import combine_parts

PARTS = ["shift", "broad", "local", "adjacent"]


def literal(p):
    """From parts × genes, as docs/method.md has it."""
    is_hit = [false_discovery_control(part) <= 0.05 for part in p]
    for gene in range(p.shape[1]):
        others = [hits.sum() - hits[gene] for hits in is_hit]
        shares = [x * (r + 20.0) ** 12 for x, r in zip((0.5, 0.25, 0.1, 0.15), others, strict=True)]
        floors = [0.001 + 0.009 * r / (r + 100) for r in others]
        statistic = sum(
            (floor + (1 - sum(floors)) * share / sum(shares)) / math.tan(math.pi * min(own, 0.99))
            for floor, share, own in zip(floors, shares, p[:, gene], strict=True)
        )
        yield math.atan2(1, statistic) / math.pi


def combined(log_p):
    n = log_p.shape[1]
    scores = {"status": np.zeros(n, np.int8), "log_p": np.empty(n), "scale": np.empty(n, np.int8)}
    learnt = combine_parts(scores | {f"log_p_{x}": log_p[k] for k, x in enumerate(PARTS)})
    return scores["log_p"], learnt


@pytest.mark.parametrize("seed", range(5))
def test_the_formula(seed):
    rng = np.random.default_rng(seed)
    p = rng.random((4, 300))
    for part in p:
        part[rng.choice(300, rng.integers(40))] *= 10.0 ** -rng.integers(2, 30)
    log_p, learnt = combined(np.log(p))
    np.testing.assert_allclose(np.exp(log_p), list(literal(p)), rtol=1e-8)
    assert list(learnt["hits_of_parts"].values()) == [
        (false_discovery_control(part) <= 0.05).sum() for part in p
    ]


def test_a_gene_s_own_hit_does_not_weight_it_even_far_out():
    log_p = np.log(np.random.default_rng(0).uniform(0.2, 1, (4, 100)))
    log_p[3, 0] = -5000
    assert combined(log_p)[0][0] == pytest.approx(-5000 - math.log(0.001 + 0.996 * 0.15))


def study(n_shifted, n_banded, n_classes=2):
    rng, classes = np.random.default_rng(0), np.arange(120) % n_classes
    values = rng.normal(size=(120, 1000))
    values[:, :n_shifted] += 0.7 * (classes == 1)[:, None]
    bands = n_classes * rng.integers(10, size=(120, n_banded)) + classes[:, None]
    values[:, 1000 - n_banded :] = bands + rng.normal(0, 0.25, bands.shape)
    return values, classes


def hits(table):
    return int((table["q_value"] <= 0.05).sum())


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("planted", "best"), [((200, 0), "shift"), ((0, 200), "auto")])
def test_it_keeps_up_with_the_test_that_suits(planted, best, n_classes):
    table, rival = (
        quietly(xiscan.scan, *study(*planted, n_classes), test=test) for test in ("adaptive", best)
    )
    part = "shift" if best == "shift" else "adjacent"
    learnt = table.attrs["run"]["labels"][0]["learnt"]
    assert learnt["hits_of_parts"][part] == hits(rival) > 100
    assert hits(table) >= 0.95 * hits(rival)
    assert table.loc[table["q_value"] <= 0.05, "scale"].mode()[0] == part
    assert table["xi"].equals(rival["xi"])


def test_a_few_genes_of_another_kind_are_still_found():
    table = quietly(xiscan.scan, *study(300, 5), test="adaptive")
    assert (table.loc[[str(gene) for gene in range(995, 1000)], "q_value"] <= 0.05).all()


@pytest.mark.parametrize("reference", [None, 0])
def test_each_class_s_markers_are_those_of_its_own_scan(reference):
    values, classes = study(200, 20, 3)
    table = quietly(xiscan.markers, values, classes, test="adaptive", reference=reference)
    kept = (classes < 2) | (reference is None)
    alone = quietly(xiscan.scan, values[kept], classes[kept] == 1, test="adaptive")
    own = table[table["class"] == "1"]
    np.testing.assert_allclose(own["neg_log10_p"], alone["neg_log10_p"], rtol=1e-6, atol=1e-9)
    assert own["scale"].equals(alone["scale"])


@pytest.mark.parametrize("function", [xiscan.scan, xiscan.markers])
def test_pairs_get_the_shift_test(function):
    values, classes = study(200, 0)
    about = pd.DataFrame({"group": classes, "pair": np.arange(120) // 2})
    table, shift = (
        quietly(function, values, about, label="group", paired="pair", test=test)
        for test in ("adaptive", "shift")
    )
    assert table["p_value"].equals(shift["p_value"])
    assert "gives the p-values of the shift test" in remarks(table, "notes")


def test_no_testable_gene():
    table = quietly(xiscan.scan, np.ones((20, 3)), np.arange(20) % 2, test="adaptive")
    assert (table["status"] == "constant").all()
