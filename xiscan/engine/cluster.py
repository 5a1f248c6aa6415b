"""Score parts on a dask.distributed cluster."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan._version import __version__
from xiscan.engine.fingerprint import Watch
from xiscan.engine.job import Job
from xiscan.engine.progress import Progress
from xiscan.errors import XiscanError, import_extra

if TYPE_CHECKING:
    from xiscan.scoring.scorer import Scorer, Scores

CONNECT_SECONDS = 30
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
    with own:
        yield own


def score_parts(
    client: Any, job: Job, parts: Sequence[range], scratch: Path | None, progress: Progress
) -> Generator[tuple[range, list[Scores]]]:
    """Each part with its scores, as they finish.

    Workers read the matrix's files, or its copy in `scratch`, themselves. A matrix in memory
    has no `scratch`, and is sent to them block by block.
    """
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    if not client.nthreads():
        progress.say("Waiting for Dask workers to join.")
    try:
        packed = None
        if scratch is not None:
            packed = pickle.dumps(job)  # which stages what the reader had parsed into memory
            files = Watch([*job.matrix.files, *filter(Path.is_file, scratch.rglob("*"))])
            if unseen := client.submit(files.changed, pure=False).result():
                packed = None
                progress.say(
                    f"The workers cannot see {unseen}, so the blocks are sent to them. It is "
                    "faster with the matrix and --scratch on a file system that they share."
                )
        yield from _submit_all(client, job, packed, parts)
    except KilledWorker as error:
        raise XiscanError(
            "Dask workers died again and again on the same genes, most likely for lack of memory. "
            "Give each worker more, or lower --memory for smaller blocks."
        ) from error
    except CancelledError as error:
        raise XiscanError(
            "The Dask scheduler went away, or cancelled the scan. With --work-dir, the same "
            "command continues from the finished parts."
        ) from error


def _submit_all(
    client: Any, job: Job, packed_job: bytes | None, parts: Sequence[range]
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
            for future in finishing:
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
