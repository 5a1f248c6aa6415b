"""Every number of release 0.2.0's tables stays, but for those that docs/upgrading.md lists.

Never rewrite `tables-0.2.0`, `work-0.2.0` or `panel-1`.
"""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.engine.helpers import run
from tests.stored.whole_tables import RUNS, arguments_of

STORED = Path(__file__).parent


def read(source):
    return pd.read_csv(io.BytesIO(source) if isinstance(source, bytes) else source, sep="\t")


def assert_is_the_releases(written, name):
    now, then = read(written), read(STORED / "tables-0.2.0" / f"{name}.tsv")
    # Logarithms and exponentials differ in their last bit between processors.
    pd.testing.assert_frame_equal(now, then, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("name", RUNS)
def test_the_table_is_the_releases(tmp_path, name):
    assert_is_the_releases(run(*arguments_of(name, tmp_path)).stdout_bytes, name)


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("work-0.2.0/*")))
def test_a_finished_work_directory_gives_its_table(tmp_path, name):
    work = shutil.copytree(STORED / "work-0.2.0" / name, tmp_path / "work")
    assert_is_the_releases(run("merge", work).stdout_bytes, name)


def test_a_panels_record_keeps_all_that_it_said(tmp_path):
    run(*arguments_of("counts-panel-donor", tmp_path), "-o", tmp_path / "panel.tsv")
    now, then = (
        json.loads((folder / "panel.tsv.run.json").read_text())
        for folder in (tmp_path, STORED / "panel-1")
    )
    of_this_run = {"versions", "matrix", "labels_file", "output", "notes", "warnings"}
    assert_contains(now, {key: then[key] for key in then.keys() - of_this_run})


def assert_contains(now, then):
    if isinstance(then, dict):
        for key, value in then.items():
            assert_contains(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_contains(*pair)
    else:
        assert now == (pytest.approx(then) if isinstance(then, float) else then)
