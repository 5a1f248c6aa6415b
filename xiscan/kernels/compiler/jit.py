"""The one home of Numba's settings.

No fastmath: sums keep their order, so every CPU gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from xiscan.kernels.compiler.cache import KernelCache
from xiscan.kernels.compiler.linking import HELPER_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run serially without the GIL."""
    dispatcher = _compile(function, nogil=True)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def helper(function: Function) -> Function:
    """A function that only kernels call. It counts no references, which is quicker."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, pipeline_class=HELPER_COMPILER)


def array_helper(function: Function) -> Function:
    """A helper that allocates or returns arrays."""
    return _compile(function, no_cpython_wrapper=True, _nrt=True, pipeline_class=HELPER_COMPILER)


def linkable(a_kernel: Function) -> Function:
    """A kernel as another one should call it, so that it is not also compiled on its own."""
    return array_helper(a_kernel.py_func)  # type: ignore[attr-defined]


def _compile(function: Any, **options: Any) -> Any:
    options.update(error_model="numpy", no_cfunc_wrapper=True)
    return numba.njit(**options)(function)
