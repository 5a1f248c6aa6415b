"""When a first run shares its compiling with a second process."""

import sys
from pathlib import Path

import numpy as np
import pytest

from tests.engine.helpers import finish, start
from tests.scoring.helpers import label
from xiscan.design import Design
from xiscan.engine import first_run
from xiscan.kernels.compiler.jit import Call
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

ENOUGH = first_run.SECOND_PROCESS_BYTES
DEFAULT = [
    "knn_variance",
    "sort_genes",
    "tabulate",
    "count_matches",
    "sort_and_count",
    "load_genes",
]


@pytest.mark.parametrize(
    ("is_cached", "threads", "spare", "ci", "expected"),
    [
        (False, 2, ENOUGH, "knn", DEFAULT),
        (False, 2, ENOUGH, None, DEFAULT[1:]),
        (False, 1, ENOUGH, "knn", []),
        (False, 2, ENOUGH - 1, "knn", []),
        (True, 2, ENOUGH, "knn", []),
    ],
)
def test_it_needs_an_empty_cache_a_cpu_and_memory(
    monkeypatch, is_cached, threads, spare, ci, expected
):
    handed_over = []
    monkeypatch.setattr(first_run, "compile_in_two_processes", handed_over.extend)
    monkeypatch.setattr(Call, "is_compiled", lambda _: is_cached)
    scorer = Scorer(Design((label(np.arange(40) % 2),)), Settings(test="wald", ci=ci))
    first_run.warm_up(scorer, np.dtype(np.float32), False, threads, spare)
    assert [call.kernel.__name__ for call in handed_over] == expected


@pytest.mark.parametrize(
    "scorer",
    [
        "Scorer(Design((three,)), Settings(also='direction'))",
        "Scorer(Design((three,), strata=halves), Settings())",
        "Scorer(Design((three,)), Settings(test='shift'))",
        "Scorer(Design((three,)).each_class(), MarkerSettings())",
    ],
)
def test_the_kernels_that_are_compiled_ahead_are_those_that_scoring_calls(scorer):
    """In a new process, where only scoring can have loaded them."""
    script = f"""
import numpy as np
from xiscan.design import Design
from xiscan.engine import precompile
from xiscan.scoring.scorer import Scorer
from xiscan.settings import MarkerSettings, Settings
from tests.scoring.helpers import label

three, halves = label(np.arange(100) % 3), label(np.arange(100) // 50)
scorer, genes = {scorer}, next(precompile._blocks())[:-1].astype(np.int32)
scorer.score(genes, ["gene"] * len(genes))
calls = scorer.likely_calls(genes.dtype, False)
assert len(calls) > 5
unused = [call.kernel.__name__ for call in calls if call.signature not in call.kernel.signatures]
assert not unused, unused
"""
    finish(start("-c", script, program=[sys.executable], cwd=Path(__file__).parents[2]))
