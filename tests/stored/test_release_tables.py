"""A scan keeps what was promised of release 0.1.0's tables.

Approximate p-values, and the intervals of genes with ties, may become more accurate.
"""

import io
from pathlib import Path

import pandas as pd
import pytest

from tests.engine.helpers import run
from tests.stored.spread import OPTIONS, SAMPLES, write_study

STORED = Path(__file__).parent / "tables-0.1.0"
P_VALUES = ["p_value", "neg_log10_p", "p_method"]
INTERVAL = ["se", "ci_low", "ci_high"]
MAY_MOVE = [*P_VALUES, *INTERVAL, "rank", "q_value", "neg_log10_q", "scale"]


def read(source):
    return pd.read_csv(source, sep="\t", index_col=["label", "gene"]).sort_index()


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("size", SAMPLES)
def test_the_table_is_the_releases(tmp_path, size, options):
    result = run(*write_study(tmp_path, SAMPLES[size]), *OPTIONS[options].split())
    now, then = read(io.BytesIO(result.stdout_bytes)), read(STORED / f"{size}-{options}.tsv")
    fixed = then.columns.difference(MAY_MOVE)
    assert list(now.columns) == list(then.columns)
    # With strata, sums are made in another order, which can move the last of the twelve digits.
    closeness = (
        {"rtol": 1e-11, "atol": 0} if "--strata" in OPTIONS[options] else {"check_exact": True}
    )
    pd.testing.assert_frame_equal(now[fixed], then[fixed], **closeness)

    # No interval has zero width any more, and that of a perfect marker reaches 1.
    is_widened = (then["se"] < 0.02) | (then["ci_high"] < 0.2 * then["se"]) | (now["ci_high"] == 1)
    unmoved = {
        tuple(P_VALUES): then["p_method"].isin(["exact", "wald", "permutation"]),
        tuple(INTERVAL): ((then["tie_fraction"] == 0) | (options == "paper")) & ~is_widened,
    }
    for columns, rows in unmoved.items():
        pd.testing.assert_frame_equal(
            now.loc[rows, list(columns)], then.loc[rows, list(columns)], rtol=1e-10, atol=1e-13
        )
