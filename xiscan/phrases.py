"""Numbers and names as people read them, alike in messages, summaries, plots and pages."""

from __future__ import annotations

import math
import re
import shlex
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from xiscan.errors import XiscanError, did_you_mean

_REPEATS_SHOWN, _ENDING = 3, 30
MISSING = "–"
UNTESTABLE = {
    "constant": "every sample has the same value",
    "single_class": "the samples with a value all belong to one class",
    "too_few": "fewer than 3 samples have a value",
    "filtered": "it is non-zero in fewer samples than --min-detected",
}


def quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:50]}…{text[-25:]}")


def some(names: Iterable[str], limit: int = 4) -> str:
    """The first few names, quoted."""
    first = list(islice(names, limit + 1))
    shown = ", ".join(map(quoted, first[:limit])) or "none"
    return f"{shown}, …" if len(first) > limit else shown


def as_option(option: str, value: str) -> str:
    """An option with its value, as it can be pasted into a shell."""
    return f"{option}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def without_repeats(remarks: Iterable[str], kind: str) -> list[str]:
    """Return the remarks, but only the first few of many that end alike, as those on each of a
    hundred labels do. `kind` is what they are called."""
    alike: dict[str, list[str]] = {}
    for remark in dict.fromkeys(remarks):
        alike.setdefault(re.sub(r"[\d,.]", "", remark)[-_ENDING:], []).append(remark)
    kept = []
    for own in alike.values():
        is_many = len(own) > 2 * _REPEATS_SHOWN
        kept += own[:_REPEATS_SHOWN] if is_many else own
        if is_many:
            more = counted(len(own) - _REPEATS_SHOWN, f"more {kind}")
            kept.append(f"{more} like those are in the run record.")
    return kept


def unknown_name(place: str, what: str, given: str, known: Iterable[str]) -> XiscanError:
    names = [name for name in known if name]
    offer = did_you_mean(given, names) or f" It has: {some(names, 20)}."
    return XiscanError(f"{place} has no {what} {given!r}.{offer}")


@contextmanager
def reading(name: str, kind: str, *faults: type[BaseException]) -> Iterator[None]:
    """Turn what a library raises about a damaged file into one message."""
    damage: tuple[type[BaseException], ...] = (OSError, EOFError, *faults)
    try:
        yield
    except (XiscanError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise XiscanError(f"{name}: cannot be read ({error.strerror}). Check the path.") from error
    except damage as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise XiscanError(
            f"{name}: cannot be read as {kind} ({cause}). "
            "It may be truncated or damaged: copy or export it again."
        ) from error


def visible(name: str) -> str:
    """Spell out control characters, which would steer a terminal or break an SVG file."""
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in ("Cc", "Cs") or character in "\ufffe\uffff"
        else character
        for character in name
    )


def natural_order(name: str) -> list[str | float]:
    """A sort key that puts "cluster 2" before "cluster 10", and "dose 0.25" before "dose 0.5"."""
    parts = re.split(r"(^-\d+(?:\.\d+)?|\d+(?:\.\d+)?)", name)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def fixed(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return MISSING
    return f"{round(value, digits) + 0.0:.{digits}f}"


def decimals_for(value: float, least: int) -> int:
    """Enough to show two digits of a small number, such as a sparse gene's ξ′."""
    if not 0 < abs(value) < math.inf:
        return least
    return max(least, min(1 - math.floor(math.log10(abs(value))), 7))


def significant(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def probability(neg_log10: float | None) -> str:
    """A p- or q-value from its logarithm, so that one too small for a float still prints."""
    if neg_log10 is None or math.isnan(neg_log10):
        return MISSING
    if math.isinf(neg_log10):
        return "0"
    if neg_log10 <= 3:
        return f"{10**-neg_log10:.3g}"
    exponent = math.ceil(neg_log10)
    mantissa = round(10 ** (exponent - neg_log10), 1)
    if mantissa == 10:
        mantissa, exponent = 1.0, exponent - 1
    return f"{mantissa:.1f}e-{exponent}"


def percent(share: float) -> str:
    """A level such as 95% or 99.9%, unrounded."""
    return f"{100 * share:.10g}%"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def gene_title(gene: str, gene_name: object) -> str:
    named = isinstance(gene_name, str) and gene_name and gene_name != gene
    return f"{gene_name} ({gene})" if named else gene
