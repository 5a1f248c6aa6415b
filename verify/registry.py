"""What a check is, and how the runner finds them."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module

import numpy as np

import verify.checks
from verify.rows import Row


@dataclass(frozen=True)
class Run:
    """What a check is given. Its stream depends on the seed and the check's name alone."""

    rng: np.random.Generator
    quick: bool

    def seed(self) -> int:
        return int(self.rng.integers(2**62))


Measure = Callable[[Run], Iterable[Row]]


@dataclass(frozen=True)
class Check:
    name: str
    measure: Measure
    quick: bool

    @property
    def title(self) -> str:
        return (inspect.getdoc(self.measure) or self.name).partition("\n")[0].rstrip(".")

    @property
    def description(self) -> str:
        return (inspect.getdoc(self.measure) or "").partition("\n")[2].strip()

    def run(self, seed: int, quick: bool) -> Iterable[Row]:
        return self.measure(Run(np.random.default_rng([seed, *self.name.encode()]), quick))


_CHECKS: dict[str, Check] = {}


def check(name: str, *, quick: bool = True) -> Callable[[Measure], Measure]:
    """Register a check. With `quick`, it is part of --quick, and should then do less."""

    def register(measure: Measure) -> Measure:
        if name in _CHECKS:
            raise ValueError(f"Two checks are named {name}.")
        _CHECKS[name] = Check(name, measure, quick)
        return measure

    return register


def all_checks() -> dict[str, Check]:
    for module in pkgutil.iter_modules(verify.checks.__path__):
        import_module(f"verify.checks.{module.name}")
    return dict(_CHECKS)
