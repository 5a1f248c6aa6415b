import json
from itertools import pairwise, permutations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import xiscan
from tests.engine.helpers import SMALL_STUDY
from tests.report.helpers import HOSTILE, run, study, write_study
from xiscan import XiscanError, XiscanWarning
from xiscan.scoring.formulas.one_gene import chatterjee_over_codings

pytestmark = SMALL_STUDY


def literal_chatterjee(y):
    """The paper's formula, for integer codes that are already in order of x."""
    y = np.asarray(y)
    at_most, at_least = (y <= y[:, None]).sum(1), (y >= y[:, None]).sum(1)
    return 1 - len(y) * np.abs(np.diff(at_most)).sum() / (
        2 * (at_least * (len(y) - at_least)).sum()
    )


def literal_measures(x, y):
    def centre(d):
        return d - d.mean(0) - d.mean(1)[:, None] + d.mean()

    ordered, same = y[np.argsort(x)], y[:, None] == y
    a, b = centre(np.abs(x[:, None] - x)), centre(1.0 - same)
    kernel = np.exp(-squareform(pdist(x[:, None]) ** 2) / (2 * np.median(pdist(x[:, None])) ** 2))
    classes = sorted(set(y))
    codings = [literal_chatterjee([o.index(c) for c in ordered]) for o in permutations(classes)]
    return {
        "xi": (np.mean([p == q for p, q in pairwise(ordered)]) - same.mean()) / (1 - same.mean()),
        "eta2": np.var([x[y == c].mean() for c in y]) / x.var(),
        "dcor": np.sqrt((a * b).mean() / np.sqrt((a * a).mean() * (b * b).mean())),
        "hsic": (centre(kernel) * same).mean(),
        "chatterjee_min": min(codings),
        "chatterjee_median": np.median(codings),
        "chatterjee_max": max(codings),
    }


def inspect_values(x, y, **options):
    return xiscan.inspect(np.asarray(x)[:, None], list(y), gene=0, **options)


