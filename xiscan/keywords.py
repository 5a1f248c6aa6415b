"""The options as Python keywords: their types, and what makes a function of the library take them.

Type checkers cannot read the fields that declare the options, so each has one line here.
tests/test_typing.py keeps the two equal.
"""

from __future__ import annotations

import inspect
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from functools import wraps
from os import PathLike
from typing import Any, TypedDict, TypeVar, cast

from xiscan.errors import did_you_mean
from xiscan.settings import Flag, flags_of

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

Names = str | Sequence[str]
Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options")


class MatrixKeywords(TypedDict, total=False):
    genes_in: str
    sample_column: str | None
    gene_column: str | None
    ignore_column: Names
    layer: str | None
    decimal: str
    encoding: str | None
    match: str
    combine: bool
    categorical: bool
    fold_case: bool
    keep: Names | Mapping[str, Any]
    drop_class: Any
    min_class_size: int
    tumours_only: bool
    one_per_patient: bool
    strata: str | None


class StudyKeywords(MatrixKeywords, total=False):
    """With those that prepare the study for scoring."""

    covariate: Names
    depth: str | None
    depth_column: str | None
    paired: str | None
    pool: str | None
    normalise: str | None
    genes: str | PathLike[str] | Iterable[str] | None
    drop_gene: Names
    min_detected: float
    min_cells: int
    missing_value: float | Sequence[float]


class ResourceKeywords(TypedDict, total=False):
    threads: int | None
    memory: int | str | None
    scratch: str | PathLike[str] | None
    progress: bool


class TestKeywords(TypedDict, total=False):
    test: str
    ties: str
    seed: int
    permutations: int


class IntervalKeywords(TypedDict, total=False):
    ci: str | None
    level: float
    knn: int | None


class ConvertKeywords(MatrixKeywords, ResourceKeywords, total=False):
    pass


class InspectKeywords(StudyKeywords, TestKeywords, IntervalKeywords, total=False):
    pass


class TableKeywords(StudyKeywords, TestKeywords, ResourceKeywords, total=False):
    """Those that `scan` and `markers` share."""

    by: str | None
    also: Names
    adjust: str
    sort_by: str
    top: int | None
    max_q: float | None
    value_scale: str
    work_dir: str | PathLike[str] | None
    client: Any


class ScanKeywords(TableKeywords, IntervalKeywords, total=False):
    pass


class MarkerKeywords(TableKeywords, total=False):
    reference: Any
    only: str | None
    level: float


def pick(kind: type[Options], given: Mapping[str, Any]) -> Options:
    """Build a set of options from those keywords that are its fields."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in names if name in given})


def public(*kinds: type, without: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Make a function part of the library, with the options that these dataclasses declare.

    If it has a ** parameter, that stands for all the options but `without`: they appear in its
    signature with their defaults, and any other keyword is a TypeError. Each option that it takes
    and does not describe is added to the Parameters section of its docstring.
    """
    declared = {
        name: (flag, getattr(kind, name))
        for kind in reversed(kinds)
        for name, flag in flags_of(kind).items()
        if name not in without
    }
    in_order = [name for kind in kinds for name in flags_of(kind) if name in declared]

    def publish(function: Any) -> Any:
        signature = _with_options(inspect.signature(function), {n: declared[n] for n in in_order})
        known = signature.parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known and not takes_any:
                    raise TypeError(
                        f"{function.__name__}() got an unexpected keyword argument {name!r}."
                        + did_you_mean(name, known)
                    )
            return function(*arguments, **keywords)

        cast(Any, call).__signature__ = signature
        if function.__doc__:  # python -OO has none
            flags = {name: declared[name][0] for name in known if name in declared}
            call.__doc__ = _with_parameters(inspect.cleandoc(function.__doc__), flags)
        return call

    return publish


def _with_options(
    signature: inspect.Signature, declared: Mapping[str, tuple[Flag, Any]]
) -> inspect.Signature:
    """Replace a ** parameter with the declared options."""
    own = {name: p for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
    if not declared or len(own) == len(signature.parameters):
        return signature
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, (_, default) in declared.items()
        if name not in own
    ]
    return signature.replace(parameters=[*own.values(), *added])


def _with_parameters(docstring: str, flags: Mapping[str, Flag]) -> str:
    """Add the options to a NumPy-style docstring, just before its Returns section."""
    before, title, after = docstring.partition("\n\nReturns\n")
    unindented = [line for line in before.splitlines() if not line.startswith(" ")]
    described = {name.strip() for line in unindented for name in line.split(" : ")[0].split(",")}
    entries = [_described(name, flag) for name, flag in flags.items() if name not in described]
    return "\n".join([before, *entries]) + title + after


def _described(name: str, flag: Flag) -> str:
    """Return one option's entry in a Parameters section."""
    if isinstance(flag.kind, tuple):
        kind = "{" + ", ".join(f'"{choice}"' for choice in flag.kind) + "}"
    else:
        kind = flag.kind.__name__.lower() + (" or list" if flag.repeatable else "")
    text = flag.in_python or flag.text
    lines = textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")
    return f"{name}\n{lines}" if flag.in_python else f"{name} : {kind}\n{lines}"
