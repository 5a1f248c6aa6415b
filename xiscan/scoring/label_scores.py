"""One block's numbers for one label: gathered tile by tile, then turned into columns."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, chdtrc, ndtr

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE, Status
from xiscan.design import Comparison
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.fused import Measures
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures import classical
from xiscan.kernels.measures.in_strata import Strata, StrataMeasures, count_in_strata
from xiscan.kernels.measures.matches import TOTALS, count_matches, find_top_classes
from xiscan.kernels.measures.rank_sums import add_rank_sums
from xiscan.kernels.measures.variance import (
    KNN_VARIANCE,
    knn_variance,
    sliding_counts,
    subsample_variance,
)
from xiscan.kernels.sorting.sort import Sorted, Tile
from xiscan.scoring.formulas import coefficient
from xiscan.scoring.kernel_calls import Fusing
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.base import CELLS_IN_TILE, Context
from xiscan.scoring.tiles import Sorter, Source

COMPARATORS = ("eta2", "kruskal", "chatterjee", "dcor")


class LabelScores:
    """Measures all the classes of a comparison at once. An instance serves one block."""

    cost = 1  # of a gene, beside its test

    @staticmethod
    def cells_per_gene(comparison: Comparison, stratum_sizes: np.ndarray) -> int:
        """A gene's other numbers weigh about as much as eight classes."""
        return stratum_sizes.size + 8

    def __init__(self, comparison: Comparison, codes: np.ndarray, context: Context) -> None:
        self._codes, self._context = codes, context
        settings, n_genes = context.settings, context.n_genes
        n_strata, n_classes = context.stratum_sizes.shape
        self._ci = settings.ci if n_strata == 1 else None
        self._test = named_test(settings.test)(context)
        self._as_given = np.zeros(n_genes, TOTALS)
        self._totals = np.zeros(n_genes, TOTALS) if settings.ties == "random" else self._as_given
        self._excess = np.zeros((n_genes, n_classes))
        self._class_sizes = np.empty((n_genes, n_classes), np.int64)
        self._rank_sums = np.zeros((n_genes, n_classes)) if "direction" in settings.also else None
        self._knn = np.zeros(n_genes if self._ci == "knn" else 0, KNN_VARIANCE)
        self._neighbours = (settings.knn or 0, sliding_counts(n_classes))
        wanted = {"knn_variance": self._ci == "knn", "add_rank_sums": self._rank_sums is not None}
        self._fusing = Fusing(context, tuple(filter(wanted.get, wanted)), self._neighbours)
        self._subsample_variance = np.full(n_genes, np.nan)
        self._compared = {name: np.empty(n_genes) for name in COMPARATORS if name in settings.also}

    def likely_kernels(self, has_rare_genes: bool, is_alone: bool, in_strata: bool) -> list[str]:
        """Return names from `kernel_calls`. `is_alone` says that it has its sort to itself."""
        names = list(self._test.likely_kernels(has_rare_genes))
        if in_strata:
            return [*names, "count_in_strata"]
        wanted = {
            "knn_variance": self._ci == "knn",
            "add_rank_sums": self._rank_sums is not None,
            "sort_and_count": is_alone and self.is_simple,
        }
        return [*names, "tabulate", "count_matches", *filter(wanted.get, wanted)]

    @property
    def is_simple(self) -> bool:
        """Whether nothing is asked for but what `add_fused` gives."""
        needs_entries = self._test.needs_class_counts or self._ci == "subsample" or self._compared
        return self._fusing.suits_design and not needs_entries

    @property
    def can_fuse(self) -> bool:
        return self.is_simple and self._fusing.is_possible

    def add_fused(self, genes: slice, tile: Tile, source: Source, sorter: Sorter) -> None:
        """Sort the tile and `add` it, to the same numbers but faster."""
        totals, excess = self._totals[genes], self._excess[genes]
        rank_sums = excess[:0] if self._rank_sums is None else self._rank_sums[genes]
        out = Measures(totals, excess, self._knn[genes], rank_sums)
        groups = self._fusing.measure(tile, source, sorter, out)
        self._class_sizes[genes] = groups.class_sizes
        self._test.add(genes, groups, totals)

    def add_in_strata(self, genes: slice, whole: Sorted, strata: Strata) -> None:
        """As `add`, for genes that are not split, if the test needs no class counts."""
        buffers, (n_strata, n_classes) = self._context.buffers, self._context.stratum_sizes.shape
        # Only genes with missing values need a table of strata × classes each.
        has_gaps, n_genes = bool(whole.n_missing.any()), len(whole.n_sorted)
        step = max(CELLS_IN_TILE // (n_strata * n_classes), 1) if has_gaps else n_genes
        for start in range(0, n_genes, step):
            stop = min(start + step, n_genes)
            some = whole._replace(
                offsets=whole.offsets[start : stop + 1],
                n_sorted=whole.n_sorted[start:stop],
                n_missing=whole.n_missing[start:stop],
            )
            own = slice(genes.start + start, genes.start + stop)
            n_segments = (stop - start) * n_strata
            groups = buffers.groups("groups", n_segments * has_gaps, n_classes, 0)._replace(
                first_group=buffers.array("first groups", n_segments + 1, np.int64),
                size=buffers.array(
                    "group sizes", len(whole.values) + n_segments + 2 * LANES, np.uint32
                ),
            )
            rank_sums = self._excess[:0] if self._rank_sums is None else self._rank_sums[own]
            out = StrataMeasures(
                self._totals[own], self._excess[own], self._class_sizes[own], rank_sums
            )
            count_in_strata(some, strata, groups, out)
            self._test.add(own, groups, out.totals)

    def add(self, genes: slice, as_given: Sorted, ties_broken: Sorted | None) -> None:
        groups = self._context.tabulate("groups", as_given, self._codes)
        excess = self._excess[genes]
        count_matches(groups, self._as_given[genes], excess)
        by_stratum = groups.class_sizes.reshape(len(excess), -1, excess.shape[1])
        np.einsum("gsc->gc", by_stratum, out=self._class_sizes[genes])  # quicker than sum
        self._add_measures_of_values(genes, groups)
        if ties_broken is not None:
            groups, excess[:] = self._context.tabulate("groups", ties_broken, self._codes), 0
            count_matches(groups, self._totals[genes], excess)
        self._test.add(genes, groups, self._totals[genes])
        if self._ci == "subsample":
            subsample_variance(groups, ~self._context.seeds[genes], self._subsample_variance[genes])
        if "chatterjee" in self._compared:
            classical.chatterjee(groups, self._compared["chatterjee"][genes])

    def _add_measures_of_values(self, genes: slice, groups: Groups) -> None:
        """Those that no order of the tied values can change."""
        if self._ci == "knn":
            knn_variance(groups, *self._neighbours, self._knn[genes])
        for name, on_ranks in (("eta2", False), ("kruskal", True)):
            if name in self._compared:
                classical.between_class_share(groups, on_ranks, self._compared[name][genes])
        if self._rank_sums is not None:
            add_rank_sums(groups, self._rank_sums[genes])
        if "dcor" in self._compared:
            classical.distance_correlation(groups, self._compared["dcor"][genes])

    def finish(self, detected: np.ndarray | None) -> dict[str, np.ndarray]:
        """`detected` says which genes pass --min-detected, if that was given."""
        n, status = self._as_given["n"], status_of(self._as_given)
        if detected is not None:
            status[~detected] = Status.filtered
        n_classes, top_class = np.empty(len(n), np.int64), np.empty(len(n), np.int32)
        find_top_classes(self._class_sizes, self._excess, n_classes, top_class)
        with np.errstate(all="ignore"):  # in the genes that cannot be tested
            tie_fraction = self._as_given["n_tied"] / n
            statistics = self._statistics(n_classes) | {"top_class": top_class}
        if len(untested := np.flatnonzero(status != Status.ok)):
            for values in statistics.values():
                values[untested] = np.nan if values.dtype.kind == "f" else NO_CODE
        described = {"n": n.astype(np.int64), "n_classes": n_classes, "tie_fraction": tie_fraction}
        return {"status": status, **described, **statistics}

    def _interval(self, n_classes: np.ndarray) -> dict[str, np.ndarray]:
        settings, totals = self._context.settings, self._totals
        if self._ci is None:
            return {name: np.full(len(totals), np.nan) for name in ("ci_low", "ci_high", "se")}
        averaged = settings.ties == "average"
        if self._ci == "subsample":
            spread = coefficient.fixed_spread(self._subsample_variance, totals)
        elif averaged:
            spread = coefficient.averaged_spread(self._knn, totals)
        else:
            spread = coefficient.fixed_spread(self._knn["paper"], totals)
        widened = coefficient.with_least_width(spread, totals)
        ci_low, ci_high = coefficient.interval_ends(widened, totals, n_classes, settings.level)
        se = (widened if averaged else spread).standard_error  # random ties keep the paper's
        return {"ci_low": ci_low, "ci_high": ci_high, "se": se}

    def _statistics(self, n_classes: np.ndarray) -> dict[str, np.ndarray]:
        settings, totals, excess = self._context.settings, self._totals, self._excess
        n, z = totals["n"], coefficient.wald_z(totals)
        columns = {
            "xi": coefficient.xi(totals),
            **self._interval(n_classes),
            "z": z,
            "p_wald": ndtr(-z),
            **self._test.columns_found(),
            **self._compared,
        }
        if "contributions" in settings.also:
            columns["contributions"] = excess / totals["pairs"][:, None]
        if "weighted" in settings.also:
            columns["xi_weighted"] = coefficient.weighted_xi(totals)
        if self._rank_sums is not None:
            mean_ranks, is_absent = self._rank_sums / self._class_sizes, self._class_sizes == 0
            for name, sign in (("highest_class", 1), ("lowest_class", -1)):
                signed = np.where(is_absent, -np.inf, sign * mean_ranks)
                columns[name] = signed.argmax(axis=1).astype(np.int32)
        if "eta2" in columns:
            columns["p_eta2"] = f_test(columns["eta2"], n, n_classes)
        if "kruskal" in columns:
            columns["kruskal"] *= n - 1
            columns["p_kruskal"] = kruskal_test(columns["kruskal"], n_classes)
        return columns


_FEWEST_SAMPLES = 3


def status_of(totals: np.ndarray) -> np.ndarray:
    """The Status of each record of TOTALS: the first reason that applies."""
    status = np.full(len(totals), Status.ok, np.int8)
    status[totals["n_varying_strata"] == 0] = Status.constant
    status[totals["expected_mismatches"] == 0] = Status.single_class
    status[totals["n"] < _FEWEST_SAMPLES] = Status.too_few
    return status


def detected_enough(block: Block, used: np.ndarray, least: float) -> np.ndarray:
    """Return whether each gene is non-zero in `least` of the samples in the mask `used`.

    Below 1, `least` is a share of them. A missing value is not a detection.
    """
    if isinstance(block, SparseBlock):
        block = block[:]
        seen = (block.values != 0) & (block.values == block.values) & used[block.samples]
        counts = np.diff(np.append(0, np.cumsum(seen))[block.offsets])
    else:
        counts = np.count_nonzero((block != 0) & (block == block) & used, axis=1)
    return counts / (np.count_nonzero(used) if least < 1 else 1) >= least


def f_test(eta2: np.ndarray, n: np.ndarray, n_classes: np.ndarray) -> np.ndarray:
    """The p-value of one-way ANOVA; NaN if no class has two samples."""
    within = np.where(n > n_classes, n - n_classes, np.nan)
    return betainc(within / 2, (n_classes - 1) / 2, 1 - eta2)


def kruskal_test(statistic: np.ndarray, n_classes: np.ndarray) -> np.ndarray:
    return chdtrc(n_classes - 1, statistic)
