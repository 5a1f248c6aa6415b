"""What a reader does with each kind of page in a browser: download, search, go Back, and print."""

import base64
import shutil
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.report.helpers import Page, study, svg_texts
from tests.report.test_browser import complaints, load, search, shown, sort_by, start_browser
from xiscan.report import table as page_table
from xiscan.report import write_analysis_report

pytestmark = pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")

CLASSES = ["CD4+/CD45RA+/CD25- Naive T", "=1+1", "CD14+ Monocyte"]
NAMES = {"g0": "=SUM(A1)", "g3": 'a "b"\tc', "g4": "01005", "g5": "HLA class I", "g39": "JAK2"}
NAMES |= {f"g{number}": f"ENSG{number:011d}.12" for number in range(20, 30)}
KINDS = ["scan", "markers", "panel", "screen", "analysis"]
A4_WIDTH = 703  # CSS pixels, inside the margins


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture(scope="module")
def inputs():
    matrix, labels = study(classes=CLASSES)
    matrix.iloc[:, 3:12] += 3 * (np.arange(90)[:, None] % 3 == np.arange(9) % 3)
    return {"matrix": matrix.rename(columns=NAMES), "labels": labels}


@pytest.fixture(scope="module")
def pages(tmp_path_factory, inputs):
    """Each kind's path and first table. The tables are as wide as options make them."""
    folder = tmp_path_factory.mktemp("pages")
    also = "weighted,eta2,kruskal,chatterjee,dcor,direction,position"
    tables = {
        "scan": xiscan.scan(**inputs, label=["group", "batch"], test="multiscale", also=also),
        "markers": xiscan.markers(**inputs, label="group", also="position,effect"),
        "screen": xiscan.screen(**inputs, max_q=0.9),
    }
    for kind, table in tables.items():
        xiscan.write_report(table, folder / f"{kind}.html", **inputs, top_genes=1)
    tables["panel"] = xiscan.panel(**inputs, label="group", size=3, report=folder / "panel.html")
    write_analysis_report(tables["scan"], tables["markers"], folder / "analysis.html", top_genes=0)
    tables["analysis"] = tables["markers"]
    return {kind: (folder / f"{kind}.html", table) for kind, table in tables.items()}


def click(browser, name):
    browser.find_element("id", name).click()


def text_of(browser, name):
    return browser.find_element("id", name).text


def choose(browser, menu, text):
    browser.find_element("xpath", f"//select[@id='{menu}']/option[.='{text}']").click()


