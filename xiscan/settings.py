"""The statistical settings of a scan: one frozen object, validated once."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

from xiscan.errors import OptionError, did_you_mean

TESTS = ("auto", "wald", "permutation", "multiscale")
TIE_RULES = ("average", "random")
INTERVALS = ("knn", "subsample", "none")
ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")
EXTRAS = ("contributions", "weighted", "eta2", "kruskal", "chatterjee", "dcor")
SORT_KEYS = ("p", "xi")


@dataclass(frozen=True)
class Settings:
    """Everything, besides the data, that decides the numbers in the table and their order."""

    test: str = "auto"
    ties: str = "average"
    seed: int = 0
    permutations: int = 999
    ci: str | None = "knn"
    level: float = 0.95
    knn: int | None = None
    also: tuple[str, ...] = ()
    adjust: str = "bh"
    sort_by: str = "p"
    top: int | None = None
    max_q: float | None = None

    def __post_init__(self) -> None:
        self._choose("test", TESTS)
        self._choose("ties", TIE_RULES)
        self._choose("adjust", ADJUSTMENTS)
        self._choose("sort_by", SORT_KEYS)
        if self.ci in (None, "none"):
            self._set("ci", None)
        else:
            self._choose("ci", INTERVALS)
        self._whole_number("seed", 0)
        self._whole_number("permutations", 1)
        for optional in ("knn", "top"):
            if getattr(self, optional) is not None:
                self._whole_number(optional, 1)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95; got {self.level!r}.")
        if self.max_q is not None and not (isinstance(self.max_q, Real) and 0 <= self.max_q <= 1):
            raise OptionError(f"max_q must lie between 0 and 1, such as 0.05; got {self.max_q!r}.")
        given = [self.also] if isinstance(self.also, str) else self.also or ()
        names = [name.strip() for item in given for name in item.split(",") if name.strip()]
        for name in names:
            _check_choice("also", name, EXTRAS)
        self._set("also", tuple(name for name in EXTRAS if name in names))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _choose(self, name: str, choices: tuple[str, ...]) -> None:
        _check_choice(name, getattr(self, name), choices)

    def _whole_number(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or not least <= int(value) < 2**63:
            raise OptionError(f"{name} must be a whole number, {least} or more; got {value!r}.")
        self._set(name, int(value))


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(
            f"{name} must be one of {', '.join(choices)}; got {value!r}."
            + did_you_mean(str(value), choices)
        )
