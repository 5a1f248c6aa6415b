"""Every option that says what is read, and how it is prepared for scoring."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from xiscan.errors import OptionError
from xiscan.io.options import READING, InputOptions, as_names
from xiscan.settings import option

DESIGN, GENES = "Study design", "Choosing genes"  # headings in --help


@dataclass(frozen=True)
class StudyOptions(InputOptions):
    """A field declared with `settings.option` becomes an option of every command that scores."""

    covariate: tuple[str, ...] = option(
        (),
        DESIGN,
        str,
        "Compare each sample only with similar ones. Numeric or categorical.",
        "COLUMN",
    )
    depth: str | None = option(
        None,
        DESIGN,
        ("match", "thin"),
        "Compare samples of similar sequencing depth, or thin counts at random to a common depth.",
    )
    depth_column: str | None = option(
        None, DESIGN, str, "Each sample's depth.  [default: taken from the matrix]", "COLUMN"
    )
    paired: str | None = option(
        None, DESIGN, str, "Compare within matched pairs or blocks, such as patients.", "COLUMN"
    )
    pool: str | None = option(
        None, DESIGN, str, "Sum each donor's counts within a class (pseudobulk).", "COLUMN"
    )
    normalise: str | None = option(
        None,
        DESIGN,
        ("total", "median-ratio"),
        "Scale each sample's counts.  [default: values are scanned as given]",
    )
    genes: str | tuple[str, ...] | None = option(
        None,
        GENES,
        str,
        "Scan only these: one id or symbol a line.",
        "FILE",
        in_python="Scan only these: ids or symbols, or the path of a file with one a line.",
    )
    drop_gene: tuple[str, ...] = option(
        (),
        GENES,
        str,
        "Leave out genes whose id or symbol matches, such as 'MT-*'. "
        "COLUMN=PATTERN looks in a table's column about genes.",
        "PATTERN",
    )
    min_detected: float = option(
        0,
        GENES,
        float,
        "Test only genes that are non-zero in at least N samples; below 1, a share of them.",
        "N",
    )
    by: str | None = option(
        None,
        DESIGN,
        str,
        "Repeat the analysis within each value of this column, such as the cell type.",
        "COLUMN",
    )
    min_cells: int = option(
        1, DESIGN, int, "With --pool, leave out the sums of fewer cells.", "N", least=1
    )
    missing_value: tuple[float, ...] = option(
        (), READING, float, "Read this number as a missing value, such as MaxQuant's 0.", "NUMBER"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_columns()
        self._check_design()
        self._check_genes()
        self._check_missing_values()

    @property
    def named_columns(self) -> list[tuple[str, str]]:
        """Each option of the design that names a column about the samples, with that column."""
        single = {
            "--depth-column": self.depth_column,
            "--paired": self.paired,
            "--pool": self.pool,
            "--by": self.by,
        }
        named = [(flag, name) for flag, name in single.items() if name is not None]
        return [*(("--covariate", name) for name in self.covariate), *named]

    @property
    def scaling(self) -> str | None:
        """Pooled counts are scaled unasked, unless they are thinned."""
        return self.normalise or ("total" if self.pool and self.depth != "thin" else None)

    @property
    def has_design(self) -> bool:
        return bool(self.covariate or self.depth or self.paired or self.pool or self.normalise)

    @property
    def value_name(self) -> str:
        """What the values that are scanned may be called on an axis."""
        names = {"total": "counts per million", "median-ratio": "normalised count"}
        return "thinned count" if self.depth == "thin" else names.get(self.scaling or "", "value")

    def _check_columns(self) -> None:
        covariates = [self.covariate] if isinstance(self.covariate, str) else self.covariate
        if not isinstance(covariates, list | tuple | None):
            covariates = [covariates]
        self._set("covariate", tuple(covariates or ()))
        for flag, name in self.named_columns:
            if not isinstance(name, str) or not name.strip():
                raise OptionError(
                    f"{flag[2:].replace('-', '_')} must be the name of a column that stands beside "
                    f"the label; got {repr(name)[:40]}. In Python, pass both in one DataFrame."
                )
        self._set("covariate", tuple(dict.fromkeys(as_names(self.covariate))))

    def _check_design(self) -> None:
        if self.min_cells > 1 and not self.pool:
            raise OptionError(
                "--min-cells counts the cells in each sum that --pool makes. Give --pool, or "
                "leave out small classes with --min-class-size."
            )
        if self.paired and self.depth == "match":
            raise OptionError(
                "--paired compares samples within their blocks, so they cannot also be matched by "
                "--depth match. Give --depth thin instead."
            )
        if self.depth == "thin" and self.normalise:
            raise OptionError(
                "--depth thin gives every sample the same depth, so leave out --normalise."
            )
        if self.normalise == "median-ratio" and self.depth_column:
            raise OptionError(
                "--normalise median-ratio finds each sample's size from the counts, and "
                "--depth-column gives another. Leave one out, or give --normalise total."
            )

    def _check_missing_values(self) -> None:
        given = () if self.missing_value is None else self.missing_value
        values = list(given) if isinstance(given, Iterable) else [given]
        if any(isinstance(x, bool) or not isinstance(x, Real) or math.isnan(x) for x in values):
            raise OptionError(
                f"missing_value must be numbers, such as 0 or -999; got {repr(given)[:40]}."
            )
        self._set("missing_value", tuple(sorted(set(map(float, values)))))

    def _check_genes(self) -> None:
        self._set("drop_gene", as_names(self.drop_gene))
        if isinstance(self.genes, str | os.PathLike):
            # Absolute, because a Slurm job runs in another folder.
            self._set("genes", str(Path(os.path.expanduser(self.genes)).absolute()))  # noqa: PTH111
        elif hasattr(self.genes, "columns"):  # iterating over a table gives its headings
            raise OptionError("genes is a table. Give the one column that has the ids or symbols.")
        elif self.genes is not None:
            self._set("genes", as_names(self.genes))
        least = self.min_detected
        if not (isinstance(least, Real) and least >= 0 and (least < 1 or least % 1 == 0)):
            raise OptionError(
                "min_detected must be a number of samples, such as 3, or a share below 1, such as "
                f"0.05; got {least!r}."
            )
        self._set("min_detected", float(least) if 0 < least < 1 else int(least))
