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
from xiscan.io.matrices.arrays import transposed_in_threads
from xiscan.kernels.compiler.cache import cache_folders
from xiscan.kernels.thinning import thin_counts
from xiscan.scoring import panel, screen
from xiscan.scoring.formulas.one_gene import knn_probabilities
from xiscan.scoring.formulas.runs_tail import saddlepoint_log_tail
from xiscan.scoring.linear_model import LinearModel, Response, Terms
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.tiles import LOADED_TYPES
from xiscan.settings import (
    EXTRAS,
    INTERVALS,
    TESTS,
    TIE_RULES,
    MarkerSettings,
    Settings,
    flags_of,
)

_N_SAMPLES = 100
_POSITIONS = np.arange(_N_SAMPLES, dtype=np.int32)


def fill_cache(progress: Progress) -> None:
    with progress.stage("Compiling"):
        scorers, blocks = list(_scorers()), list(_blocks())
        # A block's layout and type choose kernels only where they are fused.
        many_classes = Scorer(Design((_label("label", _N_SAMPLES // 2),)), Settings())
        markers = Scorer(Design((_label("label", 3),)).each_class(), MarkerSettings(test="shift"))
        runs = [
            *product([scorers[0], many_classes, markers], blocks),
            *product(scorers[1:], blocks[:3]),
        ]
        for done, (scorer, block) in enumerate(runs, 1):
            scorer.score(block, [str(gene) for gene in range(len(block))])
            progress.update(done / len(runs))
        panel.compile_kernels()
        screen.compile_kernels()
        thin_counts(np.empty(0), np.empty(0), np.empty(0, np.uint64))
        knn_probabilities(_POSITIONS, _label("label", 3), None)
        model = LinearModel(_label("label", 3), Terms(), Response())
        model.measure(np.zeros((1, _N_SAMPLES)), ["gene"])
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
    """Scans and markers, under each study design, with each option that has kernels."""
    three, two = _label("label", 3), _label("label", 2)
    pairs = Label("pairs", tuple(f"{pair:02}" for pair in range(_N_SAMPLES // 2)), _POSITIONS // 2)
    halves = Label("strata", ("a", "b"), _POSITIONS // (_N_SAMPLES // 2))
    designs = [
        Design((three,)),
        Design((two,)),
        Design((three,), strata=halves),
        Design((two,), strata=halves),
        Design((two,), strata=pairs, paired=True),
    ]
    choices = [{"test": test, "ties": ties} for test, ties in product(TESTS, TIE_RULES)]
    choices += [{"ci": ci} for ci in INTERVALS] + [{"also": name} for name in EXTRAS]
    choices += [{"reference": three.classes[0], "test": test} for test in ("multiscale", "shift")]
    many_classes: tuple[Design, dict[str, str]] = (Design((_label("label", _N_SAMPLES // 2),)), {})
    for kind, (design, choice) in product(
        (Settings, MarkerSettings), [*product(designs, choices), many_classes]
    ):
        if choice.keys() <= flags_of(kind).keys():
            per_class = kind is MarkerSettings
            comparisons = design.each_class(choice.get("reference")) if per_class else design
            with suppress(OptionError):  # no run can have these options either
                yield Scorer(comparisons, kind(**choice))  # type: ignore[arg-type]


def _label(name: str, n_classes: int) -> Label:
    return Label(name, tuple(f"{j:02}" for j in range(n_classes)), _POSITIONS % n_classes)


def _blocks() -> Iterator[Block]:
    """Untied, tied, strong and rare genes, and one with a missing value; in every layout."""
    distinct = np.random.default_rng(0).permutation(_N_SAMPLES)
    tied = [distinct.clip(1), distinct // 2, distinct % 3, distinct < 3, _POSITIONS < 2]
    # Each follows the classes of one design or another.
    strong = [_POSITIONS % 6, _POSITIONS % 3 * 9 + distinct % 9, _POSITIONS % 2 * 9 + distinct % 9]
    rare = [(_POSITIONS % 6 == 0) & (last > _POSITIONS) for last in (18, 60)]
    genes = np.array([distinct, *tied, *strong, *rare, distinct])
    for dtype in map(np.dtype, LOADED_TYPES):
        dense = genes.astype(dtype)
        if dtype.kind == "f":
            dense[-1, 0] = np.nan
        yield dense
        yield np.asfortranarray(dense)
        rows, samples = dense.nonzero()
        offsets = np.searchsorted(rows, np.arange(len(dense) + 1))
        yield SparseBlock(offsets, samples.astype(np.int32), dense[rows, samples], _N_SAMPLES)
