"""Kernels that are compiled apart from whoever calls them.

Numba copies a called function into its caller and compiles it again. Called by its address, a
kernel is compiled once for all callers, and another process can do that meanwhile.
"""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import instruction
from xiscan.kernels.compiler.cache import announce_compiling

_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as calls; calls.serve()"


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
        self.kernel.compile(self.signature)
        compiled = self.kernel.overloads[self.signature]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        if not address or compiled.signature.return_type != types.none:
            raise LookupError(f"{self.kernel.__name__} cannot be called by its address")
        return int(address)


@instruction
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
