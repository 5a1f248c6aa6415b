"""Where and with what a scan runs. Nothing here changes its table."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xiscan.engine.memory import Budget
from xiscan.engine.plan import Shard
from xiscan.engine.progress import Progress
from xiscan.engine.resources import arrow_threads, thread_count
from xiscan.engine.staging_folder import passing_folder, shard_folder
from xiscan.errors import OptionError, warn
from xiscan.io.workspace import Workspace
from xiscan.keywords import pick
from xiscan.settings import ClusterResources


@dataclass(frozen=True)
class Execution:
    threads: int
    budget: Budget
    progress: Progress = field(default_factory=Progress)
    scratch: Path | None = None
    work_dir: Path | None = None
    shard: Shard | None = None
    client: Any = None  # a Dask client, a scheduler's address or a scheduler file
    summarised: bool = False  # whether a summary will be shown

    def __post_init__(self) -> None:
        if self.shard and self.work_dir is None:
            raise OptionError("--shard needs --work-dir, where the shards leave their parts.")

    @classmethod
    def in_library(cls, keywords: Mapping[str, Any]) -> Execution:
        """From a function's keywords. The process is the user's, so `memory` is what is added."""
        given = pick(ClusterResources, keywords)
        return cls(
            threads=thread_count(given.threads),
            budget=Budget(given.memory, whole_process=False),
            progress=Progress(sys.stderr if given.progress else None),
            scratch=_path(given.scratch),
            work_dir=_path(given.work_dir),
            client=given.client,
        )

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """What the reader may use, for as long as this block lasts."""
        with ExitStack() as stack:
            stack.enter_context(arrow_threads(self.threads))
            scratch = None
            if self.work_dir is not None:
                folder = shard_folder(self.work_dir, self.scratch, self.shard or Shard(1, 1))
                scratch = stack.enter_context(folder)
            elif self.scratch is not None or self.client is not None:
                parent = self.scratch or Path(tempfile.gettempdir())
                scratch = stack.enter_context(passing_folder(parent))
            yield Workspace(memory=self.budget.for_reader, scratch=scratch, threads=self.threads)
        if overrun := self.budget.overrun():
            warn(overrun)


def _path(path: Any) -> Path | None:
    return None if path is None else Path(path).expanduser()
