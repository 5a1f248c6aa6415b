"""The one home of Numba's settings.

No fastmath: sums keep their order, so every CPU gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, TypeVar

import numba

from xiscan.errors import XiscanError
from xiscan.kernels.compiler.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run serially without the GIL.

    An argument whose type varies must not lie inside a named tuple: Numba 0.60 can then run the
    code for another type.
    """
    return _kernel(function)


def plain_kernel(function: Function) -> Function:
    """A kernel that allocates no array, and so need not count references."""
    return _kernel(function, _nrt=False)


def helper(function: Function) -> Function:
    """A function that only kernels call. It counts no references, which is quicker."""
    return _compile(function, "HelperCompiler", no_cpython_wrapper=True, _nrt=False)


def array_helper(function: Function) -> Function:
    """A helper that allocates or returns arrays. A plain `helper` would never free them, so it
    must not call one."""
    return _compile(function, "HelperCompiler", no_cpython_wrapper=True, _nrt=True)


def _kernel(function: Any, **private: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return wraps(function)(lambda *_: _refuse_to_interpret())
    dispatcher = _compile(function, "KernelCompiler", nogil=True, **private)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def _refuse_to_interpret() -> None:
    raise XiscanError(
        "NUMBA_DISABLE_JIT is set, but xiscan's kernels use vector instructions and only run "
        "compiled. Unset NUMBA_DISABLE_JIT, or set it to 0."
    )


def _compile(function: Any, compiler: str, nogil: bool = False, **private: bool) -> Any:
    """The `private` options, and our compilers, only save time. They are left out if need be."""
    private["no_cfunc_wrapper"] = True
    options: dict[str, Any] = {name: on for name, on in private.items() if _has_option(name)}
    with suppress(Exception):
        import xiscan.kernels.compiler.linking as linking  # by name, for the cache key

        if linking.IS_TESTED:
            options["pipeline_class"] = getattr(linking, compiler)
    return numba.njit(error_model="numpy", nogil=nogil, **options)(function)


@cache
def _has_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)
