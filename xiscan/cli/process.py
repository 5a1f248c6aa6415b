"""What only a whole process may do: set its environment, take signals, and exit at once."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType
from typing import Any, NoReturn

RETRY_SECONDS = 0.005
_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP")
_received: list[int] = []


def set_up() -> None:
    # xiscan runs its own threads. BLAS would start one more for each core of the host.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports make a million objects and no garbage; the default threshold rescans them often.
    gc.set_threshold(200_000)
    sys.unraisablehook = _on_lost_exception
    _handle(_STOPPING, _interrupt)


def finish(status: str | int | None) -> NoReturn:
    """Exit without tearing down the interpreter, which is slow and waits for running kernels."""
    _handle(_STOPPING, signal.SIG_DFL)  # nothing is left to tidy up
    _handle(["SIGALRM"], signal.SIG_IGN)
    if isinstance(status, str):
        sys.exit(status)
    if status and _received:
        status = 128 + _received[0]
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status or 0)


def _handle(names: Iterable[str], handler: Any) -> None:
    for name in names:
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) is not signal.SIG_IGN:  # as by nohup
            signal.signal(number, handler)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Treat Slurm's SIGTERM like Ctrl-C, so that temporary files are removed."""
    _received.append(number)
    if len(_received) > 1:  # the user insists
        raise KeyboardInterrupt
    _stop_when_safe(number, frame)


def _stop_when_safe(number: int, frame: FrameType | None) -> None:
    """A library that is interrupted while it is imported may blame its installation, or go on."""
    if not (_is_importing(frame) and _try_again_soon()):
        raise KeyboardInterrupt


def _is_importing(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def _try_again_soon() -> bool:
    if not hasattr(signal, "setitimer"):  # Windows
        return False
    signal.signal(signal.SIGALRM, _stop_when_safe)
    signal.setitimer(signal.ITIMER_REAL, RETRY_SECONDS)
    return True


def _on_lost_exception(lost: Any) -> None:
    """Python prints and drops an interruption that lands in a destructor or a C callback."""
    if not (isinstance(lost.exc_value, KeyboardInterrupt) and _try_again_soon()):
        sys.__unraisablehook__(lost)
