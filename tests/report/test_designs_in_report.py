"""What the report says of a study's design."""

import html
import json
import re

import pytest

from tests.engine.helpers import run
from tests.study.helpers import count_study, write

PLOT = "Sequencing depth by group"


def report(folder, *options, deeper=2, command="scan"):
    """The text of the page that `xiscan report` makes."""
    counts, about = count_study(deeper=deeper)
    inputs = write(folder, counts, about.assign(host=[f"H{n % 20}x" for n in range(120)]))
    run(command, *inputs, *options, "-o", folder / "out.tsv")
    run("report", folder / "out.tsv", "-o", folder / "page.html", "--top-genes", 1)
    return html.unescape(re.sub(r'base64,[^"]+', "", (folder / "page.html").read_text()))


def test_depth_is_plotted_only_where_it_matters(tmp_path):
    page = report(tmp_path)
    assert PLOT in page
    assert "times as deep as 'a'" in page
    assert "the highest class has the highest mean rank" in page
    assert PLOT not in report(tmp_path, deeper=1)


@pytest.mark.parametrize(
    ("options", "sentences"),
    [
        (
            "--depth match --covariate site --drop-gene G1? --min-detected 0.1 --test shift",
            [
                "within strata of site and sequencing depth",
                "Genes that match G1? were left out (10)",
                "non-zero in at least 10% of samples",
                "nothing to be compared with",
                PLOT,
            ],
        ),
        (
            "--paired pair --depth thin --seed 4",
            ["within each pair (60 blocks)", "thinned binomially", "(seed 4)", "Wilcoxon"],
        ),
        (
            "--pool host --normalise median-ratio --test shift",
            ["(pseudobulk; 20 donors)", "median-of-ratios", "120 samples, kept 20 for group"],
        ),
    ],
)
def test_the_page_follows_the_design(tmp_path, options, sentences):
    page = report(tmp_path, *options.split())
    assert [sentence for sentence in sentences if sentence not in page] == []
    assert 'class="panel"' in page
    assert "number of runs" not in page


def test_panels_outlive_the_list_of_genes_and_older_p_values(tmp_path):
    (tmp_path / "list").write_text("G0\nG5\n")
    report(tmp_path, "--genes", tmp_path / "list")
    (tmp_path / "list").unlink()
    record_path = tmp_path / "out.tsv.run.json"
    record = json.loads(record_path.read_text())
    record["settings"]["test"] = "wald"  # so that the p-values come out otherwise
    for version, has_panels in ((record["versions"]["xiscan"], False), ("0.1.0", True)):
        record["versions"]["xiscan"] = version
        record_path.write_text(json.dumps(record))
        run("report", tmp_path / "out.tsv", "-o", tmp_path / "page.html", "--top-genes", 1)
        assert ('class="panel"' in (tmp_path / "page.html").read_text()) == has_panels


def test_markers_get_their_own_page(tmp_path):
    page = report(tmp_path, "--depth", "match", command="markers")
    assert "arkers" in page.partition("</title>")[0]
    assert "within strata of sequencing depth" in page
