"""What the pages show for subsets, tests that learn across genes, effects, panels and analyses."""

import json
import logging
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import fontManager

import xiscan
from tests.report.helpers import ROOT, Page, run, study, svg_texts, write_study
from xiscan.report import heat_maps, style, write_analysis_report

pytestmark = pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")

BY_SAMPLE = "Samples' ranks"


def page_of(folder, table, **options):
    xiscan.write_report(table, folder / "page.html", **options)
    return Page(folder / "page.html")


def two_classes():
    """g0 is up in b, and g3 down. g4 is up in b in batch x only."""
    matrix, labels = study(classes=("a", "b"))
    is_b = labels["group"] == "b"
    matrix["g1"] = matrix["g5"][::-1].to_numpy()
    matrix["g3"] -= 5 * is_b
    matrix["g4"] += 5 * (is_b & (labels["batch"] == "x"))
    return {"matrix": matrix, "labels": labels}


def test_the_table_shows_where_every_gene_is_highest(tmp_path):
    matrix, labels = study()
    inputs = {"matrix": matrix, "labels": labels["group"]}
    table = xiscan.scan(**inputs)
    page = page_of(tmp_path, table, **inputs, top_genes=1)
    highest = matrix.rank().groupby(labels["group"]).mean().idxmax().drop("g2")
    assert dict(zip(page.column("gene"), page.column("highest_class"), strict=True)) == {
        **highest,
        "g2": "",
    }
    assert "weak on plain shifts" in page.text
    assert "bh: the Benjamini–Hochberg procedure" in page.text
    assert "exact: from the exact null distribution" in page.text
    assert (table["xi"] < table["ci_low"]).any() and "its interval stops at 0" in page.text

    page = page_of(tmp_path, xiscan.scan(**inputs, test="shift"), top_genes=0)
    assert "scan with --also direction" in page.text and "weak on plain shifts" not in page.text


def test_two_classes_get_a_volcano_plot_and_a_heat_map_by_sample(tmp_path, monkeypatch):
    drawn, draw = [], heat_maps._sample_figure
    monkeypatch.setattr(heat_maps, "_sample_figure", lambda *a: drawn.append(a) or draw(*a))
    inputs = two_classes()
    table = xiscan.markers(**inputs, label="group", reference="a", test="shift", also="effect")
    page = page_of(tmp_path, table, **inputs, top_genes=1)
    assert {"g0", "g3", "effect (in the values' own units)"} <= set(
        svg_texts(page.image("Volcano"))
    )
    assert {"g0", "g3 (down)", "a", "b"} <= set(svg_texts(page.image(BY_SAMPLE)))
    assert page.image("Heat map") is None

    in_order = inputs["matrix"].loc[inputs["labels"].sort_values(["group", "sample"]).index]
    assert drawn[0][0][0] == pytest.approx((in_order["g0"].rank() - 0.5) / 90)


def test_two_classes_without_a_reference_are_drawn_once(tmp_path):
    inputs = two_classes()
    table = xiscan.markers(**inputs, label="group", test="shift", also="effect")
    page = page_of(tmp_path, table, **inputs)
    assert [alt for alt in page.images if alt.startswith("Volcano")] == ["Volcano plot for b"]
    assert "b against a" in svg_texts(page.image("Volcano"))
    assert page.image(f"{BY_SAMPLE} in the top genes: g3, g0") and "(down)" not in page.image(
        BY_SAMPLE
    )


def test_a_fold_change_without_bounds_is_not_shown_as_a_number(tmp_path):
    counts = np.random.default_rng(0).poisson(20, (40, 3))
    counts[:20, 1] = 0
    page = page_of(tmp_path, xiscan.markers(counts, ["a"] * 20 + ["b"] * 20), top_genes=0)
    (column,) = (each for each in page.data["columns"] if each["name"] == "log2_fold_change")
    huge = [row for row, value in enumerate(column["values"]) if abs(value) > 20]
    assert column["unbounded"] == huge and len(huge) == 2
    assert "shown as ∞" in page.text


