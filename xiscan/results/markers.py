"""The table of markers: a row for each label, class and gene."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from xiscan.columns import HIT_Q, Column, Pattern, PMethod, Scores, Status
from xiscan.design import Comparison
from xiscan.phrases import counted, natural_order
from xiscan.results.kind import Record, Result
from xiscan.results.ranking import POSITION, SUBSET, Ranked, RankedTable, SortKey, count_codes
from xiscan.results.rows import Rows, Text
from xiscan.results.summary import (
    MOST_LINES,
    about_label,
    about_test,
    aligned,
    gene_in,
    most_hits,
    one_line_each,
    printable,
    rows_of_families,
)
from xiscan.scoring.calibration import added_columns
from xiscan.scoring.class_scores import ABOUT_VALUES
from xiscan.settings import MarkerSettings, Settings
from xiscan.study.scale import ValueRange, ValueScale, marker_scale

COLUMNS = (
    Column("label", str, "The label that was scanned"),
    Column("class", str, "The class that is compared with the others"),
    Column("rank", int, "Position among the tested genes of this class"),
    Column("gene", str, "The gene's id, exactly as in the input"),
    Column("gene_name", str, "The gene's symbol, if the input has one"),
    Column("status", str, "ok, or why the gene cannot be tested", Status),
    Column("xi", float, "The coefficient ξ′ of this class against the others"),
    Column("p_value", float, "P-value of the chosen test"),
    Column("q_value", float, "P-value adjusted over the tested genes of this class"),
    Column("neg_log10_p", float, "−log10 of p_value; finite where that underflows"),
    Column("neg_log10_q", float, "−log10 of q_value; finite where that underflows"),
    Column("pattern", str, "Where the class lies among the others", Pattern),
    Column("auc", float, "Chance that a sample of the class is above another; ties count half"),
    Column("score", float, "Signed evidence of a shift, on the scale of a z-score"),
    Column("log2_fold_change", float, "log2 of the class's level over that of the others"),
    Column("mean_in", float, "Mean value in the class"),
    Column("mean_out", float, "Mean value in the others"),
    Column("detected_in", float, "Share of the class's values that are not zero"),
    Column("detected_out", float, "Share of the others' values that are not zero"),
    Column("n_in", int, "Samples of the class that have a value"),
    Column("n_out", int, "Other samples that have a value"),
    Column("p_method", str, "How p_value was obtained", PMethod),
)
_NO_FOLD_CHANGES = (
    "--sort-by specific goes by log2_fold_change, which is empty here, so the order is the usual "
    "one. If the values are logarithms, give their base, as in --value-scale log2."
)
_PSEUDOCOUNT = 1e-9  # scanpy's
_BYTES_PER_CELL = 100  # of a gene and class, while it is scored
_SPECIFIC_LOG2_CHANGE = 1.0
_FIRST_MARKERS = 5


class MarkerTable(RankedTable):
    key = ("label", "class", "gene")
    settings: MarkerSettings

    @classmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        own = [*COLUMNS, *added_columns(settings)]
        if settings is None:
            return [*own, POSITION, SUBSET]
        return [*own, POSITION] if "position" in settings.also else own

    @classmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        n_families = sum(comparison.n_families for comparison in comparisons)
        return n_families * (_BYTES_PER_CELL + 16 * len(added_columns(settings)))

    @cached_property
    def _values(self) -> ValueRange:
        return ValueRange()

    @cached_property
    def _shown(self) -> list[dict[str, int]]:
        """For each comparison, its classes but the reference, in order, with their codes."""
        shown = []
        for entry in self.record["labels"]:
            codes = {name: code for code, name in enumerate(entry["class_sizes"])}
            codes.pop(reference_of(entry, self.record), None)
            shown.append({name: codes[name] for name in sorted(codes, key=natural_order)})
        return shown

    @cached_property
    def _scale(self) -> tuple[ValueScale, list[str], list[str]]:
        """With its notes and warnings. It is known once every part is in."""
        return marker_scale(self.settings.value_scale, self._values, self.record)

    def n_families(self, comparison: int) -> int:
        return len(self._shown[comparison])

    def by_family(self, comparison: int, scores: Scores) -> Scores:
        self._values.add(scores)
        codes = list(self._shown[comparison].values())
        return {
            name: values[np.newaxis] if values.ndim == 1 else values.swapaxes(0, 1)[codes]
            for name, values in scores.items()
            if name not in ABOUT_VALUES
        }

    def sort_keys(self, scores: Scores) -> list[SortKey]:
        """Among genes that separate a class equally well, the larger effect comes first."""

        def by_effect(cells: np.ndarray) -> np.ndarray:
            if self._scale[0].name == "none":
                return -np.abs(scores["mean_in"].take(cells) - scores["mean_out"].take(cells))
            return -np.abs(self._fold_changes(scores, cells))

        return [*super().sort_keys(scores), by_effect]

    def arrange(self, ranked: Ranked) -> None:
        if self.settings.sort_by == "specific":
            is_large = self._fold_changes(ranked.scores, ranked.cells) > _SPECIFIC_LOG2_CHANGE
            ranked.put_first(_hits_that_are_up(ranked) & is_large)
        if self.settings.only is not None:
            ranked.is_listed = ranked.in_order("pattern") == Pattern[self.settings.only]

    def leading(self, ranked: Ranked, count: int) -> np.ndarray:
        is_up = _hits_that_are_up(ranked) & ranked.is_listed
        return super().leading(ranked, count) | (is_up & (is_up.cumsum(axis=1) <= count))

    def own_cells(
        self, ranked: Ranked, numbers: Scores, families: np.ndarray, names: Sequence[str]
    ) -> Rows:
        change = log2_fold_change(numbers["mean_in"], numbers["mean_out"], self._scale[0].name)
        cells: Rows = {
            "class": Text(list(self._shown[ranked.comparison]), families.astype(np.int32)),
            "log2_fold_change": change,
        }
        if not self._values.zero_is_undetected:
            cells |= {
                name: np.full(len(change), np.nan) for name in ("detected_in", "detected_out")
            }
        return cells

    def findings(self, ranked: Ranked) -> list[dict[str, Any]]:
        found, is_hit = super().findings(ranked), ranked.passes(HIT_Q)
        patterns = count_codes(ranked.in_order("pattern"), is_hit, Pattern)
        hits, scores = ranked.cells[is_hit], ranked.scores
        change, pattern = self._fold_changes(scores, hits), scores["pattern"].take(hits)
        is_opposed = np.where(
            pattern == Pattern.up, change < 0, (pattern == Pattern.down) & (change > 0)
        )
        opposed = np.bincount(hits[is_opposed] // is_hit.shape[1], minlength=len(found)).tolist()
        return [
            own | {"patterns": of_hits, "opposed_fold_changes": n}
            for own, of_hits, n in zip(found, patterns, opposed, strict=True)
        ]

    def describe(self, comparison: int, families: list[dict[str, Any]]) -> dict[str, Any]:
        counts: dict[str, Counter[str]] = {"p_methods": Counter(), "untested": Counter()}
        totals = dict.fromkeys(["tested", "hits", "opposed_fold_changes"], 0)
        for found in families:
            for name in totals:
                totals[name] += found[name]
            for name, total in counts.items():
                for word, count in found.pop(name).items():  # far quicker than `update`
                    total[word] += count
            del found["hit_q"], found["opposed_fold_changes"]
        return {
            **totals,
            "hit_q": HIT_Q,
            **{name: dict(total) for name, total in counts.items()},
            "classes": dict(zip(self._shown[comparison], families, strict=True)),
        }

    def finish(self) -> Result:
        result, (scale, notes, warnings) = super().finish(), self._scale
        record: Record = result.record | {"value_scale": scale.as_recorded()}
        record["notes"] = [*notes, *_about_opposed(record)]
        record["warnings"] = [*record["warnings"], *warnings]
        if self.settings.sort_by == "specific" and scale.name == "none":
            record["warnings"].append(_NO_FOLD_CHANGES)
        return replace(result, record=record)

    def _fold_changes(self, scores: Scores, cells: np.ndarray) -> np.ndarray:
        means = scores["mean_in"].take(cells), scores["mean_out"].take(cells)
        return log2_fold_change(*means, self._scale[0].name)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        record, table = result.record, result.uncut
        entries, rows = record["labels"], rows_of_families(table)
        if "subsets" in record:
            yield from ("", _heading(entries[0], record))
            lines = [line for entry in entries for line in _lines(table, entry, rows)]
            yield from one_line_each(record, lines)
            entries = []
        for entry in entries:
            yield from ("", about_label(entry), _heading(entry, record))
            shown = most_hits(_lines(table, entry, rows), MOST_LINES)
            yield from aligned([{k: line[k] for k in list(line)[2:]} for line in shown])
            if more := len(entry["classes"]) - len(shown):
                without = sum(not found["hits"] for found in entry["classes"].values())
                yield (
                    f"  and {counted(more, 'more class')}, with as many markers or fewer; "
                    f"{without:,} in all have none"
                )
            if untested := entry["untested"]:
                reasons = ", ".join(f"{n:,} {status}" for status, n in untested.items())
                yield f"Rows that could not be tested: {reasons}."
        yield ""


TABLE = MarkerTable


def reference_of(entry: dict[str, Any], record: Record) -> Any:
    """Return the class that one of the record's labels was compared with, or None."""
    return entry.get("reference", record["settings"]["reference"])


