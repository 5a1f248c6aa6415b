"""ξ′ for plain arrays: one gene, scikit-learn's score function, and P(class | value)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.factor import MISSING, classes_as_given, factor_of
from xiscan.io.labels.classes import as_label, check_categorical
from xiscan.keywords import ScanKeywords, Unpack, public
from xiscan.results.one_gene import GeneScorer, ScoredGene
from xiscan.scoring.cautions import FEWEST_FOR_INTERVAL, narrow_interval, unused_options
from xiscan.scoring.formulas.one_gene import knn_probabilities
from xiscan.scoring.significance import LEARNING_TESTS
from xiscan.settings import ClusterResources, Settings
from xiscan.study.options import StudyOptions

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


@public(Settings, StudyOptions)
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
    """Measure and test the association of one gene's values with the classes.

    Parameters
    ----------
    x, y
        A number and a class for each sample. Two Series are paired by index, anything else by
        position. Samples with a missing value, class or stratum are dropped.
    strata
        A group for each sample, given as `y` is. Samples are compared only within their group.

    Returns
    -------
    The gene's row of a scan, which also unpacks as (statistic, pvalue).

    Examples
    --------
    >>> result = xiscan.xi_prime([1, 2, 3, 4, 11, 12, 13, 14], list("aaaabbbb"))
    >>> round(result.statistic, 3), round(result.pvalue, 3)
    (0.714, 0.029)
    """
    settings = Settings(
        test, ties, seed, permutations, ci, level, knn, also=("contributions", "weighted")
    )
    if settings.test in LEARNING_TESTS:
        raise OptionError(
            f"--test {settings.test} learns from the other genes of a matrix. Use xiscan.scan, or "
            "for one gene --test multiscale."
        )
    for message in unused_options(settings):
        warn(message)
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


# These would change which column a score belongs to.
_NOT_BY_COLUMN = ("top", "max_q", "label", "sort_by", "by")


@public(Settings, StudyOptions, ClusterResources)
def xi_classif(X: Any, y: Any, **options: Unpack[ScanKeywords]) -> tuple[np.ndarray, np.ndarray]:
    """Score each column of `X`, for scikit-learn's SelectKBest and SelectFdr.

    Parameters
    ----------
    X
        Samples × features. `genes` and `drop_gene` name the columns of a DataFrame by their
        names, and those of an array by their positions.
    y
        The classes, paired with the rows by position. Any text is a class, even "NA".
    top, max_q, sort_by, by
        Not accepted, since every column gets one score.

    Returns
    -------
    ξ′ and its p-value for every column. One that is left out or cannot be tested, such as a
    constant one, gets score NaN and p-value 1, so that no selector prefers it.

    Examples
    --------
    >>> X = [[0, 5], [1, 5], [2, 5], [7, 5], [8, 5], [9, 5]]
    >>> scores, p_values = xiscan.xi_classif(X, list("aaabbb"))
    >>> p_values.round(2).tolist()
    [0.1, 1.0]
    """
    import pandas as pd

    from xiscan.api import scan

    if fixed := [name for name in _NOT_BY_COLUMN if name in options]:
        raise TypeError(f"xi_classif scores every column for y, so it takes no {fixed[0]!r}.")
    if options.get("genes_in") == "rows":
        raise OptionError("xi_classif scores the columns of X. Pass X.T, and leave out --genes-in.")
    for name in ("also", "adjust"):
        if options.get(name, getattr(Settings, name)) != getattr(Settings, name):
            warn(f"xi_classif returns only ξ′ and its p-value, so --{name} has no effect.")
    matrix = X if hasattr(X, "tocsc") else _numbers(X)
    if matrix.ndim != 2:
        raise XiscanError(f"X must be samples × features, but has shape {matrix.shape}.")
    names = pd.RangeIndex(matrix.shape[1]).astype(str)
    if isinstance(X, pd.DataFrame) and (options.get("genes") is not None or "drop_gene" in options):
        names = X.columns.astype(str).str.strip()
        if not names.is_unique:
            raise XiscanError("To choose among the columns of X by name, make their names unique.")
        matrix = pd.DataFrame(matrix, columns=names)
        options["genes_in"] = "columns"
    options.setdefault("ci", None)
    table = scan(matrix, classes_as_given(y), **options).set_index("gene").reindex(names)
    return table["xi"].to_numpy(float), table["p_value"].fillna(1.0).to_numpy(float)


@public()
def class_probabilities(x: Any, y: Any, *, knn: int | None = None) -> pd.DataFrame:
    """Estimate P(class | value) at each sample, from its nearest neighbours.

    Parameters
    ----------
    x, y
        One gene's values and the classes, as for `xiscan.xi_prime`.
    knn
        The number of neighbours. By default, ⌊√n⌋.

    Returns
    -------
    One row for each sample of `x`, in its order, and one column for each class. Samples without
    a value or a class get NaN.

    Examples
    --------
    >>> shares = xiscan.class_probabilities([1, 2, 3, 11, 12, 13], list("aaabbb"), knn=2)
    >>> shares["a"].tolist()
    [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]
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
