"""What a reader is handed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xiscan.io.options import InputOptions
from xiscan.io.sources import Source
from xiscan.io.workspace import TemporaryFolder, Workspace

if TYPE_CHECKING:
    from xiscan.io.labels.given import LabelTable


@dataclass(frozen=True)
class ReadRequest:
    source: Source
    options: InputOptions
    workspace: Workspace
    temporary: TemporaryFolder  # removed when what was opened is closed
    wanted: Sequence[str] = ()  # columns that the file should have, which help to find its header
    labels: LabelTable | None = None  # those that the samples will be joined to
    as_labels: bool = False  # the file itself is the labels
