"""Run the README's examples, and compare their output with what it shows."""

from tests.report.helpers import run
from tests.report.test_tutorial import blocks, checkout  # noqa: F401


def test_the_python_example(checkout):  # noqa: F811
    names = {}
    code = [code for language, code in blocks("../README.md") if language == "python"]
    exec("\n".join(code), names)
    assert names["table"]["gene"][0] == "40202_at"


def test_the_readme_shows_real_output(checkout):  # noqa: F811
    labels = ["--labels", "data/all_labels.tsv", "--label", "mol.biol"]
    printed = run("scan", "data/all_expression.parquet", *labels, "-o", "all.tsv").output
    labels += ["--min-class-size", 5, "--value-scale", "log2"]
    printed += run("markers", "data/all_expression.parquet", *labels, "-o", "markers.tsv").output
    shown = [text for language, text in blocks("../README.md") if language == "text"]
    assert [text in printed for text in shown] == [True, True]
