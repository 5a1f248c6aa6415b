"""What a test declares about itself, and what it is given to work on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from xiscan.columns import Column, PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.matches import TOTALS, count_against_rest, count_matches
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.sorting.sort import Sorted
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.tiles import Buffers
from xiscan.settings import Settings

CELLS_IN_TILE = 400_000  # genes × strata × classes


@dataclass(frozen=True)
class Context:
    """What a test may need to know about the block and the label.

    A test gives a p-value to each case. That is a gene; or, with `against_rest`, each of a gene's
    classes in turn against all the others; or, with `pairs`, one class of a gene against a
    reference. `n_genes` and `seeds` count cases.
    """

    settings: Settings
    n_genes: int
    stratum_sizes: np.ndarray  # strata × classes, for a gene without missing values
    runs: RunsNull
    seeds: np.ndarray  # for each gene; empty unless the settings call for random numbers
    buffers: Buffers
    against_rest: bool = False
    aligned: bool = False  # the strata are matched blocks, and the values are aligned ranks
    # Each case's class, and the reference. They have sizes of their own, up to `stratum_sizes`.
    pairs: tuple[np.ndarray, int] | None = None

    @property
    def n_sides(self) -> int:
        """How many classes a case compares."""
        return 2 if self.against_rest else self.stratum_sizes.shape[1]

    @property
    def compares_rank_sums(self) -> bool:
        """Whether a shift is tested by pooled rank sums, rather than as a quadratic statistic."""
        return self.n_sides == 2 or len(self.stratum_sizes) > 1 or self.aligned

    def tabulate(self, name: str, segments: Sorted, codes: np.ndarray) -> Groups:
        """One tile's table of groups by classes, in the buffers of that name."""
        n_segments, n_classes = len(segments.n_sorted), self.stratum_sizes.shape[1]
        groups = self.buffers.groups(name, n_segments, n_classes, len(segments.values))
        tabulate(segments, codes, self.stratum_sizes, groups)
        return groups

    def margins(self, groups: Groups, totals: np.ndarray) -> Margins:
        """Those of one tile's cases, whose TOTALS these are."""
        if self.pairs is None and totals["n"].min() == self._n_samples:
            return Margins(groups.first_group, groups.size, *self._complete_sides)
        sizes = groups.class_sizes.reshape(-1, *self.stratum_sizes.shape)
        return Margins(groups.first_group, groups.size, *self._sides(sizes))

    @cached_property
    def largest_stratum(self) -> int:
        return int(self.stratum_sizes.sum(axis=1).max())

    @cached_property
    def _n_samples(self) -> int:
        return int(self.stratum_sizes.sum())

    @cached_property
    def _complete_sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sides(self.stratum_sizes[None])

    def _sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Margins' class sizes and samples, from genes × strata × classes."""
        n_samples = np.einsum("gsc->gs", sizes)  # quicker than sum
        if not self.against_rest:
            return sizes[:, None], n_samples
        n_genes, n_strata, n_classes = sizes.shape
        sides = np.empty((n_genes, n_classes, n_strata, 2), np.int64)
        sides[..., 0] = sizes.transpose(0, 2, 1)
        np.subtract(n_samples[:, None], sides[..., 0], out=sides[..., 1])
        return sides, n_samples

    def totals(self, groups: Groups) -> np.ndarray:
        """The TOTALS of one tile's cases."""
        (n_segments, n_classes), n_strata = groups.class_sizes.shape, len(self.stratum_sizes)
        totals = np.zeros(n_segments if self.against_rest else n_segments // n_strata, TOTALS)
        excess = np.zeros((len(totals), n_classes))
        count_matches(groups, totals, excess)
        if self.against_rest:
            totals = np.zeros(n_segments // n_strata * n_classes, TOTALS)
            count_against_rest(groups, excess, totals)
        return totals

    def runs_log_tail(
        self, margins: Margins, matches: np.ndarray, cases: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`RunsNull.log_tail` for some of a tile's cases."""
        sizes = margins.class_sizes
        log_p, is_exact = np.empty(len(cases)), np.empty(len(cases), bool)
        genes, classes = np.divmod(cases, sizes.shape[1])
        pieces: list[Any]
        compared, other = (classes, None) if self.pairs is None else self.pairs
        if is_one_class := self.against_rest or self.pairs is not None:
            compared = compared if self.pairs is None else compared[cases]
            order = np.argsort(compared, kind="stable")
            pieces = np.split(order, np.flatnonzero(np.diff(compared[order])) + 1)
        else:  # even if they share their class sizes, each may need a table of its own
            step = max(CELLS_IN_TILE // self.stratum_sizes.size, 1)
            pieces = [slice(start, start + step) for start in range(0, len(cases), step)]
        for own in pieces:
            runs = self.runs.of_two(int(compared[own][0]), other) if is_one_class else self.runs
            of_cases = sizes[genes[own] if len(sizes) > 1 else [0], classes[own][0]]
            log_p[own], is_exact[own] = runs.log_tail(of_cases, matches[cases[own]])
        return log_p, is_exact


class Test(ABC):
    """An instance serves one block and one label: it is given tiles, then asked for p-values."""

    name: ClassVar[str]
    columns: ClassVar[tuple[Column, ...]] = ()  # those that it adds to a scan

    # What it needs.
    needs_class_counts: ClassVar[bool] = False  # in each group of equal values, not only its size
    takes_rank_sums: ClassVar[bool] = False  # in place of those counts, for two classes
    needs_seeds: ClassVar[bool] = False
    own_settings: ClassVar[tuple[str, ...]] = ()  # fields of Settings that no other test reads
    cost_of_tail: ClassVar[int] = 40  # one p-value, in values that could be sorted meanwhile

    # What its p-values are like, for the summary and the report.
    sees_shifts: ClassVar[bool] = False
    follows_null_of_matches: ClassVar[bool] = False  # so genes without ties share its steps
    tied_remark: ClassVar[str | None] = None  # why ties keep them from being uniform
    remark: ClassVar[str | None] = None  # why they are never quite uniform
    is_exact_if_small: ClassVar[bool] = True  # so never below the chance of one labelling
    serves_pairs: ClassVar[bool] = True  # with --paired, by giving way to the shift test

    def __init__(self, context: Context) -> None:
        self.context = context
        self.log_p = np.zeros(context.n_genes)
        self.method = np.zeros(context.n_genes, np.int8)

    @classmethod
    def cost(cls, settings: Settings) -> float:
        """Its work on a gene, as a multiple of sorting that gene."""
        return 0.0

    def likely_kernels(self, has_rare_genes: bool) -> tuple[str, ...]:
        """Names from `kernel_calls`, for a first run to compile side by side. Any others are
        compiled when they are needed."""
        return ()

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

    @abstractmethod
    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | PMethod]:
        """The log p and the PMethod of one tile's cases. Those of untestable ones are not used."""

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        self.log_p[genes], self.method[genes] = self.p_values(genes, groups, totals)

    def add_with_rank_sums(
        self, genes: slice, groups: Groups, totals: np.ndarray, rank_sums: np.ndarray
    ) -> None:
        """As `add`, from groups without class counts. Each case has a RANK_SUM, if it takes one."""
        self.add(genes, groups, totals)

    def columns_found(self) -> dict[str, np.ndarray]:
        """For every case, once all tiles are added."""
        return {"log_p": self.log_p, "p_method": self.method}
