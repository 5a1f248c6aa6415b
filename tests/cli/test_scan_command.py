import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.engine.helpers import finish, patched, run, start, write_study
from xiscan.cli import COMMANDS
from xiscan.results.summary import two_digits
from xiscan.scoring.scorer import Scorer

SHOW_IMPORTS = "import atexit, sys\natexit.register(lambda: print(*sys.modules, file=sys.stderr))"


def table(result):
    return pd.read_csv(io.StringIO(result.stdout), sep="\t", dtype={"gene": str})


def test_the_table_goes_to_standard_output_and_the_summary_to_standard_error(study):
    result = run(*study.scan)
    assert " ".join(table(result).columns) == (
        "rank gene label xi ci_low ci_high p_value q_value neg_log10_p neg_log10_q p_method "
        "se z p_wald top_class n n_classes tie_fraction status"
    )
    assert result.stdout.splitlines()[-1].startswith("\tG1\tgroup" + "\t" * 12)
    assert "group: 90 samples in 3 classes (a 30, b 30, c 30)" in result.stderr
    hits = (table(result)["q_value"] <= 0.05).sum()
    assert f"\n{hits} of 59 tested genes with q <= 0.05" in result.stderr
    assert "not testable: 1 constant" in result.stderr
    assert f"G0    {table(result)['xi'][0]:.4f}" in result.stderr
    assert "--test multiscale adds" in result.stderr


def test_multiscale_is_not_recommended_to_its_users(study):
    assert "multiscale adds" not in run(*study.scan, "--test", "multiscale").stderr


def test_a_file_gets_its_record_and_quiet_is_quiet(study, tmp_path):
    result = run(*study.scan, "-o", tmp_path / "out.tsv", "--quiet")
    assert (result.stdout, result.stderr) == ("", "")
    assert (tmp_path / "out.tsv").read_text() == run(*study.scan, "-o", "-").stdout
    assert json.loads((tmp_path / "out.tsv.run.json").read_text())["format_version"] == 1


def test_the_summary_names_dropped_samples(study):
    study.classes[4:].to_csv(study.labels, sep="\t")
    summary = run(*study.scan).stderr
    assert "Dropped 4 samples" in summary
    assert "(S000, S001, S002, ...)" in summary


def test_the_summary_shows_p_values_that_underflow():
    assert [two_digits(x) for x in (0, 2, 400.5)] == ["1", "0.01", "3.2e-401"]


def test_the_report_sees_the_genes_that_were_cut(study, tmp_path):
    run(*study.scan, "--top", 1, "-o", tmp_path / "out.tsv", "--report", tmp_path / "out.html")
    assert len((tmp_path / "out.tsv").read_text().splitlines()) == 2
    assert "G59" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("-o absent/out.tsv", 1, "does not exist"),
        ("-o study", 1, "it is a folder"),
        ("-o study/labels.tsv", 1, "it is the input"),
        ("-o study/../study/matrix.parquet", 1, "it is the input"),
        ("-o out.xlsx", 2, ".tsv, .csv, .tsv.gz, .csv.gz, .parquet"),
        ("--report absent/out.html", 1, "does not exist"),
        ("--work-dir study/labels.tsv/work", 1, "Cannot create the folder"),
        ("--label grupo", 1, "Did you mean 'group'"),
        ("--level 95", 2, "between 0 and 1"),
        ("--also eta", 2, "Did you mean 'eta2'"),
        ("--threads 0", 2, "1 or more"),
        ("--memory lots", 2, "such as 500M or 2G"),
        ("--shard 1/2", 2, "needs --work-dir"),
        ("--shard 0/2 --work-dir work", 2, "from 1 to N"),
        ("--shard 1/2 --work-dir work", 2, "xiscan merge work"),
        ("--scheduler absent.json", 1, "neither a scheduler file"),
    ],
)
def test_refusals_come_before_the_work(
    study, tmp_path, monkeypatch, scored, options, status, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.tsv").write_text("old")
    result = run(*study.scan, "-o", "old.tsv", *options.split(), status=status)
    assert message in result.stderr
    assert result.stderr.count("Error:") == 1
    assert not scored
    assert (tmp_path / "old.tsv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.tsv", "study"]


def test_a_traceback_needs_debug(study, monkeypatch):
    monkeypatch.setattr(Scorer, "score", lambda *_: 1 / 0)
    assert "Unexpected ZeroDivisionError" in run(*study.scan, status=1).stderr
    for command in (["--debug", *study.scan], [*study.scan, "--debug"]):
        with pytest.raises(ZeroDivisionError):
            run(*command)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_has_examples(command):
    assert f"\n  {command} " in run("--help").stdout
    assert f"xiscan {command}" in run(command, "--help").stdout.partition("Example")[2]


def test_options_are_grouped():
    titles = re.findall(r"^\w.*:$", run("scan", "--help").stdout, re.MULTILINE)
    assert titles[:4] == [
        "Usual options:",
        "Labels and samples:",
        "Study design:",
        "Choosing genes:",
    ]
    assert titles[4:6] == ["Test and interval:", "Output:"]


def test_a_mistyped_command_is_suggested():
    assert "Did you mean 'scan'" in run("scna", status=2).stderr


@pytest.mark.parametrize("arguments", [["--help"], ["scan", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    _, imported = finish(start(*arguments, program=patched(SHOW_IMPORTS)))
    assert "click" in imported.split()
    assert not {"numpy", "pyarrow", "numba", "pandas"} & set(imported.split())


def test_a_scan_never_imports_pandas(study, tmp_path):
    process = start(*study.scan, "-o", tmp_path / "out.tsv", program=patched(SHOW_IMPORTS))
    imported = finish(process)[1].split()
    assert "numba" in imported
    assert "pandas" not in imported


def test_a_closed_pipe_is_no_error(tmp_path):
    process = start(*write_study(tmp_path, n_genes=1000).scan, "--quiet")
    assert process.stdout.readline().startswith("rank\t")
    process.stdout.close()
    assert process.stderr.read() == ""
    assert process.wait() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_standard_output_is_an_error(study):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        process = start(*study.scan, stdout=full, stderr=subprocess.PIPE)
        assert "standard output: No space left" in finish(process, status=1)[1]


def test_esr1_leads_the_breast_cancer_study(reference_data):
    folder = reference_data / "tcga_brca"
    labels = next(path for path in folder.glob("brca_pam50_*") if "expression" not in path.name)
    result = run(
        "scan", folder / "brca_pam50_expression.tsv", "--labels", labels, "--label", "ER_PR"
    )
    first = table(result).iloc[0]
    assert (first["gene"], first["n"], round(first["xi"], 4)) == ("ESR1", 1150, 0.4188)
    assert (round(first["ci_low"], 3), round(first["ci_high"], 3)) == (0.365, 0.472)
