import json
import re

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import SMALL_STUDY
from tests.report.helpers import HOSTILE, Page, run, study, svg_texts, write_study
from xiscan.columns import PMethod
from xiscan.report import methods
from xiscan.report.run import Run

pytestmark = SMALL_STUDY

HISTOGRAM, QQ = "Histogram", "QQ plot"


@pytest.fixture
def inputs(tmp_path):
    return write_study(tmp_path, *study())


@pytest.fixture
def scan(tmp_path, inputs):
    return lambda *options: run("scan", *inputs, "-o", tmp_path / "out.tsv", *options)


@pytest.fixture
def report(tmp_path):
    def make(*options, top=1):
        path = tmp_path / "report.html"
        result = run("report", tmp_path / "out.tsv", "-o", path, "--top-genes", top, *options)
        page = Page(path)
        page.stderr = result.stderr
        return page

    return make


def test_the_page_has_every_part(tmp_path, scan, report):
    matrix, labels = study()
    labels.loc["s007", "group"] = None
    labels.loc["s008", "group"] = "A"
    write_study(tmp_path, matrix, labels)
    scan("--also", "eta2")
    page = report(top=2)
    table = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    record = json.loads((tmp_path / "out.tsv.run.json").read_text())

    assert record["warnings"]
    hits = (table["q_value"] <= 0.05).sum()
    for text in (*record["warnings"], "s007", "kept 89", f"{hits} of 39 tested", "1 constant"):
        assert text in page.text
    assert "A1\na30\nb29\nc29" in page.text
    assert page.image(HISTOGRAM) and page.image(QQ) and page.image("ξ′ of the top genes: g0, g1")
    assert f"ξ′ = {table['xi'][1]:.3f}" in page.image("g1:")
    assert page.data["panels"] == dict(zip("01", page.panels, strict=True))
    assert {"by this scan only (1)", "g1"} <= set(svg_texts(page.image("ξ′ against η²")))
    assert page.column("gene") == list(table["gene"])
    assert page.column("xi") == pytest.approx([*table["xi"][:-1], None], abs=5e-5)
    assert page.column("q_value") == pytest.approx([*table["neg_log10_q"][:-1], None], abs=1e-6)

    references = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(reference.startswith(("data:", "#")) for reference in references)
    swatches = [a["fill"] for tag, a in page.tags if tag == "rect"]
    assert len(swatches) == 4 and all(colour in page.image("g0:") for colour in swatches)
    top_class = sorted("Aabc").index(table["top_class"][0])
    assert swatches[top_class] in page.image("ξ′ of the top genes")


def test_scan_and_report_write_the_same_page(tmp_path):
    inputs = write_study(tmp_path, *study(n_genes=3))
    run("scan", *inputs, "-o", tmp_path / "out.parquet", "--report", tmp_path / "a.html")
    run("report", tmp_path / "out.parquet", "-o", tmp_path / "b.html")
    assert len(Page(tmp_path / "a.html").panels) == 2
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


def test_names_stay_text(tmp_path, scan, report):
    matrix, labels = study(n_genes=7, classes=HOSTILE[:3])
    matrix.columns = [*HOSTILE, "=1+1"]
    write_study(tmp_path, matrix, labels)
    scan()
    page = report(top=2)
    assert sorted(page.column("gene")) == sorted(matrix.columns)
    assert [tag for tag, _ in page.tags if tag in ("script", "b")] == ["script"] * 2
    assert all(name in page.text for name in HOSTILE[:3])
    assert set(HOSTILE[:2]) <= set(svg_texts(page.image("ξ′ of the top genes")))
    assert set(HOSTILE[:3]) <= set(svg_texts(page.image("$a_b^$:")))


@pytest.mark.parametrize(
    ("cut", "has_qq"),
    [
        (["--top", "5"], True),
        (["--max-q", "0.01"], True),
        (["--top", "5", "--sort-by", "xi"], False),
    ],
)
def test_a_cut_table_is_not_passed_off_as_whole(scan, report, cut, has_qq):
    scan(*cut)
    page = report(top=0)
    assert f"cut by {cut[0]} {cut[1]}" in page.text and "was cut" in page.stderr
    assert "of 39 tested genes" in page.text and "over the 39 testable genes" in page.methods
    assert page.image(HISTOGRAM) is None
    assert bool(page.image(QQ)) is has_qq is ("smallest of 39 p-values" in page.text)


