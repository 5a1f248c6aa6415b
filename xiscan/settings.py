"""How an option is declared, and the options that decide a table's numbers and their order.

An option is one field, made with `option`. Its flag, help, Python keyword, documentation, basic
checks and place in the run record all come from that field.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from xiscan.errors import OptionError, did_you_mean

# The modules of scoring/significance.
TESTS = ("auto", "wald", "permutation", "multiscale", "shift", "adaptive", "moderated")
TEST_ALIASES = {"xi": "auto"}
TIE_RULES = ("average", "random")
INTERVALS = ("knn", "subsample", "none")
ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")
EXTRAS = (
    *("contributions", "weighted", "eta2", "kruskal", "chatterjee", "dcor"),
    *("direction", "position"),
)
MARKER_EXTRAS = ("position", "effect")
SORT_KEYS = ("p", "xi")
MARKER_SORT_KEYS = (*SORT_KEYS, "specific")
VALUE_SCALES = ("auto", "linear", "log1p", "log2p1", "log10p1", "ln", "log2", "log10", "none")

# Headings in --help.
TESTING, OUTPUT, RESOURCES = "Test and interval", "Output", "Resources and clusters"
Default = TypeVar("Default")


@dataclass(frozen=True)
class Flag:
    """What is declared about an option, besides its name and default."""

    heading: str | None  # None for a keyword that has no flag
    kind: type | tuple[str, ...]  # a tuple lists the choices
    text: str
    metavar: str | None = None
    repeatable: bool = False
    least: int | None = None  # given for a whole number
    in_python: str | None = None  # replaces `text` where the keyword takes more than the flag

    def with_choices_of(self, other: Flag) -> Flag:
        """Return this flag with any further choices that another command gives it."""
        if isinstance(self.kind, tuple) and isinstance(other.kind, tuple):
            return replace(self, kind=tuple(dict.fromkeys(self.kind + other.kind)))
        return self


def option(
    default: Default,
    heading: str | None,
    kind: type | tuple[str, ...],
    text: str,
    metavar: str | None = None,
    **more: Any,
) -> Default:
    """Declare a dataclass field as an option. One that defaults to () is repeatable."""
    flag = Flag(heading, kind, text, metavar, **{"repeatable": default == (), **more})
    return field(default=default, metadata={"flag": flag})


def flags_of(kind: type) -> dict[str, Flag]:
    """Return the fields of a dataclass that were declared with `option`."""
    hidden = getattr(kind, "not_offered", ())
    declared = (field for field in fields(kind) if field.name not in hidden)
    return {field.name: field.metadata["flag"] for field in declared if field.metadata}


def as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def changed_flags(
    options: Any, defaults: Mapping[str, Any] | None = None
) -> Iterator[tuple[str, str | None]]:
    """Yield the flags that give these options, each with its value.

    Those at their defaults are left out. `defaults` are a command's own, if it has any.
    """
    for each in fields(options):
        flag, value = as_flag(each.name), getattr(options, each.name)
        if value == (defaults or {}).get(each.name, each.default):
            continue
        if value is True:
            yield flag, None
        elif isinstance(value, tuple):
            yield from ((flag, str(item)) for item in value)
        else:
            yield flag, "none" if value is None else str(value)


def as_names(given: object) -> tuple[str, ...]:
    """Return None, one name or several as a tuple of trimmed strings."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given).strip(),)
    return tuple(str(name).strip() for name in given)


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool):
        raise OptionError(f"{name} is a number, not a switch; got {value!r}.")
    if not isinstance(value, Integral) or not least <= int(value) <= (most or 2**63 - 1):
        allowed = f"{least} or more" if most is None else f"from {least} to {most:,}"
        raise OptionError(f"{name} must be a whole number, {allowed}; got {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{name} must be one of {', '.join(choices)}; got {value!r}."
            + did_you_mean(str(value), choices)
        )


@dataclass(frozen=True)
class Declared:
    """A set of options that checks what their declarations say: choices, switches and counts."""

    def __post_init__(self) -> None:
        for name, flag in flags_of(type(self)).items():
            value = getattr(self, name)
            if value is None and getattr(type(self), name) is None:
                continue
            if isinstance(flag.kind, tuple):
                check_choice(name, value, flag.kind)
            elif flag.least is not None:
                self._set(name, whole_number(name, value, flag.least))
            elif flag.kind is bool:
                if hasattr(value, "__len__") or value not in (True, False, None):
                    raise OptionError(f"{name} must be True or False; got {repr(value)[:40]}.")
                self._set(name, bool(value))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Resources(Declared):
    """Where and with what a command runs. None of these changes its table."""

    threads: int | None = option(
        None, RESOURCES, int, "CPUs to use.  [default: those that this process was given]", "N"
    )
    memory: int | str | None = option(
        None,
        RESOURCES,
        str,
        "Bound on the peak resident size.  [default: 2G, or less under a job's limit]",
        "SIZE",
        in_python='What the run may add to this process, in bytes or as text such as "2G".',
    )
    scratch: Any = option(
        None,
        RESOURCES,
        Path,
        "Where to stage a matrix that does not fit.  [default: any work directory, else TMPDIR]",
        "DIR",
    )
    progress: bool = option(
        False, None, bool, "Show progress on standard error. Otherwise nothing is printed."
    )


