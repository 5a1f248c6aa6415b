"""The options as Python keywords: their types, and what makes a function of the library take them.

Type checkers cannot read the fields that declare the options, so each has one line here.
tests/test_typing.py keeps the two equal.
"""

from __future__ import annotations

import inspect
import json
import re
import shlex
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from functools import cache, wraps
from os import PathLike
from typing import Any, TypedDict, TypeVar, cast

from xiscan.errors import did_you_mean, worded_by
from xiscan.settings import Declared, Flag, flags_of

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


class ScreenKeywords(TableKeywords, total=False):
    sample_table: str | PathLike[str] | None


class AnalysisKeywords(ScanKeywords, MarkerKeywords, total=False):
    pass


def pick(kind: type[Options], given: Mapping[str, Any]) -> Options:
    """Build a set of options from those keywords that are its fields."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in names if name in given})


def public(
    *kinds: type, without: Sequence[str] = (), defaults: Mapping[str, Any] | None = None
) -> Callable[[Function], Function]:
    """Make a function part of the library, with the options that these dataclasses declare.

    If it has a ** parameter, that stands for all the options but `without`: they appear in its
    signature with their defaults, and any other keyword is a TypeError. Each option that it takes
    and does not describe is added to the Parameters section of its docstring. Its errors and
    warnings name keywords where they were written with flags. `defaults` are those that differ from
    the declared ones.
    """
    declared = {
        name: (flag, (defaults or {}).get(name, getattr(kind, name)))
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
            given = [*arguments, *keywords.values()]
            with worded_by(lambda message: with_keywords(message, kinds, known, given)):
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
    text = flag.in_python or with_keywords(flag.text)
    text = re.sub(r"'([^' ]*\*[^' ]*)'", r'``"\1"``', text)  # a bare * would begin italics
    lines = textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")
    return f"{name}\n{lines}" if flag.in_python else f"{name} : {kind}\n{lines}"


_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_FLAG = r"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)"
_VALUE = re.compile(
    r"""(?P<joint>[ =])(?:(?P<quoted>(?:'[^']*'|"[^"]*")+)|(?P<word>[^\s()]*[^\s().,;:]))"""
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e-?\d+)?")
_END_OF_CLAUSE = re.compile(r"[.,;:)]|$|( or| and)? --")
_NEVER_VALUES = re.compile(r"again|alone|and|first|here|instead|only|or|out|there|too|--.*")


def with_keywords(
    message: str,
    kinds: Iterable[type] = (),
    parameters: Iterable[str] = (),
    given: Iterable[object] = (),
) -> str:
    """Reword a message for Python: --depth thin becomes depth="thin", and --pool `pool`.

    The flags that change are those of any Declared class, of `kinds`, and of a function's own
    `parameters`. Users' text does not: that in quotes, and the arguments that were `given`.
    """
    if "--" not in message:
        return message
    flags = _flags_by_name((*_descendants(Declared), *kinds), tuple(parameters))
    texts = [str(text) for text in given if isinstance(text, str | PathLike)]
    kept = [re.escape(text) for text in texts if re.search(r"[\s(]--", text)]
    pattern = re.compile("|".join([*kept, _QUOTED, _FLAG]))

    def option_at(match: re.Match[str] | None) -> tuple[str, str | None, int] | None:
        """Return the keyword, its value as Python text, and where the two end."""
        name = (match["name"] or "").replace("-", "_") if match else ""
        if match is None or name not in flags:
            return None
        if flags[name].kind is bool:
            return name, "True", match.end()
        value = _VALUE.match(message, match.end())
        if value and (literal := _as_literal(value, flags[name], texts)):
            return name, literal, value.end()
        return name, None, match.end()

    pieces, place = [], 0
    while match := pattern.search(message, place):
        pieces.append(message[place : match.start()])
        values: dict[str, list[str | None]] = {}
        place, found = match.end(), option_at(match)
        while found:  # flags in a row become one list of keywords
            name, literal, place = found
            values.setdefault(name, []).append(literal)
            is_spaced = message[place : place + 1] == " "
            found = option_at(pattern.match(message, place + 1)) if is_spaced else None
        pieces.append(", ".join(_as_keyword(*each) for each in values.items()) or match[0])
    return "".join([*pieces, message[place:]])


@cache
def _flags_by_name(kinds: tuple[type, ...], parameters: tuple[str, ...]) -> dict[str, Flag]:
    flags = dict.fromkeys(["labels", "label", *parameters], Flag(None, object, ""))
    for kind in kinds:
        for name, flag in flags_of(kind).items():
            flags[name] = flag.with_choices_of(flags.get(name, flag))
    return flags


def _descendants(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [each for child in children for each in (child, *_descendants(child))]


def _as_literal(value: re.Match[str], flag: Flag, given: Sequence[str]) -> str | None:
    """Return what follows a flag as Python text; None if it is the sentence going on."""
    word, message = value["word"], value.string
    if word is None:
        try:
            return json.dumps(shlex.split(value["quoted"])[0], ensure_ascii=False)
        except ValueError:  # a quote within it, escaped as in Python
            return None
    if isinstance(flag.kind, tuple):
        return f'"{word}"' if word in flag.kind else None
    if flag.kind in (int, float, object) and _NUMBER.fullmatch(word):
        return word
    if flag.kind in (int, float):
        return word if word == flag.metavar else None
    is_value = value["joint"] == "=" or (
        not _NEVER_VALUES.fullmatch(word)
        and word != (flag.metavar or "file").lower()  # as in "the --labels file"
        and (
            not re.fullmatch(r"[a-z']+", word)
            or word in ("none", *given)
            or repr(word) in message
            or _END_OF_CLAUSE.match(message, value.end()) is not None
        )
    )
    return json.dumps(word, ensure_ascii=False) if is_value else None


def _as_keyword(name: str, values: Sequence[str | None]) -> str:
    literals = [value for value in values if value is not None]
    if not literals:
        return f"`{name}`"
    return f"{name}={literals[0]}" if len(literals) == 1 else f"{name}=[{', '.join(literals)}]"
