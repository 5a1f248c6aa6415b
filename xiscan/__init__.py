"""Rank genes by their association with a categorical label, using the coefficient ξ′."""

from __future__ import annotations

from importlib import import_module

from xiscan._version import __version__
from xiscan.errors import XiscanError, XiscanWarning

# Loaded on first use, so that `xiscan --help` imports nothing heavy.
_HOME_OF = {
    "scan": "api",
    "merge": "api",
    "convert": "api",
    "xi_prime": "estimators",
    "xi_classif": "estimators",
    "class_probabilities": "estimators",
    "eta_squared": "comparators",
    "kruskal_wallis": "comparators",
    "chatterjee_xi": "comparators",
    "distance_correlation": "comparators",
    "hsic": "comparators",
    "simulate": "simulation",
    "inspect": "inspection.analysis",
    "write_report": "report",
}

__all__ = ["XiscanError", "XiscanWarning", "__version__"]
__all__.extend(_HOME_OF)


def __getattr__(name: str) -> object:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'xiscan' has no attribute {name!r}")
    return getattr(import_module(f"xiscan.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