@dataclass(frozen=True)
class ClusterResources(Resources):
    """With those of a run that is scored in parts."""

    work_dir: Any = option(
        None,
        RESOURCES,
        Path,
        "Keep finished parts here, so that an interrupted run continues when it is repeated.",
        "DIR",
    )
    client: Any = option(
        None, None, object, "A dask.distributed Client, a scheduler's address or a scheduler file."
    )


@dataclass(frozen=True)
class Settings(Declared):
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
    not_offered: ClassVar[tuple[str, ...]] = ()  # its own or the study's, that mean nothing here
    usual: ClassVar[tuple[str, ...]] = ("test", "max_q", "top")  # listed first in --help
    extras: ClassVar[tuple[str, ...]] = EXTRAS  # what `also` may name
    study_defaults: ClassVar[dict[str, Any]] = {}  # where it differs from StudyOptions
    about_labels: ClassVar[str] = (
        "A table of samples, or a CLS file. Without it, labels come from the matrix file."
    )
    about_label: ClassVar[str] = (
        "The column of classes. Repeat it to scan several, or to --combine them."
    )

    test: str = option(
        "auto",
        TESTING,
        (*TESTS, *TEST_ALIASES),
        "What fills p_value. adaptive weights level, shape and xi by what the other genes show, "
        "and suits most studies; moderated is a linear model for few replicates; auto, or xi, "
        "tests the coefficient itself; multiscale adds shifts in level or spread; shift tests the "
        "level alone (Kruskal-Wallis); wald with --ties random is the paper's procedure.",
    )
    ties: str = option(
        "average", TESTING, TIE_RULES, "Average over all orders of tied values, or draw one."
    )
    seed: int = option(
        0, TESTING, int, "For random ties, permutations and subsamples.", "N", least=0
    )
    permutations: int = option(999, TESTING, int, "Draws for --test permutation.", "N", least=1)
    ci: str | None = option("knn", TESTING, INTERVALS, "The interval for xi. none is fastest.")
    level: float = option(0.95, TESTING, float, "The interval's confidence level.", "LEVEL")
    knn: int | None = option(
        None,
        TESTING,
        int,
        "Neighbours for the interval.  [default: the square root of n]",
        "K",
        least=1,
    )
    also: tuple[str, ...] = option(
        (), OUTPUT, str, f"Extra columns: {', '.join(EXTRAS)}.", "NAME,..."
    )
    adjust: str = option(
        "bh", OUTPUT, ADJUSTMENTS, "What fills q_value, over each label's tested genes."
    )
    sort_by: str = option("p", OUTPUT, SORT_KEYS, "Order by p-value or by the coefficient.")
    top: int | None = option(
        None, OUTPUT, int, "Keep the first N genes of each label.", "N", least=1
    )
    max_q: float | None = option(
        None, OUTPUT, float, "Keep the genes whose q_value is at most Q.", "Q"
    )
    value_scale: str = option(
        "auto",
        OUTPUT,
        VALUE_SCALES,
        "What the values are, for fold changes, effects and linear models: not logged, log1p as "
        "in scanpy, or other logarithms. auto judges by the values, and says what it assumed.",
    )

    def __post_init__(self) -> None:
        if self.ci is None:
            self._set("ci", "none")
        super().__post_init__()
        self._set("test", TEST_ALIASES.get(self.test, self.test))
        if self.ci == "none":
            self._set("ci", None)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95; got {self.level!r}.")
        if self.max_q is not None and not (isinstance(self.max_q, Real) and 0 <= self.max_q <= 1):
            raise OptionError(f"max_q must lie between 0 and 1, such as 0.05; got {self.max_q!r}.")
        self._check_extras()

    def _check_extras(self) -> None:
        names = [name for item in as_names(self.also) for name in as_names(item.split(",")) if name]
        for name in names:
            homes = [kind.table for kind in TABLES.values() if name in kind.extras]
            if homes and name not in self.extras:
                raise OptionError(
                    f"--also {name} is a column of xiscan {homes[0]}. "
                    f"Those of xiscan {self.table} are: {', '.join(self.extras)}."
                )
            check_choice("also", name, self.extras)
        self._set("also", tuple(name for name in self.extras if name in names))

    def spelled_as(self, classes: Sequence[str]) -> Settings:
        """Return these settings, with any class that they name written as in `classes`."""
        return self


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
    not_offered = ("ci", "knn")
    usual = ("reference", "test", "only", "max_q", "top")
    extras = MARKER_EXTRAS

    test: str = option(
        "multiscale",
        TESTING,
        (*TESTS, *TEST_ALIASES),
        "What fills p_value. multiscale finds differences in level, spread and shape; shift finds "
        "those in level alone (Wilcoxon's test, with a calibrated tail); adaptive weights those "
        "by what the other genes show; moderated is a linear model for few replicates.",
    )
    ci: str | None = None
    also: tuple[str, ...] = option(
        (),
        OUTPUT,
        str,
        "Extra columns: position; effect (the difference in a linear model, with its interval).",
        "NAME,...",
    )
    adjust: str = option(
        "bh", OUTPUT, ADJUSTMENTS, "What fills q_value, over each class's tested genes."
    )
    top: int | None = option(
        None, OUTPUT, int, "Keep the first N genes of each class.", "N", least=1
    )
    sort_by: str = option(
        "p",
        OUTPUT,
        MARKER_SORT_KEYS,
        "Order by p-value or by the coefficient. specific puts first the significant genes that "
        "are up by more than twofold.",
    )
    # One class is a string, as in the records of earlier releases. Several are a sorted tuple.
    reference: str | tuple[str, ...] | None = option(
        None,
        TESTING,
        str,
        "Compare each class with this one. Several are one control together.  [default: the rest]",
        "CLASS",
        repeatable=True,
    )
    only: str | None = option(
        None, OUTPUT, ("up", "down"), "Keep and rank only the genes with this pattern."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference is not None:
            names = sorted(set(as_names(self.reference)))
            if not names:
                raise OptionError("reference names no class. To compare with the rest, omit it.")
            self._set("reference", names[0] if len(names) == 1 else tuple(names))

    @property
    def references(self) -> tuple[str, ...]:
        """The classes that together are the control; none if each class meets the rest."""
        return as_names(self.reference)

    def spelled_as(self, classes: Sequence[str]) -> MarkerSettings:
        names = tuple(spelled_as(name, classes) for name in self.references)
        return replace(self, reference=names or None)


@dataclass(frozen=True)
class ScreenSettings(Settings):
    table = "screen"
    summary = "Test every gene against many labels, such as all mutations."
    description = (
        "Test every gene of MATRIX against every label, and list the pairs that pass one "
        "correction over all of them."
    )
    examples = (
        "expression.tsv --labels mutations.maf --match tcga-sample -o pairs.tsv",
        "expression.tsv --labels gistic.tsv --sample-table clinical.tsv --strata cancer_type",
        "counts.tsv --labels clinical.tsv --label 'del*' --label TP53 --normalise median-ratio",
    )
    not_offered = (
        *("ties", "seed", "permutations", "ci", "level", "knn"),
        *("also", "adjust", "sort_by", "value_scale"),
        *("by", "paired", "pool", "min_cells", "depth", "combine"),
    )
    usual = ("sample_table", "test", "max_q", "strata", "covariate")
    extras = ()
    study_defaults: ClassVar[dict[str, Any]] = {"min_class_size": 5}
    about_labels = "A table of samples, a matrix with a label in each row, or a MAF file."
    about_label = (
        "A column, gene or row of the labels, or a pattern such as 'del*'. Repeatable.  "
        "[default: every usable one]"
    )

    test: str = option(
        "shift",
        TESTING,
        ("shift", "xi", "auto"),
        "shift finds differences in level (Wilcoxon or Kruskal-Wallis); xi, or auto, finds any "
        "pattern, with less power for a plain shift.",
    )
    ci: str | None = None
    sample_table: str | None = option(
        None,
        TESTING,
        str,
        "For a screen: a table of samples with the columns of --strata, --covariate and --keep, "
        "where the labels lack them.",
        "FILE",
    )
    top: int | None = option(None, OUTPUT, int, "Keep the first N pairs.", "N", least=1)
    max_q: float | None = option(
        0.05,
        OUTPUT,
        float,
        "Keep the pairs whose q_value, over all tested pairs, is at most Q.",
        "Q",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.adjust, self.sort_by) != ("bh", "p"):  # as `merge` could ask
            raise OptionError(
                "A screen is adjusted by BH and ranked by p-value. "
                "Leave out --adjust and --sort-by."
            )
        if not isinstance(self.sample_table, str | os.PathLike | None):
            raise OptionError("sample_table is the path of a file. Join a DataFrame to the labels.")
        if self.sample_table is not None:  # absolute, because a Slurm job runs in another folder
            self._set("sample_table", str(Path(self.sample_table).expanduser().absolute()))


def spelled_as(name: str, classes: Collection[str]) -> str:
    """Return the class that a name means: '1.0' finds '1', and the reverse, as with `keep`."""
    if name in classes:
        return name
    equal = {known for known in classes if _is_same_number(known, name)}
    return equal.pop() if len(equal) == 1 else name


def _is_same_number(one: str, other: str) -> bool:
    try:
        return "_" not in one + other and float(one) == float(other)  # float() reads 1_0 as 10
    except ValueError:
        return False


TABLES: dict[str, type[Settings]] = {
    kind.table: kind for kind in (Settings, MarkerSettings, ScreenSettings)
}
