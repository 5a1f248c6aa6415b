"""A screen's labels as a table of samples, a matrix with a label in each row, or a MAF."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import run
from xiscan.io.labels import forms

MUTATIONS = [f"mut{number}" for number in range(10)]


def as_maf(labels, path, rename=str):
    """Every sample has a silent mutation, and each carrier two that count."""
    rows = [("TTN", sample, "Silent", labels.loc[sample, "type"]) for sample in labels.index]
    for gene in MUTATIONS:
        for sample, kind in labels["type"][labels[gene] == 1].items():
            rows += [(gene, sample, "Missense_Mutation", kind), (gene, sample, "Splice_Site", kind)]
        rows += [(gene, labels.index[0], "Intron", labels["type"].iloc[0])]
    names = ["Hugo_Symbol", "Tumor_Sample_Barcode", "Variant_Classification", "type"]
    maf = pd.DataFrame(rows, columns=names)
    maf["Tumor_Sample_Barcode"] = maf["Tumor_Sample_Barcode"].map(rename)
    path.write_text("#version 2.4\n" + maf.to_csv(sep="\t", index=False))
    return maf


def screened(genes, labels, **options):
    table = xiscan.screen(genes, labels, **options)
    assert len(table) > 5
    return table.replace({"highest_class": {"mutated": "1", "wild-type": "0"}})


def assert_same(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=1e-12)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("corner", ["Gene Symbol", "id", ""])
def test_a_label_in_each_row(cohort, tmp_path, monkeypatch, corner, is_large):
    if is_large:
        monkeypatch.setattr(forms, "_MANY_CELLS", 0)
        monkeypatch.setattr(forms, "_CELLS_AT_ONCE", 500)
    labels = cohort.labels.drop(columns="type")
    rows = labels.T.rename_axis(corner)
    rows.insert(0, "Cytoband", "1p36")
    rows.to_csv(tmp_path / "rows.tsv", sep="\t")
    expected = screened(cohort.matrix, labels)
    assert_same(screened(cohort.matrix, tmp_path / "rows.tsv"), expected)
    assert_same(screened(cohort.genes, rows), expected)


def test_a_wide_table_with_blank_lines_and_a_repeated_name(cohort, monkeypatch):
    expected = screened(cohort.matrix, cohort.table)
    monkeypatch.setattr(forms, "_MANY_CELLS", 0)
    monkeypatch.setattr(forms, "_WIDE", 3)
    twice = cohort.labels[["mut3", "mut6"]].set_axis(["twice", "twice"], axis=1)
    text = pd.concat([cohort.labels, twice], axis=1).to_csv(sep="\t")
    for written in (text, text.replace("\nS050", "\n\nS050")):
        cohort.table.write_text(written)
        assert_same(table := screened(cohort.matrix, cohort.table), expected)
        assert {"name": "twice", "skipped": "several have this name"} in table.attrs["run"][
            "labels"
        ]


def test_labels_that_could_be_read_either_way_are_refused(cohort, tmp_path):
    calls = cohort.labels[MUTATIONS * 4].set_axis(cohort.genes.columns[:40], axis=1)
    expected = screened(cohort.genes, calls)
    paths = tmp_path / "values.tsv", tmp_path / "calls.tsv"
    for frame, path in zip((cohort.genes, calls), paths, strict=True):
        frame.T.rename_axis("id").to_csv(path, sep="\t")
    with pytest.raises(xiscan.XiscanError, match="genes_in"):
        xiscan.screen(*paths)
    assert_same(screened(*paths, genes_in="rows"), expected)


def test_a_maf_gives_a_label_for_each_mutated_gene(cohort, tmp_path):
    listed = cohort.labels.iloc[10:]
    maf = as_maf(listed, tmp_path / "calls.maf")
    for given in (tmp_path / "calls.maf", maf):
        with pytest.warns(xiscan.XiscanWarning, match="10 samples of 120 not found"):
            table = screened(cohort.matrix, given, strata="type")
        record = table.attrs["run"]
        assert record["dropped"] == {"not in the labels": list(cohort.labels.index[:10])}
        assert sorted(line["name"] for line in record["labels"]) == MUTATIONS
        assert_same(table, screened(cohort.genes.iloc[10:], listed, label="mut*", strata="type"))


def test_a_maf_gives_the_burden_and_a_second_table_the_rest(cohort, tmp_path):
    as_maf(cohort.labels, tmp_path / "calls.maf")
    labels = cohort.labels.assign(mutation_burden=2 * cohort.labels[MUTATIONS].sum(axis=1))
    options = {"covariate": ["mutation_burden", "age"], "keep": "gap2=no", "max_q": 0.5}
    table = screened(cohort.matrix, tmp_path / "calls.maf", sample_table=cohort.table, **options)
    assert_same(table, screened(cohort.matrix, labels, label="mut?", **options))


def test_the_aliquots_of_a_sample_are_one_under_match(cohort, tmp_path):
    aliquots = iter(np.tile(["A-11D-A001-09", "A-12D-A002-09"], 1000))
    as_maf(cohort.labels, tmp_path / "calls.maf", lambda s: f"TCGA-AA-{s}-01{next(aliquots)}")
    genes = cohort.genes.rename(lambda sample: f"TCGA-AA-{sample}-01")
    with pytest.raises(xiscan.XiscanError, match="tcga-sample"):
        xiscan.screen(genes, tmp_path / "calls.maf")
    table = screened(genes, tmp_path / "calls.maf", match="tcga-sample")
    assert_same(table, screened(cohort.genes, cohort.labels, label="mut*"))


def test_unknown_kinds_of_mutation_are_reported(cohort, tmp_path):
    maf = as_maf(cohort.labels, tmp_path / "calls.maf")
    with pytest.warns(xiscan.XiscanWarning, match="'Fusion' is not known"):
        xiscan.screen(cohort.genes, maf.replace("Intron", "Fusion"))
    with pytest.raises(xiscan.XiscanError, match="no non-silent mutation"):
        xiscan.screen(cohort.genes, maf.assign(Variant_Classification="missense_variant"))


@pytest.mark.parametrize("form", ["maf", "rows"])
def test_a_pair_can_be_scanned_and_inspected(cohort, tmp_path, form):
    path = tmp_path / "calls.txt"
    if form == "maf":
        maf = as_maf(cohort.labels, path)
        maf.sort_values("Hugo_Symbol", key=lambda x: x != "mut3").to_csv(
            path, sep="\t", index=False
        )
    else:
        cohort.labels[MUTATIONS].T.rename_axis("Hugo_Symbol").to_csv(path, sep="\t")
    best = xiscan.screen(cohort.matrix, path, label="mut3").iloc[0]
    scan = xiscan.scan(cohort.matrix, path, label=best["label"], test="shift").set_index("gene")
    assert scan.loc[best["gene"], "p_value"] == pytest.approx(best["p_value"], rel=1e-9, abs=0)
    pair = ["--label", best["label"], "--gene", best["gene"]]
    assert f"{best['xi']:.3f}" in run("inspect", cohort.matrix, "--labels", path, *pair).output


def test_the_mutations_of_acute_myeloid_leukaemia(reference_data):
    path = reference_data / "formats" / "maf" / "tcga_laml.maf.gz"
    samples = pd.read_csv(path, sep="\t")["Tumor_Sample_Barcode"].unique()
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(193, 3)), samples, list("abc"))
    lines = {line["name"]: line for line in xiscan.screen(genes, path).attrs["run"]["labels"]}
    for gene, count in {"FLT3": 52, "DNMT3A": 48, "NPM1": 33}.items():
        assert lines[gene]["class_sizes"] == {"mutated": count, "wild-type": 193 - count}


@pytest.mark.parametrize("kind", [np.int8, np.uint8, float, "Int64", bool, "category", "mixed"])
def test_a_wide_frame_has_the_classes_of_a_narrow_one(cohort, monkeypatch, kind):
    labels = cohort.labels[MUTATIONS].astype(float if kind == "mixed" else kind)
    if kind in (float, "Int64"):
        labels.iloc[:9, 6] = None
    if kind == "mixed":
        labels = labels.assign(
            mut3=labels["mut3"] / 2, mut6=labels["mut6"] > 0, mut0=labels.mut0 * 500
        )
    expected = screened(cohort.genes, labels)
    monkeypatch.setattr(forms, "_WIDE", 3)
    monkeypatch.setattr(forms, "_CELLS_AT_ONCE", 300)
    assert_same(table := screened(cohort.genes, labels), expected)
    assert table.attrs["run"]["labels"] == expected.attrs["run"]["labels"]


def test_the_summarys_command_shows_the_best_pair(cohort, tmp_path):
    as_maf(cohort.labels, tmp_path / "my calls.maf")
    given = ["--labels", tmp_path / "my calls.maf", "--strata", "type", "--min-detected", 3]
    done = run("screen", cohort.matrix, *given, "-o", tmp_path / "out.tsv")
    (command,) = re.findall(r"To see one pair: xiscan (.*)", done.stderr)
    best = pd.read_csv(tmp_path / "out.tsv", sep="\t").iloc[0]
    shown = run(*shlex.split(command)).output
    assert all(text in shown for text in (best["gene"], best["label"], f"{best['xi']:.3f}"))


def test_several_samples_of_a_patient_get_a_remedy_that_a_screen_has(cohort):
    ids = [f"TCGA-AA-{number // 2:04}-0{1 + 5 * (number % 2)}" for number in range(120)]
    genes, labels = cohort.genes.set_axis(ids), cohort.labels.set_axis(ids)
    with pytest.warns(xiscan.XiscanWarning, match="60 patients.*one_per_patient") as caught:
        xiscan.screen(genes, labels)
    assert "paired" not in str(caught[0].message)
    assert screened(genes, labels, one_per_patient=True)["n"].max() == 60


def test_misspelt_classes_are_reported_for_the_first_few_labels(cohort):
    labels = cohort.labels[MUTATIONS[2:]].astype(str)
    labels.iloc[0] = "1.0"
    with pytest.warns(xiscan.XiscanWarning, match="look alike") as caught:
        xiscan.screen(cohort.genes, labels)
    assert len(caught) == 3
    assert "5 more warnings" in str(caught[2].message)