def log2_fold_change(mean_in: np.ndarray, mean_out: np.ndarray, scale: str) -> np.ndarray:
    """Return log2 of the ratio of two levels, given their means on the `ValueScale` of this name.

    It is NaN where it has no meaning: for a negative amount, and for nothing over nothing.
    """
    base, keeps_zero = ValueScale(scale).base, ValueScale(scale).keeps_zero
    with np.errstate(all="ignore"):
        if scale == "none":
            return np.full(mean_in.shape, np.nan)
        if base and not keeps_zero:
            return (mean_in - mean_out) * math.log2(base)
        meaningless = (np.minimum(mean_in, mean_out) < 0) | ((mean_in == 0) & (mean_out == 0))
        if base:
            mean_in, mean_out = (np.expm1(mean * math.log(base)) for mean in (mean_in, mean_out))
        change = np.log2((mean_in + _PSEUDOCOUNT) / (mean_out + _PSEUDOCOUNT))
    change[meaningless] = np.nan
    return change


def first_markers(patterns: Any, q_values: Any, count: int) -> np.ndarray:
    """Return the positions, among one class's ranked rows, of the markers to show first.

    They are its hits that are up, and other hits only where those are too few.
    """
    hits = np.flatnonzero(np.asarray(q_values, float) <= HIT_Q)
    is_up = np.asarray(patterns, object)[hits] == Pattern.up.name
    return np.concatenate([hits[is_up], hits[~is_up]])[:count]


