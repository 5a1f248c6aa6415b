"""Find the gene that the user named."""

from __future__ import annotations

from collections.abc import Sequence

from xiscan.errors import XiscanError, did_you_mean
from xiscan.phrases import counted


def find_gene(
    wanted: str,
    ids: Sequence[str],
    names: Sequence[str | None] | None,
    occurrence: int | None,
    place: str,
) -> int:
    """Its position, looked up by id and then by symbol. Never a guess among several."""
    ids = [str(gene) for gene in ids]
    symbols = [] if names is None else [name if isinstance(name, str) else "" for name in names]
    for known in (ids, symbols):
        found = [index for index, text in enumerate(known) if text and text == wanted]
        if found:
            break
    else:
        raise XiscanError(f"{place} has no gene {wanted!r}.{_suggest(wanted, ids, symbols)}")

    if occurrence is None and len(found) > 1:
        choice = f"--occurrence 1 to {len(found)}, counted in the matrix's order"
        distinct = list(dict.fromkeys(ids[index] for index in found))
        if len(distinct) == len(found):
            shown = ", ".join(map(repr, distinct[:5])) + (", …" if len(found) > 5 else "")
            choice = f"its id ({shown})"
        raise XiscanError(f"{place} has {len(found)} genes named {wanted!r}. Choose with {choice}.")
    if (occurrence or 1) > len(found):
        raise XiscanError(
            f"{place} has {counted(len(found), 'gene')} named {wanted!r}, "
            f"so --occurrence cannot be {occurrence}."
        )
    return found[(occurrence or 1) - 1]


def _suggest(wanted: str, ids: list[str], symbols: list[str]) -> str:
    known = [text for text in (*ids, *symbols) if text]
    folded = wanted.strip().casefold()
    # Another case, or an id with a version or a second part, beats any other resemblance.
    close = [
        text
        for text in known
        if folded in (lower := text.casefold(), lower.split(".")[0], *lower.split("|"))
    ]
    if close:
        return f" Did you mean {' or '.join(map(repr, list(dict.fromkeys(close))[:3]))}?"
    examples = ", ".join(map(repr, ids[:3]))
    return did_you_mean(wanted, known) or f" Its gene ids look like {examples}."
