"""The fold change of two means, and the scale of the values that it rests on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scores

_PSEUDOCOUNT = 1e-9  # scanpy's
_LARGEST_LOGARITHM = 30  # log2 of a billion
_LOG1P_OF_CP10K, _LOG1P_OF_CPM = math.log1p(1e4) + 1e-5, math.log1p(1e6) + 1e-5
SCALE_WORDS = {
    "linear": "not logged",
    "log1p": "natural logarithms, ln(1 + x)",
    "log2": "logarithms to base 2",
    "log10": "logarithms to base 10",
}


@dataclass
class ValueRange:
    """What all the genes' values are like. No order of adding the parts changes it."""

    smallest: float = 0.0
    largest: float = 0.0
    is_whole: bool = True
    n_values: int = 0
    n_zeros: int = 0

    @property
    def are_too_large_for_logarithms(self) -> bool:
        return self.largest > 2 * _LARGEST_LOGARITHM  # intensities in proteomics can pass 2³⁰

    def add(self, scores: Scores) -> None:
        self.smallest = min(self.smallest, float(scores["smallest"].min()))
        self.largest = max(self.largest, float(scores["largest"].max()))
        self.is_whole &= bool(scores["is_whole"].all())
        self.n_values += int(scores["n_values"].sum())
        self.n_zeros += int(scores["n_zeros"].sum())


@dataclass(frozen=True)
class ValueScale:
    name: str  # one of settings.VALUE_SCALES, but not auto
    because: str | None = None  # why it was assumed; None if the user gave it
    is_doubtful: bool = False

    @classmethod
    def judged_from(cls, values: ValueRange) -> ValueScale:
        largest = f"{values.largest:.3g}"
        if values.smallest < 0:
            return cls("none", "some values are negative, as after centring or scaling")
        if values.is_whole:
            return cls("linear", "they are whole numbers")
        if values.largest > _LARGEST_LOGARITHM:
            return cls("linear", f"they reach {values.largest:,.0f}")
        if values.largest <= 1:
            return cls("linear", "they lie between 0 and 1", is_doubtful=True)
        if 2 * values.n_zeros > values.n_values and values.largest <= _LOG1P_OF_CPM:
            # Over the first limit, they could as well be log2 of counts per 10,000.
            because = f"most are zero and the largest is {largest}"
            return cls("log1p", because, is_doubtful=values.largest > _LOG1P_OF_CP10K)
        name = "log1p" if values.largest <= _LOG1P_OF_CP10K else "log2"
        return cls(name, f"the largest is {largest}", is_doubtful=True)

    def remark(self) -> str:
        """For the user, about a scale that was assumed."""
        if self.name == "none":
            return (
                f"log2_fold_change is left empty, because {self.because}. If the values are "
                "logarithms, give their base, as in --value-scale log2."
            )
        return (
            f"log2_fold_change assumes that the values are {SCALE_WORDS[self.name]} "
            f"(--value-scale {self.name}), because {self.because}. If not, give --value-scale. "
            "No other column depends on it."
        )

    def as_recorded(self) -> dict[str, Any]:
        return {"scale": self.name, "assumed": self.because is not None}


def log2_fold_change(mean_in: np.ndarray, mean_out: np.ndarray, scale: str) -> np.ndarray:
    """NaN where it has no meaning: for a negative amount, and for nothing over nothing."""
    with np.errstate(all="ignore"):
        if scale == "none":
            return np.full(mean_in.shape, np.nan)
        if scale in ("log2", "log10"):
            return (mean_in - mean_out) * (1.0 if scale == "log2" else math.log2(10))
        meaningless = (np.minimum(mean_in, mean_out) < 0) | ((mean_in == 0) & (mean_out == 0))
        if scale == "log1p":
            mean_in, mean_out = np.expm1(mean_in), np.expm1(mean_out)
        change = np.log2((mean_in + _PSEUDOCOUNT) / (mean_out + _PSEUDOCOUNT))
    change[meaningless] = np.nan
    return change