def _hits_that_are_up(ranked: Ranked) -> np.ndarray:
    return ranked.passes(HIT_Q) & (ranked.in_order("pattern") == Pattern.up)


def _about_opposed(record: Record) -> Iterator[str]:
    opposed, hits = (
        sum(entry[name] for entry in record["labels"]) for name in ("opposed_fold_changes", "hits")
    )
    if not opposed:
        return
    is_paired = any(entry.get("paired") for entry in record["labels"])
    if record["strata"] or is_paired:
        why = "is over all samples, while the pattern and p-value compare like with like"
    else:
        why = "compares means, which a few large values can sway, and the pattern compares ranks"
    settings = record["settings"]
    has_effect = settings["test"] == "moderated" or "effect" in settings["also"]
    remedy = "The column effect allows for" if has_effect else "--also effect allows for"
    yield (
        f"In {opposed:,} of {counted(hits, 'hit')}, log2_fold_change points against the pattern: "
        f"it {why}." + (f" {remedy} the design." if record["strata"] or is_paired else "")
    )


def _heading(entry: dict[str, Any], record: Record) -> str:
    reference = reference_of(entry, record)
    others = "the rest" if reference is None else printable(reference)
    return f"Markers of each class against {others}, with {about_test(record['settings'])}:"


def _lines(table: Rows, entry: dict[str, Any], rows: dict[Any, range]) -> list[dict[str, Any]]:
    """Return a line of the summary for each class."""
    patterns, lines = cast(Text, table["pattern"]), []
    words = np.array([*patterns.words, None], object)
    for name, found in entry["classes"].items():
        own = rows.get((entry.get("subset"), entry["name"], name), range(0))
        at = slice(own.start, own.stop)
        first = first_markers(
            words[patterns.codes[at]], np.asarray(table["q_value"])[at], _FIRST_MARKERS
        )
        up, down = (found["patterns"].get(pattern, 0) for pattern in ("up", "down"))
        lines.append(
            {
                "entry": entry,
                "hits": found["hits"],
                "class": printable(name),
                "up": f"{up:,}",
                "down": f"{down:,}",
                "other": f"{found['hits'] - up - down:,}",
                "first markers (up, unless stated)": ", ".join(
                    _marker(table, own[i]) for i in first
                ),
            }
        )
    return lines


def _marker(table: Rows, row: int) -> str:
    name, pattern = gene_in(table, row), table["pattern"][row]
    return name if pattern == "up" else f"{name} ({pattern})"
