"""The linear model behind `--test moderated` and `effect`: limma-trend, from its formulas.

`LinearModel` gives a few numbers for each gene of a block. Once all genes are in, `Moderated`
shrinks each one's residual variance towards a trend in the mean (Smyth 2004; Law et al. 2014).
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import NO_CODE, Scores, Status
from xiscan.design import UNUSED, Label, ValueChange
from xiscan.kernels.measures.linear import GENE_FIT, Cells, Response, fit_genes, sweep_design

REST: tuple[int, ...] = ()  # as the reference: each class is compared with all the others

_VALUES_AT_ONCE = 200_000
_FEWEST_SAMPLES = 3
# The filter for counts is that of Chen, Lun and Smyth (2016). Beyond a class of ten, a gene need
# be well expressed in only 70% of the further samples.
FEWEST_COUNTS_IN_ALL = 15
_LARGE_CLASS, _SHARE_OF_LARGE_CLASS = 10, 0.7
_LEAST_VARIANCE = 1e-5  # of the median; a variance of zero has no logarithm
_GENES_FOR_KNOTS = (3, 6, 30)  # from each of these, the trend has one more degree of freedom
_LOG_UNDERFLOW = math.log(1e-290)


def samples_to_express(class_sizes: np.ndarray) -> int:
    """Return in how many samples a gene must be well expressed, if counts are filtered."""
    smallest = int(class_sizes[class_sizes > 0].min())
    beyond = max(smallest - _LARGE_CLASS, 0)
    return smallest - beyond + math.ceil(round(_SHARE_OF_LARGE_CLASS * beyond, 6))


@dataclass(frozen=True)
class Terms:
    """What the model allows for. Each array has an entry for every sample of the matrix."""

    factors: Sequence[np.ndarray] = ()  # the codes of strata, blocks and categorical covariates
    numbers: Sequence[np.ndarray] = ()  # numeric covariates


class LinearModel:
    """Fits one label's model to blocks of genes. A gene's numbers do not depend on its block."""

    def __init__(
        self,
        label: Label,
        terms: Terms,
        response: Response,
        reference: Sequence[int] | None = None,
        changes: Sequence[ValueChange] = (),
    ) -> None:
        """Without a `reference`, all classes are tested together. With one, each class is compared
        with it in the model of all classes, or with the REST in a model of those two sides.

        `changes` turn a block as it was read into the values that `response` speaks of.
        """
        self._response, self._reference, self._changes = response, reference, tuple(changes)
        classes = np.arange(len(label.classes))
        is_baseline = np.isin(classes, [0] if reference is None else reference)
        self._cells = _cells_of(label.codes, is_baseline, terms)
        self._to_express = samples_to_express(label.class_sizes)
        n_columns = self._cells.n_covariates + len(classes)
        self._swept = np.empty((n_columns, n_columns)), np.empty(n_columns, bool)
        sweep_design(self._cells, *self._swept)

    @property
    def class_df(self) -> int:
        """How many contrasts the other terms leave, of a gene without missing values."""
        n_swept = int(self._swept[1][self._cells.n_covariates :].sum())
        return min(n_swept, 1) if self._reference == REST else n_swept

    @property
    def residual_df(self) -> int:
        """That of a gene without missing values."""
        cells = self._cells
        rank = len(cells.first_of_block) - 1 + self._swept[1][: cells.n_covariates].sum()
        return int(cells.sizes.sum() - rank - self.class_df)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (*self._cells, *self._response):
            digest.update(np.asarray(part, "<f8").tobytes() + b"|")
        return digest.hexdigest()[:16]

    def measure(self, block: Block, gene_ids: Sequence[str]) -> Scores:
        """Return arrays of genes; with a reference, of genes × classes.

        `fit_squares` is the mean square that the classes explain, on `fit_class_df` degrees of
        freedom. `fit_variance` is the residual one, on `fit_df`. With a reference, `fit_effect` is
        the class less the others, and `fit_unscaled` its variance over the residual one.
        """
        for change in self._changes:
            block = change(block, gene_ids)
        fits = np.zeros(len(block), GENE_FIT)
        effects, unscaled = np.empty((2, len(block), len(self._cells.is_baseline)))
        for genes, stored in _stored_values(block):
            out = fits[genes], effects[genes], unscaled[genes]
            fit_genes(*stored, self._response, self._cells, *self._swept, *out)

        if self._reference is None:
            explained, class_df = fits["class_squares"], fits["class_df"]
            is_estimable = class_df > 0
            own = {"squares": explained / np.maximum(class_df, 1), "class_df": class_df.copy()}
            own |= _extreme_classes(effects)
        else:
            fits, is_estimable = fits[:, None], ~np.isnan(effects)
            own = {"effect": effects, "unscaled": unscaled}
            explained, class_df = fits["class_squares"], fits["class_df"]
            if self._reference == REST:
                explained, class_df = np.nan_to_num(effects**2 / unscaled), is_estimable
        df = (fits["null_df"] - class_df).astype(np.int32)
        residual = np.maximum(fits["null_squares"] - explained, 0.0)
        shared = {
            "mean": fits["mean"],
            "df": np.where(fits["null_squares"] > 0, df, 0),  # a constant gene teaches nothing
            "variance": residual / np.maximum(df, 1),
            "has_unusable": fits["n_unusable"] > 0,
            "status": self._status(fits, is_estimable),
        }
        own |= {name: np.broadcast_to(x, is_estimable.shape).copy() for name, x in shared.items()}
        return {f"fit_{name}": values for name, values in own.items()}

    def _status(self, fits: np.ndarray, is_estimable: np.ndarray) -> np.ndarray:
        is_rare = (fits["n_well_expressed"] < self._to_express) | (
            fits["total_count"] < FEWEST_COUNTS_IN_ALL
        )
        reasons = {
            Status.filtered: is_rare & bool(len(self._response.counts_per_value)),
            Status.too_few: fits["n"] < _FEWEST_SAMPLES,
            Status.single_class: ~is_estimable,
            Status.constant: fits["null_squares"] == 0,
        }
        return np.select(list(reasons.values()), list(reasons), Status.ok).astype(np.int8)


def _extreme_classes(effects: np.ndarray) -> Scores:
    """Return each gene's highest and lowest class, from its classes' effects over the first.
    They are NO_CODE if no class can be compared with that one."""
    is_unknown = np.isnan(effects).all(axis=1)
    levels = np.column_stack([np.zeros(len(effects)), effects[:, 1:]])
    return {
        name: np.where(is_unknown, NO_CODE, find(levels, axis=1)).astype(np.int32)
        for name, find in (("highest_class", np.nanargmax), ("lowest_class", np.nanargmin))
    }


def _cells_of(codes: np.ndarray, is_baseline: np.ndarray, given: Terms) -> Cells:
    """Return the distinct rows of the design matrix, sorted, with the largest factor as blocks."""
    used = codes != UNUSED
    factors = [np.unique(factor[used], return_inverse=True)[1] for factor in given.factors]
    factors.sort(key=lambda factor: -factor.max())
    factors = factors or [np.zeros(np.count_nonzero(used), np.int64)]
    terms = np.array([*factors, *(x[used] for x in given.numbers), codes[used]], float)
    order = np.lexsort(terms[::-1])
    is_new = np.append(True, (np.diff(terms[:, order]) != 0).any(axis=0))
    of_sample = np.full(len(codes), -1, np.int64)
    of_sample[np.flatnonzero(used)[order]] = np.cumsum(is_new) - 1
    blocks, *covariates, classes = terms[:, order[is_new]]

    columns, entries = np.empty((len(blocks), len(terms) - 1), np.int64), []
    n_columns = 0
    for term, values in enumerate(covariates):
        if term < len(factors) - 1:
            columns[:, term] = n_columns + values
            entries.append(np.ones(len(values)))
            n_columns += int(values.max()) + 1
        else:  # centred and scaled, since a date or a depth would otherwise swamp its own spread
            columns[:, term] = n_columns
            entries.append((values - np.median(values)) / (np.ptp(values) or 1.0))
            n_columns += 1
    columns[:, -1] = n_columns + classes
    return Cells(
        of_sample,
        np.bincount(of_sample[used]).astype(np.int64),
        np.searchsorted(blocks, np.arange(blocks[-1] + 2)).astype(np.int64),
        columns,
        np.column_stack([*entries, np.ones(len(blocks))]),
        n_columns,
        is_baseline,
    )


def _stored_values(
    block: Block,
) -> Iterator[tuple[slice, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Yield a few genes at a time, as the first three arguments of `fit_genes`."""
    n_stored = np.ptp(block.offsets) if isinstance(block, SparseBlock) else block.size
    step = max(_VALUES_AT_ONCE * len(block) // max(int(n_stored), 1), 1)
    for start in range(0, len(block), step):
        part = block[start : start + step]
        if isinstance(part, SparseBlock):
            stored = part.values.astype(float), part.offsets, part.samples.astype(np.int32)
        else:
            offsets = np.arange(len(part) + 1, dtype=np.int64) * part.shape[1]
            stored = part.astype(float, order="C").ravel(), offsets, np.empty(0, np.int32)
        yield slice(start, start + step), stored


@dataclass(frozen=True)
class Prior:
    """What the genes together say of each one's variance."""

    df: float  # how many degrees of freedom that is worth; infinite if they all follow the trend
    variances: np.ndarray  # for each gene
    n_genes: int  # that it was learnt from

    @classmethod
    def learn(cls, means: np.ndarray, variances: np.ndarray, df: np.ndarray) -> Prior:
        """Match the moments of the log variances about their trend, over genes with df > 0."""
        teaching = np.flatnonzero(df > 0)
        # Sums run in this order, which that of the genes in the file does not change.
        teaching = teaching[np.lexsort((df[teaching], variances[teaching], means[teaching]))]
        own, halves, n = variances[teaching], df[teaching] / 2, len(teaching)
        if n < 2:
            return cls(0.0, np.full(len(means), own[0] if n else np.nan), n)
        own = np.maximum(own, _LEAST_VARIANCE * (np.median(own) or 1.0))
        distinct, which = np.unique(halves, return_inverse=True)
        logarithms = np.log(own) - (special.digamma(distinct) - np.log(distinct))[which]
        trend, rank = _spline_fit(means, teaching, logarithms)
        spread = np.sum((logarithms - trend[teaching]) ** 2) / (n - rank)
        excess = spread - special.polygamma(1, distinct)[which].mean()
        if excess <= 0:
            flat = np.full(len(means), own.mean())
            return cls(math.inf, np.exp(trend) if rank > 1 else flat, n)
        half = _inverse_trigamma(float(excess))
        return cls(2 * half, np.exp(trend + special.digamma(half) - math.log(half)), n)


def _spline_fit(x: np.ndarray, known: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, int]:
    """Regress `y` on a natural cubic spline of `x[known]`, with knots at evenly spaced quantiles.
    Return the fit at every x, and its degrees of freedom."""
    n_knots = 1 + sum(len(known) >= least for least in _GENES_FOR_KNOTS)
    n_knots = min(n_knots, len(np.unique(x[known])))
    knots = np.unique(np.quantile(x[known], np.linspace(0, 1, n_knots)))
    basis = [np.ones(len(x)), x - knots[0]][: len(knots)]
    # Equations 5.4 and 5.5 of Hastie, Tibshirani and Friedman (2009).
    cubes = [np.maximum(x - knot, 0) ** 3 for knot in knots]
    slopes = [(cubes[k] - cubes[-1]) / (knots[-1] - knots[k]) for k in range(len(knots) - 1)]
    basis += [slope - slopes[-1] for slope in slopes[:-1]]

    # Gram and Schmidt's method, because BLAS's sums depend on the number of threads.
    fitted = np.zeros(len(x))
    for k, column in enumerate(basis):
        for earlier in basis[:k]:
            column -= np.sum(column[known] * earlier[known]) * earlier
        column /= math.sqrt(np.sum(column[known] ** 2))
        fitted += np.sum(column[known] * y) * column
    return fitted, len(basis)


def _inverse_trigamma(x: float) -> float:
    """Newton's method on 1/trigamma, which rises to the root (Smyth 2004, appendix)."""
    y = 0.5 + 1 / x
    for _ in range(100):
        trigamma = float(special.polygamma(1, y))
        step = trigamma * (1 - trigamma / x) / float(special.polygamma(2, y))
        y += step
        if abs(step) < 1e-12 * y:
            break
    return y


class Moderated:
    """The tests and intervals of one family: all genes, for one label or one class's contrast."""

    def __init__(self, scores: Scores) -> None:
        """`scores` has the genes' `status`, and what `LinearModel.measure` gave."""
        self._scores = scores
        is_filtered = scores["status"] == Status.filtered
        self.status = np.where(is_filtered, np.int8(Status.filtered), scores["fit_status"])
        df = np.where(self.status == Status.filtered, 0, scores["fit_df"])
        self.prior = prior = Prior.learn(scores["fit_mean"], scores["fit_variance"], df)
        if prior.n_genes < 2:  # then only a gene's own residuals count
            self.status[(self.status == Status.ok) & (df == 0)] = Status.too_few
        self._tested = tested = self.status == Status.ok
        self._df, self._pooled_df = df[tested] + prior.df, float(df.sum())
        own_share = df[tested] / self._df
        self._variance = (
            own_share * scores["fit_variance"][tested] + (1 - own_share) * prior.variances[tested]
        )

    def log_p(self) -> np.ndarray:
        """Return the moderated F-test's, which for one contrast is the two-sided t-test's."""
        scores, tested = self._scores, self._tested
        if "fit_effect" in scores:
            squares = scores["fit_effect"][tested] ** 2 / scores["fit_unscaled"][tested]
            class_df = np.ones(len(squares))
        else:
            squares, class_df = scores["fit_squares"][tested], scores["fit_class_df"][tested]
        # As in limma, only the t-test is held to the degrees of freedom of all genes together.
        df = np.where(class_df == 1, np.minimum(self._df, self._pooled_df), self._df)
        least_variance = 1e-30 * squares + 1e-300  # a gene alone may fit without any residual
        ratios = np.maximum(squares, 0) / np.maximum(self._variance, least_variance)
        return self._spread(log_f_tail(ratios, class_df, df))

    def effect_columns(self, level: float) -> Scores:
        """Return `effect`, and the ends of its interval at this confidence level."""
        effect = self._scores["fit_effect"][self._tested]
        df, which = np.unique(np.minimum(self._df, self._pooled_df), return_inverse=True)
        error = np.sqrt(self._variance * self._scores["fit_unscaled"][self._tested])
        margin = special.stdtrit(df, (1 + level) / 2)[which] * error
        ends = {"effect": effect, "effect_low": effect - margin, "effect_high": effect + margin}
        return {name: self._spread(values) for name, values in ends.items()}

    def learnt(self) -> dict[str, Any]:
        """Return what the run record keeps of the prior. Infinite degrees of freedom are None."""
        prior, tested = self.prior, self._tested
        typical = math.sqrt(np.median(prior.variances[tested])) if tested.any() else None
        return {
            "genes": prior.n_genes,
            "prior_df": prior.df if math.isfinite(prior.df) else None,
            "median_prior_sd": typical,
            "genes_with_unusable_values": int(self._scores["fit_has_unusable"].sum()),
        }

    def _spread(self, of_tested: np.ndarray) -> np.ndarray:
        values = np.full(len(self._tested), np.nan)
        values[self._tested] = of_tested
        return values


def log_f_tail(ratios: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return log P(F > ratio) on these degrees of freedom, of which the second may be infinite.

    Where the tail underflows, it is the first term of its continued fraction.
    """
    a, b, is_finite = below / 2, above / 2, np.isfinite(below)
    z = b * ratios
    with np.errstate(all="ignore"):
        x = a / (a + z)
        log_p = np.log(np.where(is_finite, special.betainc(a, b, x), special.gammaincc(b, z)))
        of_beta = (
            -a * np.log1p(z / a)
            + b * np.log(z / (a + z))
            - special.betaln(a, b)
            - np.log(a * (1 - x * (a + b) / (a + 1)))
        )
        of_gamma = b * np.log(z) - z - special.gammaln(b) - np.log(z - b + 1)
    return np.where(log_p > _LOG_UNDERFLOW, log_p, np.where(is_finite, of_beta, of_gamma))
