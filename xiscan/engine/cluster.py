"""Score parts on a dask.distributed cluster."""

from __future__ import annotations

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan._version import __version__
from xiscan.engine.fingerprint import Watch
from xiscan.engine.plan import Job
from xiscan.engine.progress import LOG_SECONDS, Progress, clock
from xiscan.errors import XiscanError, import_extra, warn
from xiscan.phrases import counted

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scorer, Scores

CONNECT_SECONDS = 30
ASK_SECONDS = 2.0  # how often to count the workers while no part finishes
BLOCKS_IN_FLIGHT = 16  # when they are sent rather than read by the workers


@contextmanager
def connect(client: Any) -> Iterator[Any]:
    """A Client as it is, or one made, for this block, from an address or a scheduler file."""
    distributed = import_extra("distributed", "cluster", "Scanning on a Dask cluster")
    if not isinstance(client, (str, Path)):
        yield client
        return
    if Path(client).is_file():
        place = {"scheduler_file": str(client)}
    elif ":" in str(client):
        place = {"address": str(client)}
    else:
        raise XiscanError(
            f"The Dask scheduler {str(client)!r} is neither a scheduler file that exists nor an "
            "address such as tcp://host:8786."
        )
    try:
        own = distributed.Client(**place, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise XiscanError(
            f"Cannot reach the Dask scheduler {client}: {error}. Check that it is running."
        ) from error
    with _without_dask_tracebacks(), own:
        yield own


@contextmanager
def _without_dask_tracebacks() -> Iterator[None]:
    """A client that loses its scheduler logs every failed attempt to reach it."""
    import asyncio

    def is_worth_showing(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Failed to reconnect"):
            return False
        error = record.exc_info[1] if record.exc_info else None
        return not isinstance(error, (OSError, CancelledError, asyncio.CancelledError))

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "utils")]
    for logger in loggers:
        logger.addFilter(is_worth_showing)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_worth_showing)


class _Waiter:
    """Waits for the cluster, and says what for once that takes a while."""

    def __init__(self, client: Any, progress: Progress) -> None:
        self._client, self._progress = client, progress
        self._had_workers = bool(client.nthreads())
        if not self._had_workers:
            progress.say("Waiting for Dask workers to join.")

    def until(self, is_ready: Callable[[], bool]) -> None:
        begun = asked = said = time.monotonic()
        while not is_ready():
            time.sleep(0.005)
            now = time.monotonic()
            if self._client.status != "running":
                raise CancelledError
            if now - asked < ASK_SECONDS:
                continue
            asked, workers = now, len(self._client.nthreads())
            if self._had_workers and not workers:
                warn(
                    "No Dask worker is left, so the scan waits for one to join. Start one, or "
                    "interrupt the scan; with --work-dir, the finished parts are kept."
                )
            self._had_workers = workers > 0
            if now - said >= LOG_SECONDS:
                said = now
                what = f"a result from {counted(workers, 'Dask worker')}"
                what = what if workers else "a Dask worker to join"
                self._progress.say(f"Waiting for {what}, {clock(now - begun)} so far.")
        self._had_workers = True


def score_parts(
    client: Any, job: Job, parts: Sequence[range], scratch: Path | None, progress: Progress
) -> Generator[tuple[range, list[Scores]]]:
    """Each part with its scores, as they finish.

    Workers read the matrix's files, or its copy in `scratch`, themselves. A matrix in memory
    has no `scratch`, and is sent to them block by block.
    """
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        waiter = _Waiter(client, progress)
        packed = None
        if scratch is not None:
            packed = pickle.dumps(job)  # which stages what the reader had parsed into memory
            files = Watch([*job.matrix.files, *filter(Path.is_file, scratch.rglob("*"))])
            look = client.submit(files.changed, pure=False)
            waiter.until(look.done)
            if unseen := look.result():
                packed = None
                progress.say(
                    f"The workers cannot see {unseen}, so the blocks are sent to them. It is "
                    "faster with the matrix and --scratch on a file system that they share."
                )
        yield from _submit_all(client, job, packed, parts, waiter)
    except KilledWorker as error:
        raise XiscanError(
            "Dask workers died again and again on the same genes, most likely for lack of memory. "
            "Give each worker more, or lower --memory for smaller blocks."
        ) from error
    except Exception as error:
        # Which error a lost connection gives depends on what the client was doing just then.
        if client.status == "running" and not isinstance(error, (CancelledError, CommClosedError)):
            raise
        raise XiscanError(
            "The Dask scheduler went away, or cancelled the scan. With --work-dir, the same "
            "command continues from the finished parts."
        ) from error


def _submit_all(
    client: Any, job: Job, packed_job: bytes | None, parts: Sequence[range], waiter: _Waiter
) -> Generator[tuple[range, list[Scores]]]:
    from distributed import as_completed

    # A task rather than scattered data, so that Dask can make it again if its worker dies.
    shared = client.submit(_unpack, __version__, packed_job or pickle.dumps(job.scorer), pure=False)

    def submit(part: range) -> Any:
        if packed_job:
            return client.submit(_score_part, shared, part, pure=False)
        block = job.matrix.read(part.start, part.stop), job.matrix.gene_ids[part.start : part.stop]
        return client.submit(_score_block, shared, pickle.dumps(block), pure=False)

    waiting = iter(parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # a block is meant to be large
        first = islice(waiting, None if packed_job else BLOCKS_IN_FLIGHT)
        running = {submit(part): part for part in first}
        finishing = as_completed(running, loop=client.loop)
        try:
            while running:
                waiter.until(finishing.has_ready)
                future = next(finishing)
                yield running.pop(future), future.result()
                for part in islice(waiting, 1):
                    running[future := submit(part)] = part
                    finishing.add(future)
        finally:
            for future in (*running, shared):
                future.release()


def _unpack(version: str, packed: bytes) -> object:
    if version != __version__:
        raise XiscanError(
            f"A Dask worker has xiscan {__version__}, and the client {version}. "
            "Install the same version on both."
        )
    return pickle.loads(packed)


def _score_part(job: Job, part: range) -> list[Scores]:
    try:
        return job.score(part)
    except FileNotFoundError as error:
        raise XiscanError(
            f"A Dask worker cannot see a file ({error}). Keep the matrix, and --scratch or "
            "--work-dir, on a file system that the workers share."
        ) from error


def _score_block(scorer: Scorer, packed: bytes) -> list[Scores]:
    return scorer.score(*pickle.loads(packed))
