"""The page in headless Chromium, with the browser and driver that are on PATH."""

import json
import os
import shutil
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import SMALL_STUDY
from tests.report.helpers import HOSTILE, study

pytestmark = SMALL_STUDY

# Nothing of the browser's own may reach for the network either.
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1280,900",
]


def start_browser(profile):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    driver = shutil.which("chromedriver")
    if not (program and driver and find_spec("selenium")):
        required = os.environ.get("XISCAN_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)(
            "needs selenium, and chromium and chromedriver on PATH"
        )
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*FLAGS, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")
        patch.setenv("SE_AVOID_STATS", "true")
        return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    matrix, labels = study(n=3000, n_genes=60, classes=HOSTILE[:3])
    matrix = matrix.rename(columns=dict(zip(matrix.columns, HOSTILE, strict=False)))
    inputs = {"matrix": matrix, "labels": labels}
    table = xiscan.scan(**inputs, label=["group", "batch"], also="eta2")
    path = tmp_path_factory.mktemp("page") / "report.html"
    xiscan.write_report(table, path, **inputs, top_genes=2)
    return path, table


def load(browser, path):
    browser.get("about:blank")
    browser.get_log("browser"), browser.get_log("performance")
    browser.get(path.as_uri())


def complaints(browser, path):
    """Console messages, and requests for anything but the page and its data: addresses."""
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = [
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    ]
    assert path.as_uri() in urls
    requests = [url for url in urls if url != path.as_uri() and not url.startswith("data:")]
    return requests + [entry["message"] for entry in browser.get_log("browser")]


def shown(browser, name):
    header, *rows = browser.execute_script(
        "return [...document.getElementById('genes').rows]"
        ".map(row => [...row.cells].map(cell => cell.textContent))"
    )
    return [row[header.index(name)] for row in rows]


def sort_by(browser, name):
    browser.find_element("xpath", f"//th/button[.='{name}']").click()


def search(browser, text):
    box = browser.find_element("id", "search")
    box.clear()
    box.send_keys(text)
    return browser.find_element("id", "count").text


def test_loads_without_errors_or_requests(browser, small):
    load(browser, small[0])
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 13 and all(widths)
    assert shown(browser, "gene")[:2] == HOSTILE[:2]
    assert browser.find_elements("css selector", "#genes b, .classes b") == []
    assert complaints(browser, small[0]) == []


def test_the_check_for_errors_and_requests_can_fail(browser, tmp_path):
    page = tmp_path / "bad.html"
    page.write_text('<img src="absent.png"><script>undefinedFunction()</script>')
    load(browser, page)
    found = complaints(browser, page)
    assert (tmp_path / "absent.png").as_uri() in found
    assert any("undefinedFunction" in message for message in found)


def test_search_filter_and_links(browser, small):
    path, table = small
    load(browser, path)
    assert search(browser, "G1") == "1–20 of 20"
    assert set(shown(browser, "gene")) == {f"g{number}" for number in range(10, 20)}
    browser.find_element("xpath", "//option[text()='batch']").click()
    assert shown(browser, "label") == ["batch"] * 10
    assert search(browser, "no such gene") == "No gene matches"
    search(browser, "$a_b^$")
    assert shown(browser, "gene") == ["$a_b^$"]

    load(browser, path)
    browser.find_element("id", "next").click()
    assert shown(browser, "gene") == list(table["gene"][25:50])
    browser.find_element("id", "previous").click()
    browser.find_elements("css selector", "#genes a")[1].click()
    assert browser.find_element("css selector", ":target figcaption").text.startswith("Rank 2: $a")


def test_sort(browser, small):
    path, table = small
    load(browser, path)
    for ascending in (False, True):
        sort_by(browser, "xi")
        expected = table["xi"].sort_values(ascending=ascending)[:25]
        assert list(map(float, shown(browser, "xi"))) == pytest.approx(list(expected), abs=5e-5)

    sort_by(browser, "p_value")
    assert table["p_value"][0] == 0
    mantissa, exponent = map(float, shown(browser, "p_value")[0].split("e"))
    assert -np.log10(mantissa) - exponent == pytest.approx(table["neg_log10_p"].max(), abs=0.03)
    sort_by(browser, "p_value")
    assert float(shown(browser, "p_value")[0]) == pytest.approx(table["p_value"].max(), abs=1e-3)

    sort_by(browser, "gene")
    search(browser, "g")
    assert shown(browser, "gene")[:10:2] == ["g6", "g7", "g8", "g9", "g10"]
    assert complaints(browser, path) == []


def test_sixty_thousand_genes_put_one_page_of_rows_in_the_document(browser, tmp_path):
    values = np.random.default_rng(0).normal(size=(24, 60_000))
    matrix = pd.DataFrame(values, columns=[f"ENSG{number:011d}" for number in range(60_000)])
    table = xiscan.scan(matrix, list("abc") * 8)
    xiscan.write_report(table, tmp_path / "large.html", top_genes=0)
    load(browser, tmp_path / "large.html")
    assert browser.find_element("id", "count").text == "1–25 of 60,000"
    sort_by(browser, "gene")
    sort_by(browser, "gene")
    assert shown(browser, "gene")[0] == "ENSG00000059999"
    assert browser.execute_script("return document.querySelectorAll('*').length") < 1000
    assert search(browser, "00000031415") == "1–1 of 1"
    assert complaints(browser, tmp_path / "large.html") == []


@pytest.mark.parametrize(("required", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_without_a_browser(monkeypatch, tmp_path, required, outcome):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XISCAN_REQUIRE_BROWSER", required)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="on PATH") as caught:
        start_browser(tmp_path)
    assert caught.type is outcome.Exception
