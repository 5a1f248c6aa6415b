"""The one home of Numba's settings.

No fastmath: sums keep their order, so every CPU gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from xiscan.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run serially without the GIL."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = KernelCache(function.__name__)
    return dispatcher


def helper(function: Function) -> Function:
    """A function that only kernels call. It counts no references, which is quicker."""
    return _internal(function, counts_references=False)


def array_helper(function: Function) -> Function:
    """A helper that allocates or returns arrays."""
    return _internal(function, counts_references=True)


def _internal(function: Any, counts_references: bool) -> Any:
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", _nrt=counts_references, **no_wrappers)(function)
