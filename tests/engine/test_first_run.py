"""When a first run shares its compiling with a second process."""

from contextlib import contextmanager

import numpy as np
import pytest

from tests.scoring.helpers import label, score
from tests.scoring.test_invariance import strong_markers
from xiscan.design import Design
from xiscan.engine import first_run
from xiscan.kernels.compiler.calls import Call
from xiscan.scoring.kernel_calls import null_calls
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

ENOUGH = first_run.SECOND_PROCESS_BYTES
DEFAULT = ["sort_genes", "count_matches", "knn_variance", "load_genes"]


@pytest.mark.parametrize(
    ("is_cached", "threads", "spare", "ci", "expected"),
    [
        (False, 2, ENOUGH, "knn", DEFAULT),
        (False, 2, ENOUGH, None, [name for name in DEFAULT if name != "knn_variance"]),
        (False, 1, ENOUGH, "knn", []),
        (False, 2, ENOUGH - 1, "knn", []),
        (True, 2, ENOUGH, "knn", []),
    ],
)
def test_it_needs_an_empty_cache_a_cpu_and_memory(
    monkeypatch, is_cached, threads, spare, ci, expected
):
    handed_over = []

    @contextmanager
    def compiled_meanwhile(calls):
        handed_over.extend(calls)
        yield lambda _: None

    monkeypatch.setattr(first_run, "compiled_meanwhile", compiled_meanwhile)
    monkeypatch.setattr(Call, "is_compiled", lambda _: is_cached)
    scorer = Scorer(Design((label(np.arange(40) % 2),)), Settings(test="wald", ci=ci))
    first_run.warm_up(scorer, np.dtype(np.float32), False, threads, spare)
    assert [call.kernel.__name__ for call in handed_over] == expected
    # What the other process would compile is exactly what the scan then used.
    assert all(call.signature in call.kernel.signatures for call in handed_over)
    assert scorer.settings.ci == ci


def test_the_kernels_that_are_compiled_ahead_are_those_that_scoring_calls():
    genes = np.array([np.arange(12) % 4, np.arange(12) // 6])
    score(genes, np.arange(12) // 6, test="multiscale")
    score(*strong_markers(), test="multiscale")
    for call in null_calls().values():
        assert call.signature in call.kernel.signatures
