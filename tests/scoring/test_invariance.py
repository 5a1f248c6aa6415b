"""The same input gives the same numbers, to the last bit."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.engine.helpers import finish, start
from tests.scoring.helpers import as_sparse, assert_identical, label, score, varied_genes
from xiscan import XiscanError
from xiscan.blocks import SparseBlock
from xiscan.design import Design
from xiscan.scoring import shared_sort
from xiscan.scoring.scorer import Scorer
from xiscan.settings import EXTRAS, Settings

N = 150
RNG = np.random.default_rng(0)
GENES = varied_genes(RNG, N, 4)
CODES = RNG.choice([-1, 0, 1, 2, 3], N, p=[0.05, 0.6, 0.2, 0.1, 0.05])
STRATA = RNG.integers(0, 3, N)
SAMPLES = [f"s{i}" for i in range(N)]
NAMES = [f"g{i}" for i in range(len(GENES))]

OPTIONS = [
    {"also": EXTRAS},
    {"ties": "random", "also": EXTRAS, "seed": 5},
    {"test": "permutation", "permutations": 49, "ci": "subsample"},
    {"test": "multiscale"},
    {"test": "multiscale", "strata": STRATA, "ties": "random"},
    {"strata": STRATA},
    {"test": "permutation", "permutations": 49, "strata": STRATA},
]


def run(genes=GENES, codes=CODES, **options):
    return score(genes, codes, **{"sample_ids": SAMPLES, "gene_ids": NAMES, **options})


@pytest.mark.parametrize("options", OPTIONS)
class TestEveryOption:
    def test_sample_order(self, options):
        order = np.random.default_rng(1).permutation(N)
        moved = {**options, "sample_ids": [SAMPLES[i] for i in order]}
        if "strata" in options:
            moved["strata"] = STRATA[order]
        assert_identical(run(GENES[:, order], CODES[order], **moved), run(**options))

    def test_sparse_and_memory_order(self, options):
        assert_identical(run(as_sparse(GENES), **options), run(**options))
        assert_identical(run(np.asfortranarray(GENES), **options), run(**options))

    def test_blocks(self, options):
        whole = run(**options)
        for part in (slice(0, 1), slice(3, 4), slice(11, 50)):
            expected = {name: values[part] for name, values in whole.items()}
            assert_identical(run(GENES[part], gene_ids=NAMES[part], **options), expected)


def test_a_block_too_wide_to_score_at_once(monkeypatch):
    whole = run(ties="random")
    monkeypatch.setattr(shared_sort, "CELLS_AT_ONCE", 100)
    assert_identical(run(as_sparse(GENES), ties="random"), whole)


def test_stored_zeros_in_any_order():
    samples = np.concatenate([np.random.default_rng(g).permutation(N) for g in range(len(GENES))])
    values = GENES[np.repeat(np.arange(len(GENES)), N), samples]
    block = SparseBlock(np.arange(len(GENES) + 1) * N, samples, values, N)
    assert_identical(run(block), run())


def test_damaged_sparse_indices_are_refused():
    with pytest.raises(XiscanError, match="damaged"):
        run(SparseBlock(np.array([0, 1]), np.array([N]), np.array([1.0]), N))


@pytest.mark.parametrize("ties", ["average", "random"])
def test_several_labels_equal_separate_scans(ties):
    other = np.where(np.arange(N) % 4, STRATA, -1)
    scorer = Scorer(Design((label(CODES), label(other)), SAMPLES), Settings(ties=ties))
    together = pickle.loads(pickle.dumps(scorer)).score(GENES, NAMES)
    assert_identical(together[0], run(ties=ties))
    assert_identical(together[1], run(codes=other, ties=ties))


@pytest.mark.parametrize("test", ["auto", "wald", "permutation", "multiscale"])
def test_one_stratum_is_the_plain_scan(test):
    options = {"test": test, "permutations": 19}
    assert_identical(run(strata=np.full(N, 2), **options), run(**options))


@pytest.mark.parametrize("test", ["auto", "multiscale"])
def test_class_names_do_not_matter(test):
    renamed, plain = run(codes=np.where(CODES < 0, -1, 3 - CODES), test=test), run(test=test)
    for name in ("xi", "se", "z", "log_p"):
        np.testing.assert_allclose(renamed[name], plain[name], rtol=1e-7, atol=1e-9)


def test_the_input_is_not_modified():
    genes = GENES.copy()
    run(genes, ties="random")
    np.testing.assert_array_equal(genes, GENES)


def strong_markers():
    """Rare counts in ten classes. Their tails are far enough out to need every null's kernel."""
    rng = np.random.default_rng(2)
    codes = rng.choice(10, 2000, p=np.arange(3, 13) / 75)
    means = np.exp(rng.normal(-3.5, 1.5, (300, 1)) + rng.normal(0, 1, (300, 10)))
    return rng.poisson(means[:, codes]).astype(float), codes