def test_first_markers_are_up_and_are_those_of_the_plot_and_the_summary(tmp_path):
    matrix, labels = study(n_genes=12)
    is_a = (labels["group"] == "a").to_numpy()[:, None]
    matrix.iloc[:, 3:] += is_a * np.array([-9] * 4 + [2] * 5)
    inputs = write_study(tmp_path, matrix, labels)
    summary = run("markers", *inputs, "--test", "shift", "--report", tmp_path / "p.html").stderr
    page = Page(tmp_path / "p.html")
    first = re.search(r"\n  a .*  (g.*)", summary)[1]
    assert set(first.split(", ")) == {"g7", "g8", "g9", "g10", "g11"}
    assert first in page.text and page.image(f"Heat map of the top markers: {first}")


@pytest.mark.parametrize("command", ["scan", "markers"])
def test_subsets_show_their_hits_and_the_genes_that_they_share(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    matrix, labels = two_classes().values()
    labels.loc[["s000", "s002"], "batch"] = "only a"
    inputs = write_study(tmp_path, matrix, labels.replace({"batch": {"x": "x's cells"}}))
    options = ["--test", "shift", "--by", "batch", *["--reference", "a"] * (command == "markers")]
    run(command, *inputs, *options, "-o", tmp_path / "out.tsv")
    made = run("report", tmp_path / "out.tsv", "-o", tmp_path / "p.html", "--top-genes", 2)
    page, table = Page(tmp_path / "p.html"), pd.read_csv(tmp_path / "out.tsv", sep="\t")
    hits = table[table["q_value"] <= 0.05]
    n_subsets = hits["gene"].value_counts()

    assert "Warning" not in made.stderr and "Skipped group in only a" in page.text
    assert f"2 of 2 subsets have hits at q ≤ 0.05; there are {len(hits)} in all" in page.text
    shared = next(alt for alt in page.images if alt.startswith("Genes that subsets share"))
    assert set(shared.partition(": ")[2].split(", ")) == set(n_subsets.index[n_subsets == 2])
    assert "g4" not in shared and n_subsets["g4"] == 1
    assert page.column("subset").count("y") == 40
    assert "separately within each batch" in page.methods

    inspected = run(*shlex.split(re.search(r"xiscan (inspect .*)", page.text)[1])).stdout
    assert f"ξ′ = {table['xi'][0]:.3f}" in inspected and "n = 43" in inspected


def mutations(folder):
    """A matrix and a MAF file. TP53 raises g0, KRAS lowers g3, and FEW is too rare to test."""
    matrix, _ = study(classes=["a"], n_genes=8)
    every = np.arange(90)
    mutated = {"TP53": every % 4 == 0, "KRAS": every % 5 == 0, "TTN": every > 9}
    mutated |= {"MUC16": every < 12, "FEW": every < 2}
    matrix["g0"] += 5 * mutated["TP53"]
    matrix["g3"] -= 5 * mutated["KRAS"]
    matrix.T.rename_axis("gene").to_csv(folder / "matrix.tsv", sep="\t")
    lines = [f"{x}\t{y}\tMissense_Mutation" for x in mutated for y in matrix.index[mutated[x]]]
    header = "Hugo_Symbol\tTumor_Sample_Barcode\tVariant_Classification"
    (folder / "calls.maf").write_text("\n".join([header, *lines, ""]))
    return [folder / "matrix.tsv", "--labels", folder / "calls.maf"]


def test_a_screen_shows_its_labels_and_pairs_and_how_to_inspect_one(tmp_path, monkeypatch):
    drawn, draw = [], heat_maps.named_grid
    monkeypatch.setattr(heat_maps, "named_grid", lambda *a: drawn.append(a) or draw(*a))
    monkeypatch.chdir(tmp_path)
    run("screen", *mutations(tmp_path), "--max-q", 0.001, "-o", "out.tsv", "--report", "a.html")
    run("report", "out.tsv", "-o", "b.html")
    page, table = Page("a.html"), pd.read_csv("out.tsv", sep="\t")
    assert page.text == Page("b.html").text
    assert page.column("gene") == ["g0", "g3"] and page.column("label") == ["TP53", "KRAS"]
    for words in ("2 of 28 tested pairs", "No hits for 2 labels", "Skipped 1 label"):
        assert words in page.text
    assert "over all of the 28 tested pairs" in page.methods
    marks = drawn[0][-1]
    assert [name.partition(":")[0] for name in marks.index] == ["TP53", "KRAS"]
    assert marks.to_numpy().tolist() == [["▲", ""], ["", "▼"]]

    command = shlex.split(re.search(r"xiscan (inspect .*)", page.text)[1])
    scores = json.loads(run(*command, "--json").stdout)["scores"]
    for name in ("xi", "neg_log10_p", "n"):
        assert scores[name] == pytest.approx(table[name][0], rel=1e-9)


@pytest.mark.parametrize("ending", ["tsv", "parquet"])
def test_a_screen_without_hits_or_without_its_record(tmp_path, ending):
    inputs, out = mutations(tmp_path), tmp_path / f"out.{ending}"
    run("screen", *inputs, "--max-q", 1e-90, "-o", out)
    run("report", out, "-o", tmp_path / "p.html")
    assert "0 of 28 tested pairs" in Page(tmp_path / "p.html").text
    run("screen", *inputs, "--max-q", 0.001, "-o", out)
    out.with_name(f"{out.name}.run.json").unlink()
    assert "no run record" in run("report", out, "-o", tmp_path / "p.html").stderr
    assert Page(tmp_path / "p.html").image("The leading pairs")


def test_hundreds_of_classes_give_few_figures(tmp_path):
    codes = np.arange(3000) % 300
    values = np.random.default_rng(0).normal(size=(3000, 4)) + 4 * (codes[:, None] == range(4))
    table = xiscan.markers(values, codes.astype(str), test="shift")
    page = page_of(tmp_path, table, top_genes=1)
    assert len(page.images) <= 19
    assert len([a for tag, a in page.tags if "data-filters" in a]) == 300


@pytest.mark.parametrize(
    ("test", "source"), [("adaptive", "Liu and Xie 2020"), ("moderated", "Smyth 2004")]
)
@pytest.mark.parametrize("strata", [None, "batch"])
def test_p_values_that_need_every_gene_are_not_made_up(tmp_path, test, source, strata):
    inputs, options = two_classes(), {"label": "group", "test": test, "strata": strata}
    table = xiscan.scan(**inputs, **options)
    gene = xiscan.inspect(**inputs, **options, gene=table["gene"][0])
    assert gene.scores["xi"] == table["xi"][0] and gene.scores["p_value"] is None
    assert "needs every gene" in str(gene) and "cannot be worked out" in gene.notes[-1]
    assert ("test_parts" in gene.to_dict()) == (test == "adaptive")

    page = page_of(tmp_path, table, **inputs, top_genes=1)
    (panel,) = (alt for alt in page.images if alt.startswith(f"{table['gene'][0]}:"))
    p_value = float(re.search(rf"p = (\S+) \({test}\)", panel)[1])
    assert p_value == pytest.approx(table["p_value"][0], rel=0.05, abs=0)
    assert "takes them from the table" in page.text and source in page.methods


def test_under_the_moderated_test_the_highest_class_is_the_models(tmp_path):
    rng, groups = np.random.default_rng(0), ["deep"] * 5 + ["shallow"] * 5
    means = np.outer([3] * 5 + [1] * 5, np.full(60, 500))
    means[5:, 0] *= 2  # higher in the shallow class, but with fewer counts there
    inputs = {"matrix": rng.poisson(means), "labels": groups}
    page = page_of(tmp_path, xiscan.scan(**inputs, test="moderated"), **inputs, top_genes=1)
    assert (page.column("gene")[0], page.column("highest_class")[0]) == ("0", "shallow")
    assert "are of the raw counts" in page.text


def test_with_pairs_inspect_gives_the_adaptive_p_value_but_not_the_moderated():
    inputs = two_classes()
    inputs["labels"]["pair"] = [f"p{sample // 2}" for sample in range(90)]
    options = {"label": "group", "paired": "pair"}
    table = xiscan.scan(**inputs, **options, test="adaptive").set_index("gene")
    gene = xiscan.inspect(**inputs, **options, test="adaptive", gene="g4")
    assert gene.scores["p_value"] == pytest.approx(table["p_value"]["g4"], rel=1e-9)
    assert (
        xiscan.inspect(**inputs, **options, test="moderated", gene="g4").scores["p_value"] is None
    )


def test_the_panels_page_marks_its_genes_and_states_every_exclusion(tmp_path):
    matrix, labels = study(n=120, n_genes=12, classes=("a", "b", "c", "d"))
    labels.loc["s000", "group"] = None
    options = {"drop_class": "d", "drop_gene": "g1?", "max_samples": 60, "size": 3}
    table = xiscan.panel(matrix, labels, label="group", **options, report=tmp_path / "p.html")
    page, size = (
        Page(tmp_path / "p.html"),
        table.attrs["run"]["panel"]["held_out"]["suggested_size"],
    )
    assert page.column("suggested") == ["yes"] * size + ["no"] * (3 - size)
    assert f"Suggested genes: {', '.join(table['gene'][:size])}\n" in page.text
    assert "--start" not in page.text
    said = ["group (89 samples in 3 classes)", "labelled d were left out", "1: no value in group"]
    said += ["match g1? were left out (2)", "1 had the same value", "subsample of each class"]
    assert [words for words in said if words not in page.methods] == []


def test_an_analysis_has_its_plan_both_tables_and_each_figure_as_pdf(tmp_path):
    inputs = two_classes()
    options = {"label": "group", "test": "shift", "keep": "batch=y"}
    tables = xiscan.scan(**inputs, **options), xiscan.markers(**inputs, **options, reference="a")
    for table in tables:
        table.attrs["run"]["warnings"].append("Said once.")
    saved = write_analysis_report(
        *tables, tmp_path / "p.html", plan=["<b>Why</b>"], figures=tmp_path / "pdf", top_genes=0
    )
    page = Page(tmp_path / "p.html")
    assert "<b>Why</b>" in page.text and {"data", "data-2"} <= set(page.by_id)
    assert page.text.count("Said once.") == page.methods.count("batch = y") == 1
    assert saved == sorted((tmp_path / "pdf").iterdir()) and len(saved) == len(page.images) == 3
    assert all(path.read_bytes().startswith(b"%PDF") for path in saved)


@pytest.mark.parametrize("name", ["format-1/ranked.tsv", "markers-1/markers.parquet"])
def test_tables_of_earlier_releases_get_their_pages(tmp_path, name):
    stored = ROOT / "tests/stored" / name
    matrix = stored.with_name("study.tsv")
    run("report", stored, "-o", tmp_path / "p.html", "--matrix", matrix, "--top-genes", 1)
    page = Page(tmp_path / "p.html")
    assert page.panels or page.image(BY_SAMPLE)
    assert re.search(r"xiscan 0\.[12]\.0", page.methods)


def test_a_fallback_font_without_a_bold_face_logs_nothing(monkeypatch, caplog):
    (font,) = (each for each in fontManager.ttflist if each.fname.endswith("cmr10.ttf"))
    monkeypatch.setattr(style, "_FALLBACK_FONTS", (font.name,))
    with caplog.at_level(logging.WARNING):
        xiscan.inspect(np.arange(20.0)[:, None], list("ab") * 10, gene=0).plot()
    assert "findfont" not in caplog.text
