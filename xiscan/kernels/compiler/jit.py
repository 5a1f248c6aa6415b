"""Declare kernels and helpers, and compile them. This is the one home of Numba's settings.

There is no fastmath: sums keep their order, so every CPU gives the same numbers.

Numba copies a called function into its caller and compiles it again. Called by its address (see
`Call`), a kernel is compiled once for all callers, and another process can do that meanwhile.
"""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xiscan.errors import XiscanError
from xiscan.kernels.compiler.cache import KernelCache, announce_compiling

_instruction: Any = intrinsic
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
        import xiscan.kernels.compiler.shortcuts as shortcuts  # by name, for the cache key

        if shortcuts.IS_TESTED:
            options["pipeline_class"] = getattr(shortcuts, compiler)
    return numba.njit(error_model="numpy", nogil=nogil, **options)(function)


@cache
def _has_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as jit; jit.serve()"


class Call(NamedTuple):
    """A kernel, with arguments of the types that it will be given."""

    kernel: Any
    arguments: tuple[Any, ...]

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(numba.typeof(argument) for argument in self.arguments)

    def is_compiled(self) -> bool:
        """Here or on disk; or else True if there is no telling, so that nothing is done ahead."""
        try:
            signature, kernel = self.signature, self.kernel
            in_memory = signature in kernel.overloads
            return in_memory or bool(kernel._cache.holds(signature, kernel.targetctx))
        except Exception:
            return True

    def address(self) -> int:
        """For `call_at`. It leans on Numba's internals, so be ready for any exception."""
        if not hasattr(cgutils.voidptr_t, "pointee"):
            raise LookupError("Numba calls an address only through a typed pointer")
        self.kernel.compile(self.signature)
        compiled = self.kernel.overloads[self.signature]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        if not address or compiled.signature.return_type != types.none:
            raise LookupError(f"{self.kernel.__name__} cannot be called by its address")
        return int(address)


@_instruction
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Run the kernel of a Call. Nothing checks that the tuple of arguments has its types."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        values = cgutils.unpack_tuple(builder, given[1])
        function = builder.inttoptr(given[0], pointer)
        status, _ = convention.call_function(builder, function, types.none, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


def compile_in_two_processes(calls: Sequence[Call]) -> None:
    """This process begins with the first kernel and a second one with the last, until they meet.

    This one loads what the other has put in the cache. If the other fails, it compiles them all.
    """
    announce_compiling()
    orders = [(call.kernel.__module__, call.kernel.__name__, call.signature) for call in calls]
    with ExitStack() as stack:
        if (process := _start()) is not None:
            atexit.register(process.kill)  # an interrupted run does not wait for this thread
            for step in (partial(atexit.unregister, process.kill), process.wait, process.kill):
                stack.callback(step)
            assert process.stdin is not None
            with suppress(OSError), process.stdin as pipe:
                pickle.dump(orders[::-1], pipe)
        for call in calls:
            call.kernel.compile(call.signature)


def _start() -> subprocess.Popen[bytes] | None:
    # Inside another program, sys.executable may be that program.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    command, nowhere = [sys.executable, "-c", _SERVE, *map(str, sys.path)], subprocess.DEVNULL
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
    except OSError:
        return None


def serve() -> None:
    """The second process."""
    for module, name, signature in pickle.load(sys.stdin.buffer):
        kernel = getattr(import_module(module), name)
        if kernel._cache.holds(signature, kernel.targetctx):
            break
        kernel.compile(signature)
    os._exit(0)  # tearing down the compiler takes a while
