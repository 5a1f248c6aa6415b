"""Which of the matrices in an AnnData or a MuData is meant."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.matrices.base import Matrix
from xiscan.phrases import as_option, some

_NAMED_AS_COUNTS = re.compile(r"layers/((raw|umi)[_. ]?)?counts?", re.IGNORECASE)


class Layer(NamedTuple):
    place: str  # 'X', 'raw/X' or 'layers/NAME'
    others: list[str]  # the matrices not chosen, as --layer takes them
    warnings: list[str]

    def describe(self, matrix: Matrix, log1p_record: Any) -> None:
        """Tell the matrix what its AnnData says of it. The record is uns['log1p'], or None."""
        matrix.other_layers = self.others
        matrix.warnings += self.warnings
        if matrix.dtype.kind == "f" and not _NAMED_AS_COUNTS.fullmatch(self.place):
            matrix.log_base = _log_base(log1p_record)


def _log_base(record: Any) -> float | None:
    """Return the base in scanpy's record. A record without one means natural logarithms."""
    if not hasattr(record, "get"):
        return None
    base = record.get("base")
    if base is None:
        return math.e
    try:
        base = float(np.asarray(base).item())
    except (TypeError, ValueError):
        return None
    return base if 1 < base < math.inf else None


def choose_layer(
    name: str, given: str | None, layers: Iterable[str], x: bool, raw: bool, prefix: str = ""
) -> Layer:
    """X, unless another is asked for. `prefix` is what --layer needs first, such as 'rna/'."""
    own = {"X": "X"} if x else {}
    own |= {"raw": "raw/X"} if raw else {}
    named = {key: f"layers/{key}" for key in layers if key is not None}
    places = own | named

    def layer(place: str, *warnings: str) -> Layer:
        names = {where: f".{key}" if key in named else key for key, where in own.items()}
        names |= {where: where if key in own else key for key, where in named.items()}
        others = [prefix + key for where, key in names.items() if where != place]
        return Layer(place, others, list(warnings))

    if given is None and not x:
        offered = some((prefix + key for key in places), 20)
        raise XiscanError(f"{name} has no X. Choose a matrix with --layer: {offered}.")
    if given is None:
        return layer("X")
    # These spellings are never ambiguous.
    exact = {f".{key}": place for key, place in own.items()}
    exact |= {place: place for place in (*own.values(), *named.values()) if "/" in place}
    if given in exact and given not in places:
        return layer(exact[given])
    candidates = [Candidate(prefix + key, place) for key, place in places.items()]
    chosen = choose(Question(name, "the matrix", "--layer", "layer"), candidates, prefix + given)
    if not (given in own and given in named):
        return layer(chosen.value)
    return layer(
        chosen.value,
        f"{name} has both layers[{given!r}] and .{given}, and layers[{given!r}] is scanned. "
        f"For the other, give {as_option('--layer', f'{prefix}.{given}')}; to confirm this "
        f"one, {as_option('--layer', f'{prefix}layers/{given}')}.",
    )


def choose_modality(name: str, given: str | None, names: Iterable[str]) -> tuple[str, str | None]:
    """The modality, and the layer within it: --layer is 'rna' or 'rna/counts'."""
    candidates = [Candidate(modality, modality) for modality in names]
    modality, _, layer = (given or "").partition("/")
    if len(candidates) == 1 and modality != candidates[0].name:
        return candidates[0].name, given
    question = Question(f"{name} is MuData", "the matrix", "--layer", "data set")
    if modality and modality not in (candidate.name for candidate in candidates):
        question = Question(name, "the matrix", "--layer", "modality")
    return choose(question, candidates, modality or None).name, layer or None