def test_scan_reports_on_every_gene_though_its_table_is_cut(tmp_path):
    inputs = write_study(tmp_path, *study(n_genes=3))
    run("scan", *inputs, "--top", "1", "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert len(page.column("gene")) == 3 and page.image(HISTOGRAM) and "was cut" not in page.text


@pytest.mark.parametrize("ending", ["tsv", "parquet"])
def test_an_empty_table(tmp_path, inputs, ending):
    run("scan", *inputs, "-o", tmp_path / f"none.{ending}", "--max-q", "0")
    run("report", tmp_path / f"none.{ending}", "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "it has 0 of the 40 genes" in page.text and not page.images


def test_rows_filtered_by_hand_are_noticed(tmp_path):
    matrix, labels = study()
    table = xiscan.scan(matrix, labels["group"])
    with pytest.warns(xiscan.XiscanWarning, match="cut after the scan"):
        xiscan.write_report(table.iloc[::2], tmp_path / "r.html", top_genes=0)
    assert not Page(tmp_path / "r.html").images


def test_a_scan_in_memory_needs_its_inputs_for_panels(tmp_path):
    matrix, labels = study()
    table = xiscan.scan(matrix, labels["group"])
    with pytest.warns(xiscan.XiscanWarning, match="no gene panels"):
        xiscan.write_report(table, tmp_path / "r.html", top_genes=1)
    xiscan.write_report(
        table, tmp_path / "r.html", matrix=matrix, labels=labels["group"], top_genes=1
    )
    assert len(Page(tmp_path / "r.html").panels) == 1
    assert "run" in table.attrs


def test_labels_inside_the_matrix_are_found_again(tmp_path):
    matrix, labels = study(n_genes=3)
    matrix.assign(group=labels["group"]).to_parquet(tmp_path / "m.parquet")
    table = xiscan.scan(tmp_path / "m.parquet", "group")
    xiscan.write_report(table, tmp_path / "r.html", top_genes=1)
    assert len(Page(tmp_path / "r.html").panels) == 1


@pytest.mark.parametrize("kind", ["matrix", "labels"])
def test_an_input_that_has_moved(tmp_path, scan, report, kind):
    scan()
    moved = (tmp_path / f"{kind}.tsv").rename(tmp_path / "moved.tsv")
    page = report()
    assert not page.panels and f"{kind}.tsv is gone" in page.text and f"--{kind}" in page.stderr
    page = report(f"--{kind}", moved)
    assert page.panels and "Warning" not in page.stderr


def test_an_input_that_has_changed(tmp_path, inputs, scan, report):
    scan()
    matrix, labels = study()
    write_study(tmp_path, matrix.assign(g9=0.5), labels)
    page = report()
    assert not page.panels and "matrix.tsv has changed since the scan" in page.text
    page = report("--matrix", inputs[0])
    assert page.panels and "not the very file" in page.text

    write_study(tmp_path, matrix.assign(g0=matrix["g9"]), labels)
    page = report("--matrix", inputs[0])
    assert not page.panels and "'g0' does not score" in page.text

    write_study(tmp_path, matrix, labels.assign(group=np.roll(labels["group"], 1)))
    page = report()
    assert not page.panels and "labels.tsv has changed since the scan" in page.text


def test_genes_with_one_id_each_get_their_own_panel(tmp_path, scan, report):
    matrix, labels = study(n_genes=3)
    write_study(tmp_path, matrix.iloc[:, ::-1].set_axis(["twin"] * 3, axis=1), labels)
    scan()
    page = report(top=2)
    shown = [re.search(r"ξ′ = (\S+)", alt)[1] for alt in page.images if alt.startswith("twin:")]
    assert list(map(float, shown)) == pytest.approx(page.column("xi")[:2], abs=6e-4)


@pytest.mark.parametrize(
    ("options", "panels"),
    [
        (["--label", "batch"], 2),
        (["--label", "batch", "--combine"], 1),
        (["--strata", "batch", "--test", "multiscale"], 1),
        (["--ties", "random", "--test", "permutation", "--drop-class", "a", "--ci", "none"], 1),
    ],
    ids=str,
)
def test_panels_follow_the_scans_options(scan, report, options, panels):
    scan(*options)
    assert len(report().panels) == panels


def test_without_a_record_the_page_claims_nothing(tmp_path, scan, report):
    scan("--top", "20")
    (tmp_path / "out.tsv.run.json").unlink()
    page = report()
    assert "cannot tell whether the table was cut" in page.text
    assert page.methods is None and "of the 20 tested genes in this table" in page.text


def test_bad_input_leaves_an_older_report_alone(tmp_path, inputs, scan):
    old, out = tmp_path / "r.html", tmp_path / "out.tsv"
    old.write_text("old")
    record = tmp_path / "out.tsv.run.json"

    def refusal(results):
        message = run("report", results, "-o", old, status=1).stderr
        assert old.read_text() == "old" and "Unexpected" not in message
        return message

    assert "no such file" in refusal(out)
    assert "as a result table" in refusal(inputs[0])
    scan("--drop-class", "a")
    other_scan = record.read_text()
    scan()
    assert ".html" in run("report", out, "-o", inputs[0], status=2).stderr
    assert "it is the input" in run("report", out, "-o", out, status=1).stderr
    record.write_text(other_scan)
    assert "different scans" in refusal(out)
    record.write_text('{"format_version": 1}')
    assert "damaged" in refusal(out)
    record.unlink()
    pd.read_csv(out, sep="\t").drop(columns="q_value").to_csv(out, sep="\t", index=False)
    assert "no column 'q_value'" in refusal(out)


@pytest.mark.parametrize(
    ("n", "counts", "remark"),
    [(2000, True, "mostly tied"), (30, False, "few distinct"), (2000, False, None)],
)
def test_the_histogram_says_when_it_cannot_be_flat(tmp_path, n, counts, remark):
    rng = np.random.default_rng(0)
    values = rng.poisson(0.01, (n, 20)) if counts else rng.normal(size=(n, 20))
    xiscan.write_report(xiscan.scan(values, np.arange(n) % 2), tmp_path / "r.html", top_genes=0)
    text = Page(tmp_path / "r.html").text
    assert remark in text if remark else "need not be uniform" not in text


def test_the_histogram_of_noise_is_level_though_p_values_are_discrete(tmp_path, monkeypatch):
    from xiscan.report import scan_plots

    figures, draw = [], scan_plots.p_histogram
    monkeypatch.setattr(
        scan_plots, "p_histogram", lambda *a: figures.append(draw(*a)) or figures[0]
    )
    noise = np.random.default_rng(0).normal(size=(40, 20_000))
    xiscan.write_report(xiscan.scan(noise, list("ab") * 20), tmp_path / "r.html", top_genes=0)
    heights = [bar.get_height() for bar in figures[0].axes[0].patches]
    assert len(heights) > 8 and heights == pytest.approx([1] * len(heights), abs=0.2)


def methods_of(**options):
    matrix, labels = study(n_genes=5)
    table = xiscan.scan(matrix, labels, label="group", **options)
    return " ".join(methods.of_scan(Run.of(table.attrs["run"]), table))


@pytest.mark.parametrize(
    ("options", "said", "not_said"),
    [
        (
            {},
            ["each of 5 genes", "90 samples in 3 classes", "averaged", "exact", "Hochberg", "95%"],
            ["Wald", "seed", "strata", "Missing", "saddlepoint", "left out"],
        ),
        (
            {"test": "wald", "ties": "random", "seed": 7, "adjust": "holm", "ci": None},
            ["Wald", "at random (seed 7)", "Holm"],
            ["exact", "averaged", "Hochberg", "interval"],
        ),
        (
            {"test": "permutation", "permutations": 19, "ci": "subsample", "level": 0.999},
            ["19 random permutations", "subsampling", "99.9%"],
            ["nearest", "exact"],
        ),
        ({"test": "multiscale", "knn": 4, "also": "eta2"}, ["multiscale", "k = 4", "η²"], ["√n"]),
        ({"strata": "batch", "adjust": "by"}, ["levels of batch", "Yekutieli"], ["interval"]),
        (
            {"keep": "batch=x", "drop_class": "c", "min_class_size": 3},
            ["30 samples in 2 classes", "batch = x", "labelled c", "fewer than 3"],
            ["TCGA"],
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_methods_are_true_to_the_options(options, said, not_said):
    text = methods_of(**options)
    assert [words for words in said if words not in text] == []
    assert [words for words in not_said if words in text] == []


def test_methods_name_each_way_that_p_values_were_made():
    matrix, labels = study(n_genes=5)
    table = xiscan.scan(matrix, labels["group"])
    record = table.attrs["run"]
    ways = [way.name for way in PMethod if way < PMethod.wald]
    record["labels"][0]["p_methods"] = {way: 11 + place for place, way in enumerate(ways)}
    text = " ".join(methods.of_scan(Run.of(record), table))
    assert "_" not in text and all(f"({11 + place} genes)" in text for place in range(len(ways)))
    assert "exact distribution (11 genes)" in text