def scores_of_every_test():
    genes, codes = strong_markers()
    designs = [(codes, None), (codes == 0, None), (codes, np.arange(len(codes)) % 3)]
    return [
        score(genes, classes, strata=strata, test=test)
        for classes, strata in designs
        for test in ("auto", "multiscale", "shift")
    ]


@pytest.mark.parametrize("test", ["auto", "multiscale", "shift"])
def test_a_strong_marker_scores_the_same_on_its_own(test):
    genes, codes = strong_markers()
    together = score(genes, codes, test=test)["log_p"]
    assert (together < np.log(1e-6)).sum() > 50
    alone = [score(gene[None], codes, test=test)["log_p"][0] for gene in genes]
    np.testing.assert_array_equal(alone, together)


def test_kernels_read_no_memory_that_is_freed_or_unset(tmp_path):
    script = """
import pickle, sys
from tests.scoring.test_invariance import scores_of_every_test
with open(sys.argv[1], "wb") as file:
    pickle.dump(scores_of_every_test(), file)
"""
    # The C library then fills such memory with a pattern.
    spoiled = {"MALLOC_PERTURB_": "190", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    arguments = ("-c", script, tmp_path / "scores")
    finish(start(*arguments, program=[sys.executable], env=spoiled, cwd=Path(__file__).parents[2]))
    found = pickle.loads((tmp_path / "scores").read_bytes())
    for one, other in zip(found, scores_of_every_test(), strict=True):
        assert_identical(one, other)


def test_every_kernel_gives_back_its_arrays_and_varies_only_outside_named_tuples():
    script = """
import gc, sys
from numba import types
from numba.core.runtime import rtsys
from xiscan.engine.precompile import Progress, fill_cache
from xiscan.kernels.compiler.cache import KernelCache
fill_cache(Progress())
gc.collect()
counts = rtsys.get_allocation_stats()
assert counts.mi_alloc == counts.mi_free > 0, counts

modules = [module for name, module in sys.modules.items() if name.startswith("xiscan.kernels")]
found = [x for module in modules for x in vars(module).values() if hasattr(x, "overloads")]
kernels = [kernel for kernel in found if isinstance(kernel._cache, KernelCache)]
assert any(len(kernel.signatures) > 1 for kernel in kernels)
for kernel in kernels:
    for kinds in zip(*kernel.signatures):
        assert len({x for x in kinds if isinstance(x, types.BaseNamedTuple)}) < 2, kernel
"""
    finish(start("-c", script, program=[sys.executable], env={"NUMBA_NRT_STATS": "1"}))


def test_a_cpu_without_wide_vectors(tmp_path):
    script = """
import pickle, sys
from tests.scoring.test_invariance import GENES, run
with open(sys.argv[1], "wb") as file:
    pickle.dump(run(GENES.copy(order="F"), test="wald"), file)
"""
    baseline = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    arguments = ("-c", script, tmp_path / "scores")
    finish(start(*arguments, program=[sys.executable], env=baseline, cwd=Path(__file__).parents[2]))
    assert_identical(pickle.loads((tmp_path / "scores").read_bytes()), run(test="wald"))
