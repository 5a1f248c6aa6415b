"""Every option that says what is read, and how it is prepared for scoring."""

from __future__ import annotations

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from xiscan.errors import OptionError
from xiscan.io.options import InputOptions, as_names
from xiscan.settings import check_choices, option

GENES = "Choosing genes"  # a heading in --help


@dataclass(frozen=True)
class StudyOptions(InputOptions):
    """A field declared with `settings.option` becomes an option of every command that scores."""

    genes: str | tuple[str, ...] | None = option(
        None, GENES, str, "Scan only these: one id or symbol a line.", "FILE"
    )
    drop_gene: tuple[str, ...] = option(
        (),
        GENES,
        str,
        "Leave out genes whose id or symbol matches, such as 'MT-*'. Repeatable.",
        "PATTERN",
    )
    min_detected: float = option(
        0,
        GENES,
        float,
        "Test only genes that are non-zero in at least N samples; below 1, a share of them.",
        "N",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choices(self)
        self._check_genes()

    def _check_genes(self) -> None:
        self._set("drop_gene", as_names(self.drop_gene))
        if isinstance(self.genes, str | os.PathLike):
            # Absolute, because a Slurm job runs in another folder.
            self._set("genes", str(Path(os.path.expanduser(self.genes)).absolute()))  # noqa: PTH111
        elif self.genes is not None:
            self._set("genes", as_names(self.genes))
        least = self.min_detected
        if not (isinstance(least, Real) and least >= 0 and (least < 1 or least % 1 == 0)):
            raise OptionError(
                "min_detected must be a number of samples, such as 3, or a share below 1, such as "
                f"0.05; got {least!r}."
            )
        self._set("min_detected", float(least) if 0 < least < 1 else int(least))
