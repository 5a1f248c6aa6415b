"""In Python, messages name keywords, and every function documents itself."""

import doctest
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import run
from xiscan.keywords import with_keywords

FUNCTIONS = [name for name in xiscan.__all__ if inspect.isfunction(getattr(xiscan, name))]


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Give --depth thin instead.", 'Give depth="thin" instead.'),
        ("Leave out --normalise.", "Leave out `normalise`."),
        (
            "--pool sums the samples; give --pool instead.",
            "`pool` sums the samples; give `pool` instead.",
        ),
        ("Give --pool donor --by type.", 'Give pool="donor", by="type".'),
        ("Give --pool 'Case ID', or --fold-case.", 'Give pool="Case ID", or fold_case=True.'),
        ("Give --drop-gene=-a --drop-gene 'b'\"'\"'s'.", 'Give drop_gene=["-a", "b\'s"].'),
        ("--min-class-size 2 leaves (--top) them", "min_class_size=2 leaves (`top`) them"),
        ("Check --sample-column and --gene-column.", "Check `sample_column` and `gene_column`."),
        ("A column of the --labels file.", "A column of the `labels` file."),
        ("Give --keep sex=F or --memory 1.5G.", 'Give keep="sex=F" or memory="1.5G".'),
        ("A cell's class 'x --depth thin' is rare.",) * 2,
        ("/data/--top, a--top and --top.tsv; sbatch --array 3",) * 2,
    ],
)
def test_flags_become_keywords(written, read):
    assert with_keywords(written) == read


def test_the_library_names_keywords_and_the_command_names_flags(tmp_path):
    path = tmp_path / "no --depth thin here.tsv"
    groups = ["up", "Up", "x --depth thin"] * 20
    pd.DataFrame({"group": groups, "G1": np.arange(60) / 7, "G2": 0.5}).to_csv(
        path, sep="\t", index=False
    )
    options = {"label": "group", "ci": None}
    with pytest.warns(xiscan.XiscanWarning, match="give fold_case=True") as caught:
        xiscan.scan(path, **options)
    assert caught[0].filename == __file__
    assert "give --fold-case" in run("scan", path, "--label", "group").stderr
    with pytest.raises(xiscan.XiscanError) as refusal:
        xiscan.scan(path, **options, layer="counts")
    assert str(path) in str(refusal.value)
    assert "Leave out `layer`" in str(refusal.value)
    with pytest.raises(xiscan.XiscanError, match=r"reference=\"z\" is no .*'x --depth thin'"):
        xiscan.markers(path, label="group", fold_case=True, reference="z")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_parameter_and_its_example_runs(name, tmp_path, monkeypatch):
    function = getattr(xiscan, name)
    assert hasattr(function, "__wrapped__")  # by keywords.public
    section = function.__doc__.split("Parameters\n----------\n")[1].split("\n\nReturns\n")[0]
    heads = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert set(inspect.signature(function).parameters) <= set(re.findall(r"\w+", " ".join(heads)))
    assert not re.search(r" --[a-z]", function.__doc__)

    monkeypatch.chdir(tmp_path)
    names = {"xiscan": xiscan, "pandas": pd, "numpy": np}
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, name, None, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xiscan.XiscanWarning)  # the examples are tiny studies
        outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("as_frame", [False, True])
def test_xi_classif_has_a_score_for_each_column_whatever_is_left_out(as_frame):
    y = np.repeat(["a", "b"], 20)
    X = np.random.default_rng(0).normal(size=(40, 4)) + np.outer(y == "a", [0, 9, 0, 9])
    whole, _ = xiscan.xi_classif(X, y)
    names = ["z", "MT-1", "b", "a"] if as_frame else ["0", "1", "2", "3"]
    X = pd.DataFrame(X, columns=names, index=range(100, 140)) if as_frame else X
    for chosen in ({"drop_gene": names[1]}, {"genes": [names[3], names[0], names[2]]}):
        scores, p_values = xiscan.xi_classif(X, y, **chosen)
        np.testing.assert_array_equal(scores, [whole[0], np.nan, whole[2], whole[3]])
        assert p_values[1] == 1
