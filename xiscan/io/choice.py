"""The one way to choose among columns or layers that could each be the one that is meant.

An option that is given is obeyed. Otherwise the candidates with the best standing remain, and if
they would give different tables, the input is refused with their names and the option.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from xiscan.errors import XiscanError
from xiscan.phrases import as_option, some, unknown_name

T = TypeVar("T")


class Standing(IntEnum):
    """How good a candidate's claim is. It never depends on the order of the candidates."""

    LAST_RESORT = 0  # a row counter or a leftover index, which never wins over another
    ORDINARY = 1
    PREFERRED = 2  # the format or a documented default says that this is the one


@dataclass(frozen=True)
class Candidate(Generic[T]):
    name: str  # what the user gives to the option to get this one
    value: T
    standing: Standing = Standing.ORDINARY


@dataclass(frozen=True)
class Question:
    """What is being chosen, in the words of a message."""

    place: str  # 'counts.h5ad'
    what: str  # 'the matrix', 'the sample ids'
    option: str  # '--layer'
    kind: str = "column"  # what a candidate is: 'column', 'layer', 'measure'


def choose(
    question: Question,
    candidates: Iterable[Candidate[T]],
    given: str | None = None,
    outcome: Callable[[T], object] | None = None,
) -> Candidate[T]:
    """The candidate that `given` names, or else the only one that can be meant.

    Candidates with equal `outcome` give the same table, so the first stands for them all.
    Without `outcome`, any two differ. It is called only where several remain.
    """
    gathered = list(candidates)
    if given is not None:
        named = [candidate for candidate in gathered if candidate.name == given]
        if not named:
            raise unknown_name(question.place, question.kind, given, (c.name for c in gathered))
        gathered = named
    if not gathered:
        raise XiscanError(f"{question.place} has no {question.kind} that can be {question.what}.")
    best = max(candidate.standing for candidate in gathered)
    first, *rivals = (candidate for candidate in gathered if candidate.standing == best)
    if rivals and (outcome is None or _differ(outcome, first, rivals)):
        raise undecided(question, [candidate.name for candidate in (first, *rivals)])
    return first


def _differ(
    outcome: Callable[[T], object], first: Candidate[T], rivals: list[Candidate[T]]
) -> bool:
    expected = outcome(first.value)
    return any(outcome(rival.value) != expected for rival in rivals)


def undecided(question: Question, names: Sequence[str]) -> XiscanError:
    """The refusal: it names the candidates, and how to ask for each."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) == 1:
        return XiscanError(
            f"{question.place} has {len(names)} {question.kind}s called {distinct[0]!r}, and they "
            "differ. Rename all but one."
        )
    ways = " or ".join(as_option(question.option, name) for name in distinct[:3])
    return XiscanError(
        f"{question.place}: the {question.kind}s {some(distinct, 20)} could each be "
        f"{question.what}, and they would give different tables. Choose one"
        f"{', as in' if len(distinct) > 3 else ':'} {ways}."
    )


def choice_note(question: Question, chosen: Candidate[T], among: Iterable[Candidate[T]]) -> str:
    """For the summary: what was taken, and how to get another."""
    others = list(dict.fromkeys(c.name for c in among if c.name != chosen.name))
    offer = f" For another ({some(others, 8)}), give {question.option}." if others else ""
    return f"{question.place}: the {question.kind} {chosen.name!r} is {question.what}.{offer}"
