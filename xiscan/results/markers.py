"""The table of markers: a row for each label, class and gene."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from xiscan.columns import HIT_Q, Column, Pattern, PMethod, Status
from xiscan.design import Comparison
from xiscan.results.class_rankings import OF_EVERY_GENE, ClassRankings, genes_kept
from xiscan.results.decoding import decode
from xiscan.results.fold_change import ValueRange, ValueScale, log2_fold_change
from xiscan.results.kind import CELL_BYTES, Record, Result, ResultTable
from xiscan.results.marker_summary import summarise_markers
from xiscan.results.ranking import Genes
from xiscan.results.rows import Rows, Text, stacked, take_rows
from xiscan.results.scan import EXTRA_COLUMNS, count_codes, findings
from xiscan.results.wording import natural_order
from xiscan.scoring.scorer import Scores
from xiscan.scoring.significance import named_test
from xiscan.settings import MarkerSettings, Settings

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
_AMONG_ALL_DEPTHS = (
    "The pattern, auc and p-value compare samples of like depth. The means and fold change are "
    "over all samples, so for a few genes they can point the other way."
)
_ROW_BYTES = len(COLUMNS) * CELL_BYTES // 2  # many of its cells are a byte until they are written
_BYTES_OF_EVERY_GENE = sum(np.dtype(kind).itemsize for kind in OF_EVERY_GENE.values())


class MarkerTable(ResultTable):
    key = ("label", "class", "gene")
    settings: MarkerSettings

    def __init__(self, genes: Genes, record: Record, settings: MarkerSettings) -> None:
        super().__init__(genes, record, settings)
        self._values = ValueRange()
        self._rankings = [
            ClassRankings(genes, len(label["class_sizes"]), settings) for label in record["labels"]
        ]

    @classmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        has_position = settings is None or "position" in settings.also
        return [*COLUMNS, *(EXTRA_COLUMNS["position"] if has_position else ())]

    @classmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        """Under --top, the rows that are kept count among the scorer's working bytes."""
        n_classes = sum(c.n_families for c in comparisons)
        is_bounded = genes_kept(cast(MarkerSettings, settings), n_classes) is not None
        return n_classes * (_BYTES_OF_EVERY_GENE + (0 if is_bounded else _ROW_BYTES))

    def add(self, genes: range, scores: list[Scores]) -> None:
        for rankings, numbers in zip(self._rankings, scores, strict=True):
            rankings.add(genes, numbers)
            self._values.add(numbers)

    def finish(self) -> Result:
        settings, scale = self.settings, self._scale()
        tables, labels = [], []
        for label, rankings in zip(self.record["labels"], self._rankings, strict=True):
            classes = list(label["class_sizes"])
            shown = {
                name: j
                for j, name in enumerate(classes)
                if name != label.get("reference", settings.reference)
            }
            shown = {name: shown[name] for name in sorted(shown, key=natural_order)}
            ranked, log_q = rankings.finish(list(shown.values()))
            tables.append(self._rows(label["name"], classes, ranked, scale.name))
            labels.append(label | _findings(shown, rankings.of_every_gene, log_q))
        names = [column.name for column in self.columns(settings) if column.name in tables[0]]
        table = {name: stacked(tables, name) for name in names}

        is_hit = np.asarray(table["neg_log10_q"]) >= -math.log10(HIT_Q)
        cautions = named_test(settings.test).cautions(
            settings, np.asarray(table["p_value"]), is_hit
        )
        record: Record = {
            **self.record,
            "labels": labels,
            "value_scale": scale.as_recorded(),
            "notes": [],
            "warnings": list(cautions),
        }
        if scale.because:
            record["warnings" if scale.is_doubtful else "notes"].append(scale.remark())
        if doubt := self._doubt_about(scale):
            record["warnings"].append(doubt)
        if record["input_options"].get("depth") == "match":
            record["notes"].append(_AMONG_ALL_DEPTHS)
        return Result(table, _cut(table, settings), record, table)

    def _was_scaled_here(self) -> bool:
        designs = self.record.get("design", {}).get("labels", {})
        return any(facts.get("normalised") for facts in designs.values())

    def _scale(self) -> ValueScale:
        given = self.settings.value_scale
        if self._was_scaled_here() and given != "none":
            return ValueScale("linear")
        return ValueScale.judged_from(self._values) if given == "auto" else ValueScale(given)

    def _doubt_about(self, scale: ValueScale) -> str | None:
        given, depth = self.settings.value_scale, self.record["input_options"].get("depth")
        if given not in ("auto", scale.name):
            return (
                f"--value-scale {given} does not apply, since xiscan has scaled the counts itself, "
                "and taken no logarithm. The fold changes are those of the scaled counts."
            )
        if given.startswith("log") and self._values.are_too_large_for_logarithms:
            return (
                f"The values reach {self._values.largest:,.0f}, which is too large for logarithms, "
                f"so log2_fold_change is wrong with --value-scale {given}. Leave that option out."
            )
        if depth == "match" and self._values.is_whole and not self._was_scaled_here():
            return (
                "The means and fold changes are of raw counts, so they follow sequencing depth, "
                "and can contradict the pattern. Add --normalise total."
            )
        return None

    def _rows(self, label: str, classes: list[str], ranked: Scores, scale: str) -> Rows:
        ranked["log2_fold_change"] = log2_fold_change(ranked["mean_in"], ranked["mean_out"], scale)
        positions, ranks = ranked.pop("gene"), ranked.pop("rank")
        if "position" in self.settings.also:
            ranked["position"] = self.genes.places_in_input(positions)
        return {
            "label": Text([label], np.zeros(len(ranks), np.intp)),
            "rank": np.ma.masked_array(ranks, ranked["status"] != Status.ok),
            **self.genes.cells(positions),
            **decode(ranked, self.columns(self.settings), classes),
        }

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        return summarise_markers(result.for_summary, result.record)


TABLE = MarkerTable


def _findings(classes: dict[str, int], codes: Scores, log_q: np.ndarray) -> dict[str, Any]:
    """What the run record says of a label and of each of its classes, counted before any cut."""
    of_class = {}
    for name, j in classes.items():
        is_hit = log_q[j] <= math.log(HIT_Q)
        of_class[name] = findings(codes["status"][j], codes["p_method"][j], int(is_hit.sum()))
        of_class[name]["patterns"] = count_codes(codes["pattern"][j][is_hit], Pattern)
    counts: dict[str, Counter[str]] = {"p_methods": Counter(), "untested": Counter()}
    for found in of_class.values():
        del found["hit_q"]
        for kind, total in counts.items():
            total.update(found.pop(kind))
    return {
        **{kind: sum(found[kind] for found in of_class.values()) for kind in ("tested", "hits")},
        "hit_q": HIT_Q,
        **{kind: dict(total) for kind, total in counts.items()},
        "classes": of_class,
    }


def _cut(table: Rows, settings: Settings) -> Rows:
    """The rows that `max_q`, and then `top`, leave of each class."""
    if settings.top is None and settings.max_q is None:
        return table
    q_values = np.asarray(table["q_value"])
    kept = np.ones(len(q_values), bool) if settings.max_q is None else q_values <= settings.max_q
    if settings.top is not None:
        so_far = np.append(0, kept.cumsum())
        first_of_class = np.arange(len(kept)) + 1 - np.ma.getdata(cast(np.ndarray, table["rank"]))
        kept &= so_far[1:] - so_far[first_of_class] <= settings.top
    return take_rows(table, np.flatnonzero(kept))