@pytest.mark.parametrize("seed", range(3))
def test_every_number_matches_a_literal_version(seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(list("abcd"), 70, p=[0.4, 0.3, 0.2, 0.1])
    x = rng.normal(size=70) * (1 + 3 * (y == "b")) + 2 * (y == "c")
    result = inspect_values(x, y)

    centred = x - np.array([x[y == c].mean() for c in y])
    standardised = centred / np.array([x[y == c].std(ddof=1) for c in y])
    for view, values in {"given": x, "centred": centred, "standardised": standardised}.items():
        expected = literal_measures(values, y)
        assert result.views.loc[view, list(expected)].to_dict() == pytest.approx(expected, abs=1e-9)
    ordered = y[np.argsort(x)]
    for name, row in result.classes.iterrows():
        matches = sum(p == q == name for p, q in pairwise(ordered))
        expected = [sum(y == name), np.median(x[y == name]), matches / 69 - np.mean(y == name) ** 2]
        assert list(row) == pytest.approx(expected)


def test_chatterjee_averages_over_the_orders_of_ties():
    x, y = np.array([0, 0, 0, 1, 2, 2, 3]), np.array([0, 1, 1, 2, 0, 2, 2])
    orders = [[*a, 3, *b, 6] for a in permutations([0, 1, 2]) for b in permutations([4, 5])]
    expected = [
        np.mean([literal_chatterjee(np.array(coding)[y[order]]) for order in orders])
        for coding in permutations(range(3))
    ]
    assert sorted(chatterjee_over_codings(x, y, 0)) == pytest.approx(sorted(expected))


def test_many_classes_get_a_sample_of_codings_and_say_so():
    rng = np.random.default_rng(0)
    y = np.arange(300) % 30
    result = inspect_values(y + rng.normal(size=300), [f"c{code:02d}" for code in y])
    assert not result.views["all_codings"].any()
    assert "drawn at random" in str(result)


def test_classes_of_two_are_not_taken_for_a_measurement():
    result = inspect_values(np.arange(120.0), np.arange(120) // 2, categorical=True)
    assert result.views.at["given", "eta2"] > 0.99
    assert "The 40 classes" in result.plot().texts[-1].get_text().replace("\n", " ")


@pytest.fixture
def esr1(reference_data):
    folder = reference_data / "tcga_brca"
    inputs = [folder / "brca_pam50_expression.tsv", "--labels", folder / "brca_pam50_labels.tsv"]
    return lambda *more: json.loads(run("inspect", *inputs, "--gene=ESR1", "--json", *more).stdout)


def test_esr1_table(esr1):
    result = esr1("--label", "ER_PR", "--unlog", "log2p1")
    assert [[round(v[key], 4) for key in ("xi", "ci_low", "ci_high")] for v in result["views"]] == [
        [0.4188, 0.3651, 0.4724],
        [0.4596, 0.4043, 0.5148],
        [0.2947, 0.2387, 0.3507],
    ]
    assert (result["scores"]["n"], round(result["scores"]["z"], 3)) == (1150, 19.430)
    assert round(esr1("--label", "ER_PR")["views"][1]["xi"], 3) == 0.160
    tumours = esr1("--label", "ER_PR", "--keep", "sample_type=tumour")
    assert round(tumours["scores"]["xi"], 3) == 0.501


def test_esr1_by_each_receptor(esr1):
    same_samples = [f"--keep={r}={v}" for r in ("ER", "PR") for v in ("positive", "negative")]
    scores = [esr1("--label", receptor, *same_samples)["scores"] for receptor in ("ER", "PR")]
    assert [(round(one["xi"], 3), one["n"]) for one in scores] == [(0.666, 1150), (0.425, 1150)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "random", "seed": 5},
        {"test": "permutation", "permutations": 49},
        {"test": "multiscale", "level": 0.8, "knn": 5},
        {"ci": "subsample"},
        {"strata": "batch"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_agrees_with_the_scan(options):
    matrix, labels = study(n_genes=6)
    matrix = matrix.round(1)
    matrix.iloc[:4, 4] = np.nan
    row = xiscan.scan(matrix, labels, label="group", **options).set_index("gene").loc["g4"]
    result = xiscan.inspect(matrix, labels, label="group", gene="g4", **options)
    for name, value in result.scores.items():
        assert pd.isna(row.get(name)) if value is None else value == pytest.approx(row[name]), name
    assert "4 labelled samples with no value" in " ".join(result.notes)


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_sample_order_and_sparse_storage_change_nothing():
    rng = np.random.default_rng(1)
    x, y = rng.poisson(0.7, 200) * 0.1, rng.choice(list("abc"), 200)
    order = rng.permutation(200)
    shuffled = xiscan.inspect(sparse.csr_matrix(x[order, None]), y[order], gene=0)
    assert str(shuffled) == str(inspect_values(x, y))


def test_reads_only_the_gene(tmp_path, monkeypatch):
    from xiscan.inspection import analysis

    matrix, labels = study()
    matrix.to_parquet(tmp_path / "m.parquet")
    calls, really_open = [], analysis.open_study

    def open_and_watch(*arguments, **options):
        dataset = really_open(*arguments, **options)
        for name in ("prepare", "read"):
            real = getattr(dataset.matrix, name)
            setattr(dataset.matrix, name, lambda *at, real=real: calls.append(at) or real(*at))
        return dataset

    monkeypatch.setattr(analysis, "open_study", open_and_watch)
    xiscan.inspect(tmp_path / "m.parquet", labels["group"], gene="g7")
    assert set(calls) == {(7, 8)}


def test_transformed_views_have_no_p_values():
    matrix, labels = study()
    result = xiscan.inspect(matrix, labels["group"], gene="g1")
    assert not [name for name in result.views if name == "z" or name.startswith("p_")]
    assert str(result).count("p = ") == 1
    for view, has_p in {"given": True, "centred": False, "standardised": False}.items():
        texts = " ".join(text.get_text() for text in result.plot(view=view).texts)
        assert ("p = " in texts) is has_p


def test_zeros_and_other_ties_are_warned_about():
    rng = np.random.default_rng(0)
    y = rng.choice(list("ab"), 400)
    with pytest.warns(XiscanWarning, match="splits the zeros by class"):
        noise = inspect_values(rng.exponential(size=400) * (rng.random(400) < 0.2), y)
    assert noise.views.at["given", "xi"] < 0.05 < 0.5 < noise.views.at["centred", "xi"]
    with pytest.warns(XiscanWarning, match="splits the ties by class"):
        inspect_values(rng.integers(1, 20, 400), y)
    assert inspect_values(rng.normal(size=400).round(4), y).warnings == []


def test_a_constant_class_sits_at_zero():
    with pytest.warns(XiscanWarning, match="2 classes with only one distinct value"):
        result = inspect_values([0.1, 0.1, 0.1, 7, 1, 2, 4, 9], "aaabcccc")
    expected = xiscan.xi_prime([0, 0, 0, 0, -3, -2, 0.0, 5], list("aaabcccc")).statistic
    assert list(result.views["xi"][1:]) == pytest.approx([expected] * 2)


def test_infinite_values_leave_only_the_rank_measures():
    with pytest.warns(XiscanWarning, match="infinite"):
        result = inspect_values([-np.inf, -np.inf, 1, 2, 3, np.inf], "aaabbb")
    (view,) = json.loads(json.dumps(result.to_dict(), allow_nan=False))["views"]
    assert (view["xi"], view["eta2"]) == (pytest.approx(0.6), None)
    assert "-inf" in str(result)
    with pytest.raises(XiscanError, match="no centred view"):
        result.plot(view="centred")


def test_hsic_is_left_out_of_a_large_study_with_a_note():
    rng = np.random.default_rng(0)
    result = inspect_values(rng.normal(size=10_001), rng.choice(list("ab"), 10_001))
    assert result.views["hsic"].isna().all() and result.views["dcor"].notna().all()
    assert sum("HSIC" in note for note in result.notes) == 1


@pytest.mark.parametrize(
    ("name", "forward"),
    [
        ("log2", np.log2),
        ("log2p1", lambda x: np.log2(x + 1)),
        ("log", np.log),
        ("log1p", np.log1p),
        ("log10", np.log10),
        ("log10p1", lambda x: np.log10(x + 1)),
    ],
)
def test_unlog(name, forward):
    result = inspect_values(forward(np.array([1.0, 3, 8, 20, 50, 99])), "aaabbb", unlog=name)
    assert list(result.classes["median"]) == pytest.approx([3, 50])


def test_unlog_refuses_counts():
    with pytest.raises(XiscanError, match="up to 5000, too large for logarithms"):
        inspect_values([1, 3, 8, 20, 50, 5000], "aaabbb", unlog="log2p1")


def test_text_and_json_agree(tmp_path):
    matrix, labels = study(classes=HOSTILE[:3])
    inputs = write_study(tmp_path, matrix, labels.iloc[2:])
    data = json.loads(run("inspect", *inputs, "--gene", "g0", "--json").stdout)
    shown = run("inspect", *inputs, "--gene", "g0")
    assert list(data["dropped"].values()) == [["s000", "s001"]]
    assert "Dropped 2 samples" in shown.stderr
    assert [row["class"] for row in data["classes"]] == sorted(HOSTILE[:3])
    for row in data["classes"]:
        cells = [row["class"], str(row["n"]), f"{row['median']:.4g}", f"{row['contribution']:.4f}"]
        assert cells in [line.split() for line in shown.stdout.splitlines()]
    for view in data["views"]:
        assert f"{view['xi']:.4f}" in shown.stdout


def test_an_untestable_gene_is_explained(tmp_path):
    inputs = write_study(tmp_path, *study())
    shown = run("inspect", *inputs, "--gene", "g2", "--plot", tmp_path / "g2.svg").stdout
    assert "Not tested: every sample has the same value" in shown
    assert "Not tested" in (tmp_path / "g2.svg").read_text()


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("ESRR1", "Did you mean 'ESR1'"),
        ("esr1", "Did you mean 'ESR1'?"),
        ("ENSG00000091831", "Did you mean 'ENSG00000091831.24'?"),
        ("zzzzzz", "look like 'ESR1'"),
        ("twin", "--occurrence 1 to 2"),
    ],
)
def test_a_mistyped_gene_gets_advice(tmp_path, typed, advice):
    matrix, labels = study(n_genes=4)
    matrix.columns = ["ESR1", "ENSG00000091831.24", "twin", "twin"]
    inputs = write_study(tmp_path, matrix, labels)
    assert advice in run("inspect", *inputs, "--gene", typed, status=1).stderr


def test_symbols_and_twins(tmp_path):
    matrix, labels = study(n_genes=4)
    inputs = write_study(tmp_path, matrix, labels)
    table = matrix.T.set_axis(["E1", "E2", "E3", "E2"]).rename_axis("gene_id")
    table.insert(0, "gene_name", ["ESR1", "PGR", "Y_RNA", "Y_RNA"])
    table.to_csv(inputs[0], sep="\t")
    assert run("inspect", *inputs, "--gene", "ESR1").stdout.startswith("ESR1 (E1) by group")
    assert "its id ('E3', 'E2')" in run("inspect", *inputs, "--gene=Y_RNA", status=1).stderr
    assert run("inspect", *inputs, "--gene=E2", "--occurrence=2").stdout.startswith("Y_RNA (E2)")
    assert "cannot be 3" in run("inspect", *inputs, "--gene=E2", "--occurrence=3", status=1).stderr


def test_bad_usage_is_refused_before_the_matrix_is_read(tmp_path):
    base = ["inspect", tmp_path / "absent.tsv", "--gene", "g", "--label", "a"]
    assert ".png, .svg or .pdf" in run(*base, "--plot", tmp_path / "p.gif", status=2).stderr
    assert "does not exist" in run(*base, "--plot", tmp_path / "no/p.png", status=1).stderr
    assert "--combine" in run(*base, "--label", "b", status=2).stderr
    assert "--plot" in run(*base, "--view", "centred", status=2).stderr
    with pytest.raises(TypeError, match="Did you mean 'ties'"):
        xiscan.inspect(tmp_path / "absent.tsv", gene="g", tie="random")
