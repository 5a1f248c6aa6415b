"""The page about a screen: the hits of each label, the leading pairs, and how to look at one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xiscan.errors import XiscanError
from xiscan.phrases import counted, some
from xiscan.report import heat_maps, methods, style
from xiscan.report.page import Block, Counts, CountsRow, Heading, Page, Plot, Plots, Section, Text
from xiscan.report.run import Run, about_run, facts_of_test, inspect_command
from xiscan.report.source import Source
from xiscan.report.table import Table, filters_for, hits_in, titles_of
from xiscan.results.screen import COLUMNS

_MOST_LISTED, _MOST_LABELS_DRAWN, _MOST_GENES_DRAWN = 500, 30, 50
_FIRST_HITS = 5
NO_RECORD = (
    "The table has no run record, so this report lacks the options, the labels without hits and "
    "the methods, and counts only the pairs that are in the table. Keep OUT.run.json beside OUT."
)
_CONFOUNDING = (
    "Labels such as mutations go with cancer type, with mutation burden and with each other, so a "
    "hit need not be that label's own doing. --strata and --covariate allow for such things."
)


def screen_page(
    table: pd.DataFrame, run: Run | None, source: Source | None, top_genes: int
) -> Page:
    """Lay out a screen. It needs nothing but the table and its record."""
    if absent := [x.name for x in COLUMNS if x.name not in table and x.name != "gene_name"]:
        raise XiscanError(
            f"The screen's table has no column {absent[0]!r}. Give it with all its columns."
        )
    table = table.sort_values("rank", kind="stable")
    rows_of = {str(name): rows for name, rows in table.groupby("label", sort=False, observed=True)}
    lines: list[dict[str, Any]] = [{"name": name, "hits": len(x)} for name, x in rows_of.items()]
    if run:
        lines = run.labels
    hits_of = {line["name"]: line["hits"] for line in lines}
    if odd := [name for name, rows in rows_of.items() if len(rows) > hits_of.get(name, 0)]:
        raise XiscanError(
            f"The table's rows for {odd[0]!r} are not those that its run record describes, so the "
            "two come from different runs. Run the screen again."
        )

    blocks: list[Block] = [*_counts(lines, rows_of), *_skipped(run)]
    if rows_of:
        blocks += [Heading("The leading pairs"), Plots([_leading_pairs(table, lines)])]
    if rows_of and run:
        blocks += _how_to_inspect(run, table.iloc[0])
    n_listed = sum(hits_of.values())
    results = Table(
        "screen",
        table,
        COLUMNS,
        hits_in(table),
        filters=filters_for(table, {"label": "All labels"}),
        notes=["An estimate of ξ′ falls below 0 by chance: read it as 0."]
        * bool((table["xi"] < 0).any()),
        if_absent="No pair in this table, which lists only those that passed",
    )
    if len(table) < n_listed:
        results.notes.insert(0, f"The table was cut to {len(table):,} of the {n_listed:,} pairs.")
    parts: list[Section | Table] = [Section("Hits by label", "Labels", blocks), results]
    page = Page(f"A screen of {counted(len(lines), 'label')}", [], parts, [], None)
    if run is None:
        page.findings.append((None, f"The table has {counted(len(table), 'pair')}."))
        page.warnings.append(NO_RECORD)
        return page
    page.findings.append((None, _summary(run)))
    page.about = about_run(run, facts_of_test(run), methods.of_screen(run))
    if not (run.input_options.strata or run.input_options.covariate):
        page.remarks.append(_CONFOUNDING)
    return page


def _summary(run: Run) -> str:
    totals, max_q = run.record["screen"], run.settings.max_q
    n_labels = sum(line["hits"] > 0 for line in run.labels)
    return (
        f"{totals['hits']:,} of {counted(totals['tested'], 'tested pair')} of a gene and a label "
        f"{'has' if totals['hits'] == 1 else 'have'} q ≤ {1 if max_q is None else max_q:g}, in "
        f"{counted(n_labels, 'label')}."
    )


def _counts(lines: list[dict[str, Any]], rows_of: dict[str, pd.DataFrame]) -> Iterator[Block]:
    with_hits = sorted((x for x in lines if x["hits"]), key=lambda x: (-x["hits"], x["name"]))
    rows = []
    for line in with_hits[:_MOST_LISTED]:
        name, own = line["name"], rows_of.get(line["name"])
        counts = [
            line.get("n"),
            min(line.get("class_sizes", {}).values(), default=None),
            line["hits"],
        ]
        first = "" if own is None else ", ".join(titles_of(own.head(_FIRST_HITS)))
        filters = None if own is None else {"label": name}
        rows.append(CountsRow(name, counts, first, filters=filters, hits_only=False))
    if rows:
        yield Counts(("Label", "Samples", "Smallest class", "Hits", "First hits"), rows)
    if more := len(with_hits) - len(rows):
        yield Text(f"The run record has {counted(more, 'more label')}, with as many hits or fewer.")
    if without := [line["name"] for line in lines if not line["hits"]]:
        yield Text(f"No hits for {counted(len(without), 'label')}: {some(without, 30)}")


def _skipped(run: Run | None) -> Iterator[Block]:
    names: dict[str, list[str]] = {}
    for line in run.record["labels"] if run else ():
        if "skipped" in line:
            names.setdefault(line["skipped"], []).append(line["name"])
    for reason, own in names.items():
        yield Text(f"Skipped {counted(len(own), 'label')}: {reason}: {some(own, 30)}", "muted")


def _leading_pairs(table: pd.DataFrame, lines: list[dict[str, Any]]) -> Plot:
    """Draw the labels with the best pairs, each bringing its best genes in turn."""
    labels = list(table["label"].unique()[:_MOST_LABELS_DRAWN])
    pairs = table[table["label"].isin(labels)].drop_duplicates(["label", "gene"])
    turn = pairs.groupby("label", observed=True).cumcount().to_numpy()
    genes = pairs.iloc[np.argsort(turn, kind="stable")].drop_duplicates("gene")[:_MOST_GENES_DRAWN]
    genes = genes.iloc[np.argsort([labels.index(name) for name in genes["label"]], kind="stable")]
    pairs = pairs[pairs["gene"].isin(genes["gene"])]

    sizes = {line["name"]: line.get("class_sizes", {}) for line in lines}
    rarer = {x: min(sizes[x], key=sizes[x].__getitem__) for x in labels if len(sizes[x]) == 2}
    marks = [
        "•" if name not in rarer else "▲" if highest == rarer[name] else "▼"
        for name, highest in zip(pairs["label"], pairs["highest_class"], strict=True)
    ]
    names = [f"{name}: {rarer[name]}" if name in rarer else name for name in labels]

    def grid(cells: Any) -> pd.DataFrame:
        wide = pairs.assign(cell=cells).pivot(index="label", columns="gene", values="cell")
        wide = wide.reindex(index=labels, columns=genes["gene"])
        return wide.set_axis(names).set_axis(titles_of(genes), axis=1)

    reach = max(float(np.ceil(pairs["neg_log10_p"].quantile(0.95))), 1)
    shades = style.NONE_TO_MOST.with_extremes(bad=style.BAND)
    legend = "−log10 p", ["0", f"≥ {reach:g}"]
    values, texts = grid(pairs["neg_log10_p"]), grid(marks).fillna("")
    draw = partial(heat_maps.named_grid, values, shades, (0, reach), legend, texts)
    caption = (
        f"The {counted(len(labels), 'label')} with the best pairs, and the best genes of each. "
        "▲ and ▼ say whether the gene is higher or lower in the class named after the label, "
        "which is the smaller of its two. A dot marks a hit of any other label. An empty cell is "
        "a pair that is not in the table."
    )
    description = f"The leading pairs, of the genes {', '.join(titles_of(genes))}"
    return Plot(draw, "leading pairs", description, caption)


def _how_to_inspect(run: Run, pair: pd.Series) -> Iterator[Block]:
    yield Heading("To look at one pair")
    yield Text("This draws the first pair. Change --label and --gene for another.", "muted")
    if run.settings.sample_table:
        run = replace(
            run, input_options=replace(run.input_options, strata=None, covariate=(), keep=())
        )
        yield Text(
            "inspect has no --sample-table, so this command leaves out --strata, --covariate and "
            "--keep, and its numbers will differ from the table's.",
            "muted",
        )
    yield Text(inspect_command(run, (None, pair["label"]), pair["gene"]), "command")
