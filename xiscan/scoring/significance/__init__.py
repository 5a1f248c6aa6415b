"""The tests. Each name in `settings.TESTS` is a module here, whose `TEST` is its class."""

from __future__ import annotations

from importlib import import_module

from xiscan.scoring.significance.base import Test

LEARNING_TESTS = ("adaptive", "moderated")  # a gene's p-value depends on the other genes


def named_test(name: str) -> type[Test]:
    return import_module(f"{__name__}.{name}").TEST
