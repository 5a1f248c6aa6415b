"""What only a whole process may do: set its environment, take signals, and exit at once."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import NoReturn

_received: list[int] = []


def set_up() -> None:
    # xiscan runs its own threads. BLAS would start one more for each core of the host.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports make a million objects and no garbage; the default threshold rescans them often.
    gc.set_threshold(200_000)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) is not signal.SIG_IGN:  # as by nohup
            signal.signal(number, _interrupt)


def finish(status: str | int | None) -> NoReturn:
    """Exit without tearing down the interpreter, which is slow and waits for running kernels."""
    if isinstance(status, str):
        sys.exit(status)
    if status and _received:
        status = 128 + _received[0]
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status or 0)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Treat Slurm's SIGTERM like Ctrl-C, so that temporary files are removed."""
    _received.append(number)
    raise KeyboardInterrupt
