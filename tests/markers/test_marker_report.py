"""The page about markers: its content, and its table in a browser."""

import json
import re
import warnings

import numpy as np
import pytest

import xiscan
from tests.markers.helpers import CLASSES, counts_study
from tests.report.helpers import HOSTILE, Page, svg_texts, write_study
from tests.report.test_browser import complaints, load, search, shown, sort_by, start_browser
from xiscan.report import marker_page
from xiscan.report import table as page_table

MATRIX, LABELS = counts_study()
DENSE = MATRIX + 1


def report(tmp_path, table, **options):
    xiscan.write_report(table, tmp_path / "markers.html", **options)
    return Page(tmp_path / "markers.html")


def test_dense_values_get_a_heat_map_and_a_plot_for_each_class(tmp_path):
    matrix = DENSE.assign(narrow=np.where(LABELS["group"] == "control", 9, DENSE["g10"] * 2))
    table = xiscan.markers(matrix, LABELS, label="group")
    written = report(tmp_path, table, top_genes=1)
    assert list(written.images) == [
        "Heat map of the top markers: g0, g1, g2, g3",
        *(f"Shift against ξ′ for {name}" for name in CLASSES),
    ]
    assert "narrow" in svg_texts(written.image("Shift against ξ′ for control"))
    assert "4 of 4 classes have markers at q ≤ 0.05" in written.text
    assert re.search(r"g1, (g\d+, )*g5 \(down\)", written.text)
    for words in ("all its other classes", "genes of each class", "ratios of mean values"):
        assert words in written.methods
    assert len(written.column("gene")) == len(table)


def test_sparse_values_get_a_dot_plot_that_includes_the_reference(tmp_path):
    table = xiscan.markers(MATRIX, LABELS, label="group", reference="control", strata="batch")
    written = report(tmp_path, table)
    assert set(CLASSES) <= set(svg_texts(written.image("Dot plot")))
    assert written.image("Shift against ξ′ for control") is None
    assert "compared with the class control" in written.methods


def test_what_a_cut_table_lacks_is_read_from_the_matrix(tmp_path):
    matrix, _, labels, *_ = write_study(tmp_path, DENSE, LABELS)
    options = {"label": "group", "test": "shift"}
    whole = report(tmp_path, xiscan.markers(matrix, labels, **options), top_genes=1)
    cut = xiscan.markers(matrix, labels, only="up", top=1, **options)
    assert report(tmp_path, cut).image("Heat map") == whole.image("Heat map")

    with pytest.warns(xiscan.XiscanWarning, match="gene 'g0' is not in .* as in the table"):
        report(tmp_path, cut, matrix=DENSE * 2)
    matrix.unlink()
    with pytest.warns(xiscan.XiscanWarning, match="has gaps.*name it with `matrix`"):
        assert "Grey cells are not known" in report(tmp_path, cut).text
    assert report(tmp_path, cut, top_genes=0).image("Heat map") is None


def test_a_table_without_rows_or_without_a_record(tmp_path):
    empty = xiscan.markers(MATRIX, LABELS, label="group", test="shift", max_q=0)
    assert not report(tmp_path, empty).images
    table = xiscan.markers(MATRIX, LABELS, label="batch", test="shift")
    table.attrs = {}
    with pytest.warns(xiscan.XiscanWarning, match="no run record"):
        written = report(tmp_path, table)
    assert "0 of 2 classes" in written.text
    assert written.methods is None


def test_a_record_of_another_run_is_refused(tmp_path):
    table, other = (xiscan.markers(MATRIX, LABELS, label=x, test="shift") for x in LABELS)
    with pytest.raises(xiscan.XiscanError, match="different runs"):
        report(tmp_path, table, record=other.attrs["run"])
    assert not list(tmp_path.iterdir())


def test_a_large_table_keeps_its_hits_and_says_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(page_table, "MOST_ROWS", 40)
    monkeypatch.setattr(marker_page, "_MOST_CLASSES_DRAWN", 1)
    monkeypatch.setattr(marker_page, "_MOST_SMALL_PLOTS", 1)
    table = xiscan.markers(MATRIX, LABELS, label="group", test="shift")
    n_hits = (table["q_value"] <= 0.05).sum()
    written = report(tmp_path, table)
    assert "This page has 40 of the 240 rows: every hit" in written.text
    assert written.data["hits"].count("1") == n_hits
    assert "classes with the most markers" in written.text
    assert len(written.images) == 2

    monkeypatch.setattr(page_table, "MOST_ROWS", 3)
    monkeypatch.setattr(page_table, "MOST_HITS", 3)
    monkeypatch.setattr(page_table, "ALWAYS_SHOWN_RANKS", 0)
    assert f"only the 3 of the run's {n_hits} hits" in report(tmp_path, table, top_genes=0).text


def test_the_table_in_a_browser(tmp_path):
    Select = pytest.importorskip("selenium.webdriver.support.select").Select

    matrix, labels = counts_study(classes=HOSTILE[:5], n_genes=40)
    matrix = matrix.rename(columns=dict(zip(matrix.columns, HOSTILE, strict=False)))
    table = xiscan.markers(matrix, labels, label=["group", "batch"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report(tmp_path, table)
    path = tmp_path / "markers.html"

    with start_browser(tmp_path / "profile") as browser:

        def choose(name, *words):
            Select(browser.find_element("id", name)).select_by_index(
                browser.execute_script(
                    "return [...arguments[0].options].findIndex(option => "
                    "(option.value ? JSON.stringify(JSON.parse(option.value)) : '[]') === "
                    "JSON.stringify(JSON.parse(arguments[1])))",
                    browser.find_element("id", name),
                    json.dumps(words),
                )
            )

        load(browser, path)
        widths = browser.execute_script("return [...document.images].map(x => x.naturalWidth)")
        assert len(widths) == 7 and all(widths)
        assert browser.find_element("id", "count").text == "1–25 of 280"
        sort_by(browser, "auc")
        for name in (HOSTILE[0], HOSTILE[4]):
            choose("class", name)
            for words in (["up"], ["middle", "ends", "mixed"]):
                choose("pattern", *words)
                assert browser.find_element("id", "hits").is_selected()
                browser.find_element("id", "hits").click()
                rows = table[(table["class"] == name) & table["pattern"].isin(words)]
                assert sorted(shown(browser, "gene")) == sorted(rows["gene"])
                assert len(rows) > 0
                areas = [float(text) for text in shown(browser, "auc")]
                assert areas == sorted(areas, reverse=True)

        choose("pattern")
        assert search(browser, "g11") == "1–1 of 1"
        choose("class")
        assert shown(browser, "gene") == ["g11"] * 7
        Select(browser.find_element("id", "label")).select_by_visible_text("batch")
        choose("class", "x")
        assert shown(browser, "label") == ["batch"]
        choose("class", HOSTILE[0])
        assert browser.find_element("id", "count").text == "No row to show"
        assert browser.find_element("id", "unseen").text == "Hidden by the filters: g11."
        assert browser.find_elements("css selector", "b") == []
        assert complaints(browser, path) == []
