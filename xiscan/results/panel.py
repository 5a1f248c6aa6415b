"""The table of a panel, that of every gene given the starting genes, and their summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.columns import Column
from xiscan.phrases import counted, fixed
from xiscan.results.kind import Record
from xiscan.results.ranking import Genes
from xiscan.results.rows import Rows, Text
from xiscan.results.summary import about_label, aligned, printable
from xiscan.scoring.panel.joint import conditional

if TYPE_CHECKING:
    from xiscan.scoring.panel.selection import Step, Verdict

TABLE_NAME = "panel"
CONDITIONAL_TABLE_NAME = "panel-conditional"
NO_BETTER_THAN_CHANCE = (
    "No panel clearly beats chance on held-out samples, so do not rely on these genes. "
    "Their xi may be high only because they were chosen on the same samples."
)
_FEW_UNITS = 8


def about_verdict(verdict: Verdict, units: Mapping[str, Any] | None) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on how far the cross-validation can be trusted."""
    notes, warnings = [], [NO_BETTER_THAN_CHANCE] if verdict.suggested_size is None else []
    if units and warnings and verdict.holds_among_samples:
        notes.append(
            f"The panel does better than chance on these samples, but the {units['n']:,} values of "
            f"{units['name']} are too few, or disagree too much, to show that it would on others."
        )
    elif units and not warnings and units["n"] < _FEW_UNITS:
        notes.append(
            f"With only {units['n']} values of {units['name']}, a gene that merely differs between "
            "them can fit the classes by luck. Confirm the panel on others."
        )
    return notes, warnings


def about_small_classes(n_classes: int, voters: int) -> str:
    return (
        f"With fewer than {voters} samples, {counted(n_classes, 'class')} can hardly win a vote of "
        f"the {voters} nearest, so the held-out figures are too low even for perfect markers. "
        f"--min-class-size {voters} leaves such classes out."
    )


class GeneStatus(IntEnum):
    ok = 0
    constant = 1
    missing = 2
    filtered = 3
    start = 4


READ_AS = tuple(status for status in GeneStatus if status != GeneStatus.start)

COLUMNS = (
    Column("step", int, "The order in which the genes were chosen"),
    Column("gene", str, "The gene's id, exactly as in the input"),
    Column("gene_name", str, "The gene's symbol, if the input has one"),
    Column("xi", float, "ξ′ of the panel so far, on the samples that chose it: too high"),
    Column("xi_conditional", float, "The share of what was unexplained that this gene explains"),
    Column("xi_held_out", float, "ξ′ of panels of this size, on samples that did not choose them"),
    Column("accuracy_held_out", float, "The share of those samples given their true class"),
    Column("chosen_in", float, "The share of folds whose panel has this gene"),
)


@dataclass(frozen=True)
class Panel:
    table: Rows
    record: Record
    ranks: np.ndarray  # centred: samples × the panel's genes
    classes: np.ndarray  # of those samples, as places in the record's sorted classes


def panel_rows(
    genes: Genes,
    steps: Sequence[Step],
    verdict: Verdict | None,
    fold_panels: Sequence[Sequence[int]],
) -> Rows:
    chosen, xi = np.array([step.gene for step in steps]), np.array([step.xi for step in steps])
    empty = np.full(len(steps), np.nan)
    in_folds = [np.isin(chosen, panel) for panel in fold_panels]
    return {
        "step": np.arange(1, len(steps) + 1),
        **genes.cells(chosen),
        "xi": xi,
        "xi_conditional": conditional(xi, np.append(0, xi[:-1])),
        "xi_held_out": verdict.xi if verdict else empty,
        "accuracy_held_out": verdict.accuracy if verdict else empty.copy(),
        "chosen_in": np.mean(in_folds, axis=0) if in_folds else empty.copy(),
    }


def conditional_rows(
    genes: Genes, xi: np.ndarray, xi_of_start: float, status: np.ndarray, n_missing: np.ndarray
) -> Rows:
    """`xi` is that of the starting genes with each gene in turn. The best come first."""
    unscored = status != GeneStatus.ok
    xi = np.where(unscored, np.nan, xi)
    by_id = np.array(sorted(range(len(xi)), key=genes.ids.__getitem__))
    order = by_id[np.argsort(-xi[by_id], kind="stable")]
    return {
        "rank": np.ma.masked_array(np.arange(1, len(xi) + 1), unscored[order]),
        **genes.cells(order),
        "xi": xi[order],
        "xi_conditional": conditional(xi[order], xi_of_start),
        "n_missing": n_missing[order],
        "status": Text([word.name for word in GeneStatus], status[order]),
    }


def shown_rows(table: Rows) -> list[dict[str, str]]:
    """The cells as people read them; empty where there is no value."""

    def cell(name: str, row: int) -> str:
        value = table[name][row]
        if isinstance(value, float):
            return "" if np.isnan(value) else fixed(value, 2 if name == "chosen_in" else 3)
        return "" if value is None else printable(value)

    return [{name: cell(name, row) for name in table} for row in range(len(table["gene"]))]


def finding(panel: Panel) -> str:
    """What the cross-validation says, in a sentence or two."""
    held_out = panel.record["panel"]["held_out"]
    if held_out is None:
        return "Without folds there is no fair measure of this panel: xi is too high."
    size, accuracies = held_out["suggested_size"], np.asarray(panel.table["accuracy_held_out"])
    if size is None:
        return "No panel clearly beats chance on held-out samples, so no size is suggested."
    balanced = panel.record["settings"]["balance"]
    beyond = "a larger --size may gain more" if size == len(accuracies) else "more gain little"
    return (
        f"Suggested size: {counted(size, 'gene')}; {beyond}. "
        f"Held-out {'balanced ' * balanced}accuracy is {accuracies[size - 1]:.2f} there, against "
        f"{held_out['chance_accuracy']:.2f} for {'any' if balanced else 'the best'} blind guess."
    )


def about_search(record: Record) -> str:
    searched, eligible = record["panel"]["most_searched"], record["panel"]["genes"]["ok"]
    free = eligible - len(record["settings"]["start"])
    if not searched:
        return "All the genes were given with --start."
    if searched >= free:
        return f"Each step searched all of {counted(free, 'candidate gene')} that were left."
    return (
        f"Each step searched a shortlist of up to {searched:,} of the {free:,} candidate genes; "
        "--shortlist 0 searches them all."
    )


def summary(panel: Panel) -> Iterator[str]:
    """The findings, as lines for a terminal."""
    record = panel.record
    yield about_label(record["labels"][0])
    if units := record["panel"]["units"]:
        yield f"Kept together: the samples of each {printable(units['name'])} ({units['n']:,})."
    yield about_search(record)
    yield from aligned(shown_rows(panel.table))
    yield finding(panel)
