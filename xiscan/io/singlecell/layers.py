"""Which of the matrices in an AnnData or a MuData is meant."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.phrases import as_option, some


class Layer(NamedTuple):
    place: str  # 'X', 'raw/X' or 'layers/NAME'
    warnings: list[str]


def choose_layer(
    name: str, given: str | None, layers: Iterable[str], x: bool, raw: bool, prefix: str = ""
) -> Layer:
    """X, unless another is asked for. `prefix` is what --layer needs first, such as 'rna/'."""
    own = {"X": "X"} if x else {}
    own |= {"raw": "raw/X"} if raw else {}
    named = {key: f"layers/{key}" for key in layers if key is not None}
    places = own | named
    if given is None and not x:
        offered = some((prefix + key for key in places), 20)
        raise XiscanError(f"{name} has no X. Choose a matrix with --layer: {offered}.")
    if given is None:
        return Layer("X", [])
    # These spellings are never ambiguous.
    exact = {f".{key}": place for key, place in own.items()}
    exact |= {place: place for place in (*own.values(), *named.values()) if "/" in place}
    if given in exact and given not in places:
        return Layer(exact[given], [])
    candidates = [Candidate(prefix + key, place) for key, place in places.items()]
    chosen = choose(Question(name, "the matrix", "--layer", "layer"), candidates, prefix + given)
    if not (given in own and given in named):
        return Layer(chosen.value, [])
    return Layer(
        chosen.value,
        [
            f"{name} has both layers[{given!r}] and .{given}, and layers[{given!r}] is scanned. "
            f"For the other, give {as_option('--layer', f'{prefix}.{given}')}; to confirm this "
            f"one, {as_option('--layer', f'{prefix}layers/{given}')}."
        ],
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
