"""What a test declares about itself, and what it is given to work on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xiscan.columns import Column
from xiscan.kernels.groups import Groups
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.settings import Settings


@dataclass(frozen=True)
class Context:
    """What a test may need to know about the block and the label."""

    settings: Settings
    n_genes: int
    stratum_sizes: np.ndarray  # strata × classes, for a gene without missing values
    runs: RunsNull
    seeds: np.ndarray  # for each gene; empty unless the settings call for random numbers
    buffers: Buffers


class Test(ABC):
    """An instance serves one block and one label: it is given tiles, then asked for p-values."""

    name: ClassVar[str]
    columns: ClassVar[tuple[Column, ...]] = ()  # those that it adds to a scan

    # What it needs.
    needs_class_counts: ClassVar[bool] = False  # in each group of equal values, not only its size
    needs_seeds: ClassVar[bool] = False
    own_settings: ClassVar[tuple[str, ...]] = ()  # fields of Settings that no other test reads
    copies_of_gene: ClassVar[int] = 0  # further forms of a sorted gene that it keeps in memory

    # What its p-values are like, for the summary and the report.
    sees_shifts: ClassVar[bool] = False
    follows_null_of_matches: ClassVar[bool] = False  # so genes without ties share its steps
    tied_remark: ClassVar[str | None] = None  # why ties keep them from being uniform
    remark: ClassVar[str | None] = None  # why they are never quite uniform

    def __init__(self, context: Context) -> None:
        self.context = context

    @classmethod
    def cost(cls, settings: Settings) -> float:
        """Its work on a gene, as a multiple of sorting that gene."""
        return 0.0

    @classmethod
    @abstractmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        """For a manuscript. `within` names the strata, and `nulls` the run's null distributions;
        either may be empty."""

    @classmethod
    def cautions(
        cls, settings: Settings, p_values: np.ndarray, is_hit: np.ndarray
    ) -> Iterator[str]:
        """What the user should know about a finished scan."""
        return iter(())

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:  # noqa: B027
        """Take what is needed from one tile, whose arrays are about to be reused."""

    @abstractmethod
    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        """The test's columns for the genes at the positions `tested`, whose totals these are."""
