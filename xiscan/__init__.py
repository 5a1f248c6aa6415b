"""Rank genes by their association with a categorical label, using the coefficient ξ′."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from xiscan._version import __version__ as __version__
from xiscan.errors import XiscanError as XiscanError
from xiscan.errors import XiscanWarning as XiscanWarning
from xiscan.settings import TABLES as _TABLES

if TYPE_CHECKING:
    from xiscan.analysis import analyse as analyse
    from xiscan.api import *  # noqa: F403
    from xiscan.comparators import chatterjee_xi as chatterjee_xi
    from xiscan.comparators import distance_correlation as distance_correlation
    from xiscan.comparators import eta_squared as eta_squared
    from xiscan.comparators import hsic as hsic
    from xiscan.comparators import kruskal_wallis as kruskal_wallis
    from xiscan.estimators import class_probabilities as class_probabilities
    from xiscan.estimators import xi_classif as xi_classif
    from xiscan.estimators import xi_prime as xi_prime
    from xiscan.inspection.analysis import inspect as inspect
    from xiscan.panels import panel as panel
    from xiscan.panels import xi_joint as xi_joint
    from xiscan.report import write_report as write_report
    from xiscan.simulation import simulate as simulate
else:
    # Loaded on first use, so that `xiscan --help` imports nothing heavy.
    _HOME_OF = {
        **dict.fromkeys([*_TABLES, "merge", "convert", "to_scanpy"], "api"),
        "analyse": "analysis",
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
        "panel": "panels",
        "xi_joint": "panels",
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
