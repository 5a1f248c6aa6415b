"""ξ′ for plain arrays: one gene, scikit-learn's score function, and P(class | value)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.errors import XiscanError, warn
from xiscan.io.factor import MISSING, classes_as_given, factor_of
from xiscan.io.labels.classes import as_label, check_categorical
from xiscan.keywords import ScanKeywords, Unpack
from xiscan.results.one_gene import GeneScorer, ScoredGene
from xiscan.scoring.cautions import FEWEST_FOR_INTERVAL, narrow_interval
from xiscan.scoring.probabilities import knn_probabilities
from xiscan.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


class ConfidenceInterval(NamedTuple):
    low: float
    high: float


class _Asked(NamedTuple):
    """What `xi_prime` was given, and its interval. Another level is computed afresh from it."""

    values: np.ndarray
    label: Label
    settings: Settings
    interval: ConfidenceInterval


@dataclass(frozen=True)
class XiPrimeResult:
    """One gene's row of a scan. Unless `status` is "ok", the statistics are NaN."""

    statistic: float
    pvalue: float
    neg_log10_p: float
    p_method: str | None
    se: float
    z: float
    p_wald: float
    n: int
    status: str
    top_class: str | None
    scale: str | None
    weighted: float
    contributions: dict[str, float]
    _asked: _Asked = field(repr=False, compare=False)

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue))

    def confidence_interval(self, confidence_level: float | None = None) -> ConfidenceInterval:
        """The interval at this level, or else at the `level` given to `xi_prime`."""
        values, label, settings, interval = self._asked
        level = settings.level if confidence_level is None else confidence_level
        wanted = replace(settings, level=level, test="wald")
        if math.isnan(self.se):
            return interval
        if self.n < FEWEST_FOR_INTERVAL:
            warn(narrow_interval(self.n))
        if level == settings.level:
            return interval
        return _interval_of(score_gene(values, label, None, wanted))


def _interval_of(gene: ScoredGene) -> ConfidenceInterval:
    return ConfidenceInterval(gene.with_nan["ci_low"], gene.with_nan["ci_high"])


def xi_prime(
    x: Any,
    y: Any,
    *,
    test: str = "auto",
    ties: str = "average",
    seed: int = 0,
    permutations: int = 999,
    ci: str | None = "knn",
    level: float = 0.95,
    knn: int | None = None,
    strata: Any = None,
    categorical: bool = False,
) -> XiPrimeResult:
    """The association of the numbers `x` with the classes `y`, and its test.

    Pairs with a missing value, class or stratum are dropped. Two Series are paired by index,
    anything else by position. The keywords are those of `xiscan.scan`.
    """
    settings = Settings(
        test, ties, seed, permutations, ci, level, knn, also=("contributions", "weighted")
    )
    values, label = read_gene(x, y)
    if not categorical:
        check_categorical(label, "xi_prime")
    layers = None if strata is None else _read_classes(strata, x, len(values), "strata")
    gene = score_gene(values, label, layers, settings)
    numbers = gene.with_nan
    return XiPrimeResult(
        statistic=numbers["xi"],
        pvalue=numbers["p_value"],
        weighted=numbers["xi_weighted"],
        **{name: numbers[name] for name in ("neg_log10_p", "se", "z", "p_wald", "n")},
        **{name: gene.scores[name] for name in ("p_method", "status", "top_class", "scale")},
        contributions=dict(zip(label.classes, gene.contributions.tolist(), strict=True)),
        _asked=_Asked(values.copy(), gene.label, settings, _interval_of(gene)),
    )


def xi_classif(X: Any, y: Any, **options: Unpack[ScanKeywords]) -> tuple[np.ndarray, np.ndarray]:
    """ξ′ and its p-value for each column of `X`, for scikit-learn's SelectKBest and SelectFdr.

    `y` is paired with the rows by position, and any text in it is a class, even "NA". An
    untestable column, such as a constant one, gets score NaN and p-value 1, so that no selector
    prefers it. `options` are those of `xiscan.scan`.
    """
    from xiscan.api import scan

    fixed = {"top", "max_q", "label", "sort_by"} & set(options)
    if fixed:
        raise TypeError(f"xi_classif scores every column for y, so it takes no {fixed.pop()!r}.")
    matrix = X if hasattr(X, "tocsc") else _numbers(X)
    options.setdefault("ci", None)
    table = scan(matrix, classes_as_given(y), **options)
    order = np.argsort(table["gene"].to_numpy().astype(np.int64))
    return table["xi"].to_numpy(float)[order], table["p_value"].fillna(1.0).to_numpy(float)[order]


def class_probabilities(x: Any, y: Any, *, knn: int | None = None) -> pd.DataFrame:
    """The k-nearest-neighbour estimate of P(class | value) at each sample.

    One row for each sample of `x`, in its order, and one column for each class. Samples without
    a value or a class get NaN. `knn` defaults to ⌊√n⌋.
    """
    import pandas as pd

    values, label = read_gene(x, y)
    shares = knn_probabilities(values, label, Settings(knn=knn).knn)
    index = x.index if isinstance(x, pd.Series) else None
    return pd.DataFrame(shares, index=index, columns=list(label.classes))


def score_gene(
    values: np.ndarray, label: Label, strata: Label | None, settings: Settings
) -> ScoredGene:
    """With the extra columns that the settings ask for."""
    if strata is not None:
        codes = np.where(strata.codes == UNUSED, UNUSED, label.codes).astype(np.int32)
        label = Label(label.name, label.classes, codes)
    scorer = GeneScorer(Design((label,), strata=strata), label, settings, settings.also)
    for message in scorer.warnings:
        warn(message)
    return scorer.score(values, "0")


def read_gene(x: Any, y: Any) -> tuple[np.ndarray, Label]:
    """`x` as a vector of real numbers, with NaN where it is missing, and `y` aligned with it."""
    values = _numbers(x)
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise XiscanError(
            f"x must hold one number for each sample, but has shape {values.shape}. "
            "For a matrix, use xiscan.scan."
        )
    return values, _read_classes(y, x, len(values), "y")


def _numbers(x: Any) -> np.ndarray:
    import pandas as pd

    values = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
    if np.ma.is_masked(x):
        values = np.where(np.ma.getmaskarray(x), np.nan, values.astype(object))
    if values.dtype == object:
        values = np.array(np.where(pd.isna(values), np.nan, values).tolist())
    if values.dtype.kind not in "biuf":
        raise XiscanError(
            f"The values must be real numbers, not {values.dtype}. They come before the classes."
        )
    return values


def _read_classes(y: Any, x: Any, n_samples: int, name: str) -> Label:
    import pandas as pd

    if isinstance(x, pd.Series) and isinstance(y, pd.Series) and not x.index.equals(y.index):
        if not (y.index.is_unique and x.index.isin(y.index).any()):
            raise XiscanError(
                f"x and {name} are Series whose indices cannot be paired. "
                f"To pair them by position, pass {name}.to_numpy()."
            )
        y = y.astype(object).reindex(x.index)
    if np.ndim(y) != 1 or len(y) != n_samples:
        raise XiscanError(
            f"{name} must hold one class for each of the {n_samples} values of x, "
            f"but has shape {np.shape(y)}."
        )
    factor = factor_of(y).cleaned()
    known = factor.codes != MISSING
    if not known.any():
        raise XiscanError(f"{name} holds no class: all of it is missing.")
    return as_label(name, factor, known)
