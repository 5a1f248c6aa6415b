"""Compile every kernel, by running small scans of every kind."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import Design, Label
from xiscan.engine.progress import Progress
from xiscan.errors import OptionError
from xiscan.io.matrices.sparse_transpose import transposed_in_threads
from xiscan.kernels.compiler.cache import cache_folders
from xiscan.scoring.formulas.runs_tail import saddlepoint_log_tail
from xiscan.scoring.scorer import Scorer
from xiscan.settings import EXTRAS, INTERVALS, TESTS, TIE_RULES, Settings

_N_SAMPLES = 100
_DTYPES = (np.float32, np.float64, np.int32, np.int64)  # the scorer converts the others


def fill_cache(progress: Progress) -> None:
    scorers, blocks = list(_scorers()), list(_blocks())
    with progress.stage("Compiling"):
        for done, (scorer, block) in enumerate(product(scorers, blocks), 1):
            scorer.score(block, [str(gene) for gene in range(len(block))])
            progress.update(done / (len(scorers) * len(blocks)))
        saddlepoint_log_tail(np.array([[9, 9, 9]]), np.array([12.0]))  # only large genes reach it
        for dtype in (np.float32, np.float64):  # only large CSR matrices reach these
            one_entry = (np.arange(2), np.zeros(1, np.int32), np.ones(1, dtype))
            transposed_in_threads(SparseBlock(*one_entry, 1), 1)


def writable_cache_folder() -> Path | None:
    """Where new kernels go, unless that is the temporary folder of last resort."""
    for folder in cache_folders():
        if not folder.name.startswith("xiscan-kernels-"):
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=folder):
                    return folder
    return None


def _scorers() -> Iterator[Scorer]:
    positions = np.arange(_N_SAMPLES, dtype=np.int32)
    label = Label("label", ("a", "b", "c"), positions % 3)
    halves = Label("strata", ("a", "b"), positions % 2)
    choices = [{"test": test, "ties": ties} for test, ties in product(TESTS, TIE_RULES)]
    choices += [{"ci": ci} for ci in INTERVALS] + [{"also": name} for name in EXTRAS]
    for strata, choice in product((None, halves), choices):
        try:
            yield Scorer(Design((label,), strata=strata), Settings(**choice))  # type: ignore[arg-type]
        except OptionError:
            continue  # no scan can have these options either


def _blocks() -> Iterator[Block]:
    """Genes without ties, with one, with many, and with a missing value; in every layout."""
    distinct = np.random.default_rng(0).permutation(_N_SAMPLES)
    genes = np.array([distinct, distinct.clip(1), distinct % 3, distinct < 3, distinct] * 2)
    for dtype in map(np.dtype, _DTYPES):
        dense = genes.astype(dtype)
        if dtype.kind == "f":
            dense[-1, 0] = np.nan
        yield dense
        yield np.asfortranarray(dense)
        rows, samples = dense.nonzero()
        offsets = np.searchsorted(rows, np.arange(len(dense) + 1))
        yield SparseBlock(offsets, samples.astype(np.int32), dense[rows, samples], _N_SAMPLES)
