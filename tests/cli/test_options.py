"""Each option is declared once, and the command line, the library and the types follow."""

import inspect

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import xiscan
from xiscan import keywords
from xiscan.cli import COMMANDS, cli
from xiscan.errors import OptionError
from xiscan.settings import TABLES, MarkerSettings, Settings, flags_of
from xiscan.study.options import StudyOptions


@pytest.mark.parametrize("name", ["scan", "markers", "convert"])
def test_the_typed_keywords_are_the_declared_options(name):
    function = getattr(xiscan, name)
    own = inspect.signature(function.__wrapped__).parameters
    typed = getattr(keywords, own["options"].annotation.removeprefix("Unpack[").removesuffix("]"))
    assert set(typed.__annotations__) == set(inspect.signature(function).parameters) - set(own)


@pytest.mark.parametrize("kind", TABLES.values())
def test_every_declared_option_is_a_flag_and_a_documented_keyword(kind):
    flags = {each.name for each in cli.get_command(click.Context(cli), kind.table).params}
    function = getattr(xiscan, kind.table)
    for name in {*flags_of(kind), *flags_of(StudyOptions)} - set(kind.not_offered):
        assert name in flags
        assert name in inspect.signature(function).parameters
        assert f"\n{name}\n" in function.__doc__ or f"\n{name} : " in function.__doc__


def test_xi_is_another_name_of_the_default_test():
    assert Settings(test="xi") == Settings()


def test_one_reference_is_a_string_and_several_are_a_sorted_tuple():
    assert MarkerSettings(reference=["a", "a"]).reference == "a"
    assert MarkerSettings(reference=["b", 1]).reference == ("1", "b")
    assert MarkerSettings().references == ()


@pytest.mark.parametrize(
    ("given", "classes", "found"),
    [(1.0, ["1", "2"], "1"), (1, ["1.0", "2.0"], "1.0"), ("1", ["1", "1.0"], "1")],
)
def test_a_reference_finds_the_class_of_the_same_number(given, classes, found):
    assert MarkerSettings(reference=given).spelled_as(classes).reference == found


@pytest.mark.parametrize(
    ("keywords", "says"),
    [
        ({"keep": {"type": []}}, "no value for 'type'"),
        ({"keep": {"type": None}}, "no value for 'type'"),
        ({"keep": {"type": pd.Series([], dtype=str)}}, "no value for 'type'"),
        ({"keep": "=a"}, "COLUMN=VALUE"),
        ({"reference": []}, "names no class"),
        ({"fold_case": "no"}, "True or False"),
        ({"top": True}, "not a switch"),
        ({"layer": ["counts"]}, "one name"),
        ({"genes": pd.DataFrame({"0": ["1"]})}, "one column"),
        ({"min_cells": 10}, "pool"),
        ({"missing_value": "NA"}, "must be numbers"),
        ({"missing_value": float("nan")}, "must be numbers"),
    ],
)
def test_an_option_that_could_do_nothing_is_refused(keywords, says):
    with pytest.raises(OptionError, match=says):
        xiscan.markers(np.eye(4), list("aabb"), **keywords)


def test_convert_says_that_it_chooses_no_samples(tmp_path):
    frame = pd.DataFrame({"sex": list("ffmm"), "G1": [0.5, 1, 2, 3], "G2": 0.5}, list("wxyz"))
    with pytest.warns(xiscan.XiscanWarning, match="every sample, so `keep` has no effect"):
        xiscan.convert(frame, tmp_path / "all.parquet", keep={"sex": "f"})


@pytest.mark.parametrize("command", COMMANDS)
def test_help_can_be_written_in_an_encoding_without_greek(command):
    done = CliRunner(charset="cp1252").invoke(cli, [command, "--help"])
    assert done.exit_code == 0, done.output
    assert command != "simulate" or "The true xi'." in done.stdout


def test_a_gene_can_be_inspected_in_an_encoding_without_greek(tmp_path):
    path = tmp_path / "study.csv"
    pd.DataFrame({"group": ["α", "b"] * 30, "G": np.arange(60) / 7}).to_csv(path, index=False)
    arguments = ["inspect", str(path), "--label", "group", "--gene", "G"]
    done = CliRunner(charset="cp1252").invoke(cli, arguments)
    assert done.exit_code == 0, done.output
    assert "xi'" in done.stdout
    assert r"\u03b1" in done.stdout
