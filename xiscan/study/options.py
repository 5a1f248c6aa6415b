"""Every option that says what is read, and how it is prepared for scoring."""

from __future__ import annotations

from dataclasses import dataclass

from xiscan.io.options import InputOptions
from xiscan.settings import check_choices


@dataclass(frozen=True)
class StudyOptions(InputOptions):
    """A field declared with `settings.option` becomes an option of every command that scores."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choices(self)
