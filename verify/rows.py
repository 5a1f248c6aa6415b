"""One measured figure, the figure it is held against, and the limits within which it passes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.stats import binom, norm

# Limits are this many standard errors wide. A sound figure misses once in 16,000 draws, so a run
# of several hundred figures passes with about 97% of seeds.
SIGMAS = 4.0


@dataclass(frozen=True)
class Row:
    """In the manual's tables, `case` names the line and `measure` the column."""

    case: str
    measure: str
    ours: float
    reference: str = ""  # the paper's figure or the target, as it is to be printed
    low: float = -math.inf
    high: float = math.inf
    format: str = ".3f"
    aim: float = -math.inf  # a lower target that is known to be missed: shown, but not judged
    upper_aim: float = math.inf  # the same for an upper target

    @property
    def judged(self) -> bool:
        """A row without limits is only shown, and never counts as a pass."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def falls_short(self) -> bool:
        return self.ours < self.aim or self.ours > self.upper_aim

    @property
    def missed(self) -> bool:
        return not self.low <= self.ours <= self.high  # NaN misses


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean. `replicates` may be an effective number, for correlated replicates."""

    value: float
    replicates: float
    sd: float = math.nan  # of one replicate; rates do not need it


def rate_near(
    case: str, measure: str, ours: Estimate, published: str, replicates: float = math.inf
) -> Row:
    """A rate against one published from `replicates` trials; both errors and the rounding count.

    The limits are set on the arcsine scale, where a rate's error is the same near 0 and 1.
    """
    width = SIGMAS / 2 * math.sqrt(1 / ours.replicates + 1 / replicates)
    rounding = _rounding(published) if math.isfinite(replicates) else 0
    lowest = math.asin(math.sqrt(max(float(published) - rounding, 0))) - width
    highest = math.asin(math.sqrt(min(float(published) + rounding, 1))) + width
    low, high = math.sin(max(lowest, 0)) ** 2, math.sin(min(highest, math.pi / 2)) ** 2
    return Row(case, measure, ours.value, published, low, high, _format_of(published))


def mean_near(
    case: str, measure: str, ours: Estimate, published: str, replicates: float = math.inf
) -> Row:
    """A mean against one published from `replicates` draws, or against an exact value."""
    error = ours.sd * math.sqrt(1 / ours.replicates + 1 / replicates)
    width = SIGMAS * error + _rounding(published)
    low, high = float(published) - width, float(published) + width
    return Row(case, measure, ours.value, published, low, high, _format_of(published))


def rounds_to(case: str, measure: str, ours: float, published: str) -> Row:
    """A figure without Monte Carlo error, which must agree in every published digit."""
    return mean_near(case, measure, Estimate(ours, math.inf, 0), published)


def rate_at_most(case: str, measure: str, ours: Estimate, target: float) -> Row:
    """Misses if the rate is higher than a true rate of `target` would give by chance."""
    trials = round(ours.replicates)
    high = binom.isf(norm.sf(SIGMAS), trials, target) / trials
    return Row(case, measure, ours.value, f"≤ {target:g}", high=high)


def at_least(case: str, measure: str, ours: float, target: float, format: str = ".3f") -> Row:
    """A target that the measured figure itself must reach, with no allowance."""
    return Row(case, measure, ours, f"≥ {target:g}", low=target, format=format)


def at_most(case: str, measure: str, ours: float, target: float, format: str = ".3f") -> Row:
    """A bound that the measured figure itself must keep, with no allowance."""
    return Row(case, measure, ours, f"≤ {target:g}", high=target, format=format)


def _decimals(published: str) -> int:
    return len(published.partition(".")[2])


def _rounding(published: str) -> float:
    return 0.5 * 10.0 ** -_decimals(published)


def _format_of(published: str) -> str:
    return f".{_decimals(published)}f"
