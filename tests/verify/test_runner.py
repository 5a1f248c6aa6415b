import math

import numpy as np
import pytest

from verify import rows, runner
from verify.manual import markdown_table, with_table
from verify.registry import Check
from verify.rows import Estimate, Row


def passing(run):
    """A title.

    What it shows.
    """
    yield rows.at_most("case", "uniform", run.rng.random(), 1, ".9f")
    yield Row("case", "quick", run.quick)


def missing(run):
    yield rows.at_least("weak", "power", 0.5, 0.6)


def not_a_number(run):
    yield rows.at_least("weak", "power", math.nan, 0.6)


def unjudged(run):
    yield Row("case", "shown", 1.0)


def broken(run):
    raise RuntimeError("no data")


@pytest.fixture(autouse=True)
def page(monkeypatch, tmp_path):
    measures = (broken, missing, not_a_number, unjudged, passing)
    checks = {each.__name__: Check(each.__name__, each, each is passing) for each in measures}
    monkeypatch.setattr(runner, "all_checks", lambda: checks)
    monkeypatch.setattr(runner, "PAGE", tmp_path / "validation.md")
    runner.PAGE.write_text("# Validation\n")
    return runner.PAGE


@pytest.mark.parametrize("name", ["missing", "not_a_number", "unjudged", "broken"])
def test_a_failure_sets_the_exit_status_and_the_other_checks_still_run(name, capsys):
    assert runner.main([name, "passing"]) == 1
    assert f"1 figures within their limits, 1 failures\n{name}: " in capsys.readouterr().out


def test_quick_runs_its_subset_and_tells_the_checks(capsys):
    assert runner.main(["--quick"]) == 0
    assert "quick 1.000" in " ".join(capsys.readouterr().out.split())


def test_a_figure_depends_on_the_seed_and_not_on_the_other_checks(capsys):
    def figure(*arguments):
        runner.main(arguments)
        return next(line for line in capsys.readouterr().out.splitlines() if "uniform" in line)

    assert figure("passing") == figure() != figure("passing", "--seed", "1")


@pytest.mark.parametrize(
    "arguments", [["nope"], ["--write", "--quick"], ["--write", "--seed", "3"], ["--seed", "-1"]]
)
def test_bad_usage(arguments, page):
    with pytest.raises(SystemExit) as stop:
        runner.main(arguments)
    assert stop.value.code == 2
    assert page.read_text() == "# Validation\n"


def test_write_adds_a_section_once_and_then_changes_only_its_table(page):
    runner.main(["--write", "passing", "missing"])
    written = page.read_text(encoding="utf-8")
    assert written.startswith("# Validation\n\n## A title\n\nWhat it shows.\n\n<!-- verify passing")
    assert "| weak | **0.500 (≥ 0.6), missed** |" in written
    edited = written.replace("What it shows.", "Reworded.")
    page.write_text(edited.replace("| case |", "| stale |"), encoding="utf-8")
    runner.main(["--write", "passing"])
    assert page.read_text(encoding="utf-8") == edited


def test_a_lost_end_marker_does_not_swallow_the_next_section():
    page = "<!-- verify a -->\nprose\n<!-- verify b -->\n<!-- end -->\n"
    with pytest.raises(ValueError, match="of its own"):
        with_table(page, Check("a", passing, True), [])


def test_rows_cannot_hide_each_other():
    with pytest.raises(ValueError, match="same case"):
        markdown_table([Row("a", "b", 1), Row("a", "b", 2)])


@pytest.mark.parametrize("rate", [0.05, 0.5, 0.95, 0.998])
def test_two_estimates_of_one_rate_agree(rate):
    pairs = np.random.default_rng(0).binomial(1000, rate, (3000, 2)) / 1000
    judged = [rows.rate_near("", "", Estimate(a, 1000), f"{b:.3f}", 1000) for a, b in pairs]
    assert sum(row.missed for row in judged) <= 3


def test_limits_are_four_standard_errors_and_the_rounding():
    rate = rows.rate_near("", "", Estimate(0.5, 1000), "0.500", 1000)
    assert rate.high - 0.5 == pytest.approx(4 * math.sqrt(0.5 / 1000) + 0.0005, rel=0.01)
    mean = rows.mean_near("", "", Estimate(0, 200, 3), "1.00", 200)
    assert (mean.low, mean.high) == pytest.approx((1 - 1.205, 1 + 1.205))
    assert not rows.rounds_to("", "", 0.2249, "0.22").missed
    assert rows.rounds_to("", "", 0.2251, "0.22").missed
    assert 0.077 < rows.rate_at_most("", "", Estimate(0, 1000), 0.05).high < 0.081


@pytest.mark.parametrize(
    ("row", "cell"),
    [
        (Row("a", "b", 3.75, "≤ 2", high=6.25, format=".2f"), "3.75 (≤ 6.25)"),
        (Row("a", "b", 0.51, "0.50", 0.41, 0.59, ".2f"), "0.51 (0.50; 0.41 to 0.59)"),
        (Row("a", "b", 0.1, "≥ 0.25", format=".2f", aim=0.25), "**0.10 (≥ 0.25), missed**"),
    ],
)
def test_a_figure_stands_beside_the_limit_that_it_was_held_to(row, cell):
    assert f"| a | {cell} |" in markdown_table([row])
