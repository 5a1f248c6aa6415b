"""What decides a table's numbers and their order: one frozen object, validated once."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, TypeVar

from xiscan.errors import OptionError, did_you_mean

TESTS = ("auto", "wald", "permutation", "multiscale", "shift")  # modules of scoring/significance
TIE_RULES = ("average", "random")
INTERVALS = ("knn", "subsample", "none")
ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")
EXTRAS = (
    *("contributions", "weighted", "eta2", "kruskal", "chatterjee", "dcor"),
    *("direction", "position"),
)
SORT_KEYS = ("p", "xi")
VALUE_SCALES = ("auto", "linear", "log1p", "log2", "log10", "none")

TESTING, OUTPUT = "Test and interval", "Output"  # headings in --help
Default = TypeVar("Default")


@dataclass(frozen=True)
class Flag:
    """How a field appears on the command line. A field that defaults to () is repeatable."""

    heading: str
    kind: type | tuple[str, ...]  # a tuple lists the choices
    text: str
    metavar: str | None = None


def option(
    default: Default,
    heading: str,
    kind: type | tuple[str, ...],
    text: str,
    metavar: str | None = None,
) -> Default:
    """A dataclass field from which the command line makes an option of the same name."""
    return field(default=default, metadata={"flag": Flag(heading, kind, text, metavar)})


@dataclass(frozen=True)
class Settings:
    """A scan's settings. Each other kind of table has a subclass, listed in TABLES."""

    table: ClassVar[str] = "scan"  # its command, and its module in results/
    summary: ClassVar[str] = "Rank every gene by its association with a label."
    description: ClassVar[str] = (
        "Rank every gene of MATRIX by its association with a categorical label."
    )
    examples: ClassVar[tuple[str, ...]] = (
        "counts.tsv --labels clinical.tsv --label subtype -o ranked.tsv",
        "cells.h5ad --label cell_type --test multiscale --max-q 0.05 -o hits.csv",
        "tcga.parquet --labels clinical.tsv --label stage --strata cancer_type",
        "big.parquet --labels labels.tsv --label group --work-dir work --shard 3/10",
    )
    not_offered: ClassVar[tuple[str, ...]] = ()  # fields that mean nothing for this table

    test: str = option(
        "auto",
        TESTING,
        TESTS,
        "What fills p_value. multiscale also finds plain shifts in level or spread; shift finds "
        "those in level alone (Kruskal-Wallis); wald with --ties random is the paper's procedure.",
    )
    ties: str = option(
        "average", TESTING, TIE_RULES, "Average over all orders of tied values, or draw one."
    )
    seed: int = option(0, TESTING, int, "For random ties, permutations and subsamples.", "N")
    permutations: int = option(999, TESTING, int, "Draws for --test permutation.", "N")
    ci: str | None = option("knn", TESTING, INTERVALS, "The interval for xi. none is fastest.")
    level: float = option(0.95, TESTING, float, "The interval's confidence level.", "LEVEL")
    knn: int | None = option(
        None, TESTING, int, "Neighbours for the interval.  [default: the square root of n]", "K"
    )
    also: tuple[str, ...] = option(
        (), OUTPUT, str, f"Extra columns: {', '.join(EXTRAS)}.", "NAME,..."
    )
    adjust: str = option(
        "bh", OUTPUT, ADJUSTMENTS, "What fills q_value, over each label's tested genes."
    )
    sort_by: str = option("p", OUTPUT, SORT_KEYS, "Order by p-value or by the coefficient.")
    top: int | None = option(None, OUTPUT, int, "Keep the first N genes of each label.", "N")
    max_q: float | None = option(
        None, OUTPUT, float, "Keep the genes whose q_value is at most Q.", "Q"
    )

    def __post_init__(self) -> None:
        if self.ci is None:
            self._set("ci", "none")
        check_choices(self)
        if self.ci == "none":
            self._set("ci", None)
        self._whole_number("seed", 0)
        self._whole_number("permutations", 1)
        for optional in ("knn", "top"):
            if getattr(self, optional) is not None:
                self._whole_number(optional, 1)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95; got {self.level!r}.")
        if self.max_q is not None and not (isinstance(self.max_q, Real) and 0 <= self.max_q <= 1):
            raise OptionError(f"max_q must lie between 0 and 1, such as 0.05; got {self.max_q!r}.")
        given = [self.also] if isinstance(self.also, str) else self.also or ()
        names = [name.strip() for item in given for name in item.split(",") if name.strip()]
        for name in names:
            _check_choice("also", name, EXTRAS)
        self._set("also", tuple(name for name in EXTRAS if name in names))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _whole_number(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or not least <= int(value) < 2**63:
            raise OptionError(f"{name} must be a whole number, {least} or more; got {value!r}.")
        self._set(name, int(value))


@dataclass(frozen=True)
class MarkerSettings(Settings):
    table = "markers"
    summary = "Find the genes that mark each class, and in which direction."
    description = (
        "Compare each class with the rest, or with a reference class, in every gene of MATRIX."
    )
    examples = (
        "counts.tsv --labels clinical.tsv --label subtype -o markers.tsv --report markers.html",
        "cells.h5ad --label cell_type --only up --top 25 -o markers.csv",
        "screen.h5ad --label guide --reference control --top 100 -o effects.parquet",
    )
    not_offered = ("ci", "level", "knn")

    test: str = option(
        "multiscale",
        TESTING,
        TESTS,
        "What fills p_value. multiscale finds differences in level, spread and shape; shift finds "
        "those in level alone (Wilcoxon's test, with a calibrated tail).",
    )
    ci: str | None = None
    also: tuple[str, ...] = option((), OUTPUT, str, "Extra columns: position.", "NAME,...")
    adjust: str = option(
        "bh", OUTPUT, ADJUSTMENTS, "What fills q_value, over each class's tested genes."
    )
    top: int | None = option(None, OUTPUT, int, "Keep the first N genes of each class.", "N")
    reference: str | None = option(
        None, TESTING, str, "Compare each class with this one.  [default: the rest]", "CLASS"
    )
    only: str | None = option(
        None, OUTPUT, ("up", "down"), "Keep and rank only the genes with this pattern."
    )
    value_scale: str = option(
        "auto",
        OUTPUT,
        VALUE_SCALES,
        "What the values are, for log2_fold_change: not logged, log1p as in scanpy, or other "
        "logarithms. auto judges by their range, and says what it assumed.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if of_scans := [name for name in self.also if name != "position"]:
            raise OptionError(
                f"--also {of_scans[0]} is a column of xiscan scan. Markers offer --also position."
            )
        if self.reference is not None:
            self._set("reference", str(self.reference))


TABLES: dict[str, type[Settings]] = {kind.table: kind for kind in (Settings, MarkerSettings)}


def flags_of(options: Any) -> dict[str, Flag]:
    """The fields of a dataclass, or of its instance, that were declared with `option`."""
    hidden = getattr(options, "not_offered", ())
    declared = (field for field in fields(options) if field.name not in hidden)
    return {field.name: field.metadata["flag"] for field in declared if field.metadata}


def check_choices(options: Any) -> None:
    """Refuse a value that is none of its option's choices. None is one if it is the default."""
    for name, flag in flags_of(options).items():
        value = getattr(options, name)
        is_unset = value is None and getattr(type(options), name) is None
        if isinstance(flag.kind, tuple) and not is_unset:
            _check_choice(name, value, flag.kind)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(
            f"{name} must be one of {', '.join(choices)}; got {value!r}."
            + did_you_mean(str(value), choices)
        )
