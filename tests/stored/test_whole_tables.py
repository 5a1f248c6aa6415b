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
SHARES_DETECTED = ["detected_in", "detected_out"]
P_AND_Q, OF_P = ["p_value", "q_value"], ["neg_log10_p", "neg_log10_q", "p_method"]
NOW_EXACT = {"medium-markers-shift"}  # it has a class of twelve samples


def read(source):
    return pd.read_csv(io.BytesIO(source) if isinstance(source, bytes) else source, sep="\t")


def assert_same(now, then, rtol=1e-9):
    """Logarithms and exponentials differ in their last bit between processors."""
    pd.testing.assert_frame_equal(now, then, rtol=rtol, atol=1e-13)


def assert_is_the_releases(written, name):
    now, then = read(written), read(STORED / "tables-0.2.0" / f"{name}.tsv")
    if "markers" not in name:
        assert_same(now, then)
        return
    assert list(now.columns) == list(then.columns)
    if not name.startswith("counts"):  # values with both signs have no share detected
        assert now[SHARES_DETECTED].isna().all(axis=None)
        now, then = now.drop(columns=SHARES_DETECTED), then.drop(columns=SHARES_DETECTED)
    if name in NOW_EXACT:
        assert_same(now[P_AND_Q], then[P_AND_Q], rtol=0.07)
        now, then = (table.drop(columns=[*P_AND_Q, *OF_P]) for table in (now, then))
    # Genes that tie on p and ξ′ may trade places, also across the cut of --top.
    ranking = now.columns.intersection(["label", "class", "rank", "xi", "p_value"])
    assert_same(now[ranking], then[ranking])
    now, then = (x.set_index(["label", "class", "gene"]).drop(columns="rank") for x in (now, then))
    kept = then.index.intersection(now.index) if "--top" in RUNS[name][1] else then.index
    assert len(kept) > 0.8 * len(then)
    assert_same(now.loc[kept], then.loc[kept])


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
    del then["panel"]["held_out"]["suggested_size"]  # 0.2.0 asked too much of eight donors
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