def saved_by(browser, button, folder):
    folder.mkdir()
    where = {"behavior": "allow", "downloadPath": str(folder)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", where)
    button.click()
    for _ in range(600):
        if done := [path for path in folder.iterdir() if path.suffix in (".tsv", ".svg")]:
            return done[0]
        time.sleep(0.05)
    pytest.fail("nothing was saved")


@contextmanager
def window(browser, width, media="screen"):
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def overflow(browser, selector):
    """How far the widest of these sticks out of the window, in pixels."""
    return browser.execute_script(
        "const edge = document.documentElement.clientWidth;"
        "return Math.max(...Array.from(document.querySelectorAll(arguments[0]),"
        " each => each.getBoundingClientRect().right - edge))",
        selector,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_hits_download_with_names_as_text(browser, pages, tmp_path, kind):
    path, table = pages[kind]
    load(browser, path)
    click(browser, "hits")
    saved = saved_by(browser, browser.find_element("id", "download"), tmp_path / "saved")
    rows = pd.read_csv(saved, sep="\t", dtype={"gene": str})
    if kind == "panel":
        hits = table[: table.attrs["run"]["panel"]["held_out"]["suggested_size"]]
    else:
        hits = table[table["q_value"] <= 0.05]
        hits = hits if kind == "scan" else hits.sort_values("rank", kind="stable")
        assert {NAMES["g3"], NAMES["g4"]} <= set(rows["gene"])
        for name in ("p_value", "q_value"):
            assert list(rows[name]) == pytest.approx(list(hits[name]), rel=1e-3, abs=0)
    assert 0 < len(hits) < len(table)
    assert list(rows["gene"]) == [name.replace("=", "'=") for name in hits["gene"]]
    assert list(rows["xi"]) == pytest.approx(list(hits["xi"]), abs=5e-5)
    assert not any(
        cell.startswith("=") for cell in saved.read_text().replace("\n", "\t").split("\t")
    )
    assert complaints(browser, path) == []


def test_the_download_has_every_row_that_passes_in_the_order_shown(browser, pages, tmp_path):
    path, table = pages["markers"]
    load(browser, path)
    choose(browser, "class", CLASSES[0])
    sort_by(browser, "auc")
    saved = saved_by(browser, browser.find_element("id", "download"), tmp_path / "saved")
    expected = table[table["class"] == CLASSES[0]]["auc"].sort_values(ascending=False)
    found = pd.read_csv(saved, sep="\t")["auc"]
    assert len(found) == 40 and list(found) == pytest.approx(list(expected), abs=5e-5, nan_ok=True)


def test_a_figure_is_saved_as_svg(browser, pages, tmp_path):
    load(browser, pages["scan"][0])
    button = browser.find_element("xpath", "//button[.='Save SVG']")
    saved = saved_by(browser, button, tmp_path / "saved")
    assert saved.name == "01-p-values-group.svg"
    assert "P-values" in svg_texts(saved.read_bytes())


def test_the_counts_at_the_top_are_those_of_the_filters(browser, pages):
    path, table = pages["markers"]
    hits = table[table["q_value"] <= 0.05]
    without_shift = (~hits["pattern"].isin(["up", "down"])).sum()
    assert f"Of the {len(hits)} markers, {without_shift} differ" in Page(path).text
    load(browser, path)
    choose(browser, "pattern", "any without a shift")
    assert text_of(browser, "count").endswith(f" of {without_shift}")
    browser.find_element("link text", CLASSES[2]).click()
    assert text_of(browser, "count").endswith(f" of {(hits['class'] == CLASSES[2]).sum()}")


def test_exact_matches_come_first_and_a_list_can_be_pasted(browser, pages):
    load(browser, pages["scan"][0])
    sort_by(browser, "gene")
    sort_by(browser, "gene")
    search(browser, "G1")
    assert shown(browser, "gene")[:3] == ["g1", "g1", "g19"]

    browser.find_element("id", "search").clear()
    browser.execute_script(
        "const clipboardData = new DataTransfer(); clipboardData.setData('text', arguments[0]);"
        "document.getElementById('search')"
        ".dispatchEvent(new ClipboardEvent('paste', {clipboardData, cancelable: true}))",
        "g1\r\nhla class i\nTP53\n",
    )
    assert set(shown(browser, "gene")) == {"g1", "HLA class I"}
    assert text_of(browser, "unseen") == "Not among the genes of this run: TP53."
    assert search(browser, "g1 jak2;g7") == "1–6 of 6"


def test_a_search_tells_of_a_tested_gene_that_the_page_lacks(
    browser, inputs, pages, tmp_path, monkeypatch
):
    monkeypatch.setattr(page_table, "MOST_ROWS", 10)
    xiscan.write_report(pages["markers"][1], tmp_path / "thinned.html", top_genes=0)
    load(browser, tmp_path / "thinned.html")
    assert search(browser, "JAK2") == "No row to show"
    assert text_of(browser, "unseen").startswith("Tested, but all rows are too far down")
    search(browser, "g2")
    assert text_of(browser, "unseen").startswith("Could not be tested")

    cut = xiscan.scan(**inputs, label="group", top=2)
    xiscan.write_report(cut, tmp_path / "cut.html", top_genes=0)
    load(browser, tmp_path / "cut.html")
    search(browser, "JAK2")
    assert "only some of the genes that were tested: JAK2" in text_of(browser, "unseen")


@pytest.mark.parametrize("way", ["another page", "a link within the page", "reload"])
def test_the_filters_and_the_table_agree_after_back(browser, pages, way):
    load(browser, pages["markers"][0])
    choose(browser, "class", CLASSES[1])
    sort_by(browser, "auc")
    search(browser, "g")
    click(browser, "next")

    def seen():
        controls = "return [...document.querySelectorAll('input, select')].map(each => each.value)"
        return browser.execute_script(controls), shown(browser, "gene"), text_of(browser, "count")

    before = seen()
    assert set(shown(browser, "class")) == {CLASSES[1]} and before[2].startswith("26–")
    if way == "reload":
        browser.refresh()
    else:
        if way == "another page":
            browser.get(pages["panel"][0].as_uri())
        else:
            browser.find_element("link text", "Methods").click()
            choose(browser, "class", CLASSES[0])
        browser.back()
    browser.execute_async_script("setTimeout(arguments[0], 50)")
    assert seen() == before


def test_the_two_tables_of_an_analysis_are_filtered_apart(browser, pages):
    load(browser, pages["analysis"][0])
    browser.find_element("id", "search-2").send_keys("JAK2")
    assert (text_of(browser, "count"), text_of(browser, "count-2")) == ("1–25 of 120", "1–2 of 2")


@pytest.mark.parametrize("kind", KINDS)
def test_no_column_is_cut_on_a_desktop_or_on_a4(browser, pages, kind):
    load(browser, pages[kind][0])
    scrolls = (
        "return [...document.querySelectorAll('.scroll')].map(x => x.scrollWidth - x.clientWidth)"
    )
    assert overflow(browser, "table") <= 1 and max(browser.execute_script(scrolls)) <= 1
    with window(browser, A4_WIDTH, "print"):
        assert overflow(browser, "table, img") <= 1


def test_a_printed_page_says_which_rows_it_has(browser, pages, tmp_path):
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext")
    load(browser, pages["markers"][0])
    choose(browser, "class", CLASSES[2])
    sort_by(browser, "xi")
    printed = browser.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})
    (tmp_path / "page.pdf").write_bytes(base64.b64decode(printed["data"]))
    command = ["pdftotext", "-layout", tmp_path / "page.pdf", "-"]
    text = " ".join(
        subprocess.run(command, capture_output=True, check=True).stdout.decode().split()
    )
    assert f"Rows 1–25 of 40; class: {CLASSES[2]}; sorted by xi, descending." in text
    ends = browser.execute_script(
        "return [...document.querySelectorAll('#genes tbody tr')]"
        ".map(row => [...row.cells].slice(-3).map(cell => cell.textContent).join(' '))"
    )
    assert len(ends) == 25 and [end for end in ends if " ".join(end.split()) not in text] == []
    assert "Download" not in text


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_on_a_phone_nothing_sticks_out_and_figures_grow(browser, pages, kind):
    with window(browser, 390):
        load(browser, pages[kind][0])
        image = browser.find_element("css selector", ".wide img")
        assert image.size["width"] < 390
        image.find_element("xpath", "../..//button[.='Enlarge']").click()
        assert image.size["width"] >= max(int(image.get_dom_attribute("width")), 500)
        assert overflow(browser, "p, li, input, select, .counts td, .facts, .scroll") <= 1
        for cell in browser.find_elements("css selector", ".counts tbody .name"):
            assert cell.size["width"] > 300
