"""The overview of a run with --by: the hits of each subset, and the genes that subsets share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from xiscan.columns import HIT_Q, Column
from xiscan.phrases import counted, natural_order
from xiscan.report import heat_maps, style
from xiscan.report.page import Block, Counts, CountsRow, Heading, Page, Plot, Plots, Section, Text
from xiscan.report.run import LabelKey, Run, inspect_command, title_of
from xiscan.report.table import hits_in, titles_of

_SUBSET = Column("subset", str, "The samples within which the row was tested, ranked and adjusted")
_MOST_DETAILED = 8  # subsets with a section of their own
_MOST_DRAWN = 20  # subsets in a figure
_MOST_FAMILIES = 3  # labels or classes whose shared genes are drawn
_MOST_GENES = 50
_FIRST_HITS = 6


@dataclass(frozen=True)
class Found:
    """What one subset gave for a label, or for one class of it."""

    key: LabelKey
    of_class: str | None
    recorded: dict[str, Any]  # the run record's entry for the label in this subset
    n_hits: int  # before any cut
    tested: pd.DataFrame  # in order of rank
    first_markers: str | None = None  # for a class, in place of its first hits
    is_mirror_image: bool = False  # of the other one of two classes, and so not drawn

    @property
    def subset(self) -> str:
        return str(self.key[0])

    @property
    def family(self) -> tuple[str, str | None]:
        """What is repeated across the subsets."""
        return self.key[1], self.of_class

    @cached_property
    def hits(self) -> pd.DataFrame:
        return self.tested[hits_in(self.tested)]


def with_subset(columns: Sequence[Column]) -> list[Column]:
    return [_SUBSET, *(column for column in columns if column.name != _SUBSET.name)]


def add_overview(page: Page, found: Sequence[Found], run: Run | None) -> set[LabelKey]:
    """Add the overview to a page, and return the subsets that deserve a section of their own."""
    hits_of: dict[LabelKey, int] = {}
    families: dict[tuple[str, str | None], list[Found]] = {}
    for each in found:
        hits_of[each.key] = hits_of.get(each.key, 0) + each.n_hits
        families.setdefault(each.family, []).append(each)
    with_hits = sorted(filter(hits_of.__getitem__, hits_of), key=lambda key: -hits_of[key])
    n_subsets, n_with_hits = (len({key[0] for key in keys}) for keys in (hits_of, with_hits))
    page.findings.append(
        (
            None,
            f"{n_with_hits:,} of {counted(n_subsets, 'subset')} "
            f"{'has' if n_with_hits == 1 else 'have'} hits at q ≤ {HIT_Q}; there are "
            f"{sum(hits_of.values()):,} in all.",
        )
    )

    blocks: list[Block] = [_counts(found, families)]
    skipped = run.record.get("subsets", {}).get("skipped", []) if run else []
    blocks += [
        Text(f"Skipped {title_of((x['subset'], x['label']))}: {x['reason']}") for x in skipped
    ]
    distinct = (own for own in families.values() if not all(x.is_mirror_image for x in own))
    by_hits = sorted(distinct, key=lambda family: -sum(each.n_hits for each in family))
    for family in by_hits[:_MOST_FAMILIES]:
        blocks += _shared(family, len(families) > 1)
    if len(by_hits) > _MOST_FAMILIES:
        blocks.append(Text(f"Shared genes are drawn for the {_MOST_FAMILIES} with the most hits."))
    if run and (best := next((each for each in found if len(each.hits)), None)):
        blocks.append(Text("To look at one gene in one subset:", "muted"))
        blocks.append(Text(inspect_command(run, best.key, best.hits["gene"].iloc[0]), "command"))
    detailed = (with_hits or list(hits_of))[:_MOST_DETAILED]
    if len(detailed) < len(hits_of):
        which = (
            f"the {len(detailed)} with the most hits" if with_hits else f"the first {len(detailed)}"
        )
        blocks.append(Text(f"Plots of single subsets follow for {which}. The table has them all."))
    name = (run and run.input_options.by) or "subset"
    page.parts.append(Section(f"Hits by {name}", "Subsets", blocks))
    return set(detailed)


def _counts(found: Sequence[Found], families: dict[tuple[str, str | None], list[Found]]) -> Counts:
    n_subsets_of = {
        name: pd.concat([each.hits["gene"].drop_duplicates() for each in family]).value_counts()
        for name, family in families.items()
    }
    several_labels = len({label for label, _ in families}) > 1
    rows = []
    for each in found:
        label, of_class = each.family
        about = [label] * several_labels + [of_class or ""] * (of_class is not None)
        name = f"{each.subset}: {', '.join(about)}" if about else each.subset
        alone = None
        if len(each.hits) == each.n_hits:
            alone = int((each.hits["gene"].map(n_subsets_of[each.family]) == 1).sum())
        counts = [each.recorded.get("n"), each.n_hits, alone]
        first = each.first_markers or ", ".join(titles_of(each.hits.head(_FIRST_HITS)))
        filters = {"subset": each.subset, "label": label} | (
            {"class": of_class} if of_class else {}
        )
        rows.append(CountsRow(name, counts, first, filters=filters))
    return Counts(("Subset", "Samples", "Hits", "In no other", "First hits"), rows)


def _shared(family: Sequence[Found], is_named: bool) -> Iterator[Block]:
    """Show which genes are hits in several subsets, and how many each pair of subsets shares."""
    drawn = sorted((each for each in family if len(each.hits)), key=lambda each: -each.n_hits)
    if len(drawn) < 2:
        return
    name = ": ".join(filter(None, family[0].family))
    yield Heading(
        f"Genes that subsets share, for {name}" if is_named else "Genes that subsets share"
    )
    yield Text(
        "A gene that is a hit in one subset and not in another need not differ between them: the "
        "other may have fewer samples, or express it less.",
        "muted",
    )
    if any(len(each.hits) < each.n_hits for each in drawn):
        yield Text("The table was cut, so only the hits that it holds are compared.")
    if len(drawn) > _MOST_DRAWN:
        yield Text(f"These plots show the {_MOST_DRAWN} subsets with the most hits.")
    drawn = sorted(drawn[:_MOST_DRAWN], key=lambda each: natural_order(each.subset))
    yield Plots([*_genes_plot(drawn, name), _overlap_plot(drawn, name)])


def _genes_plot(drawn: Sequence[Found], name: str) -> Iterator[Plot]:
    hits = pd.concat([each.hits.drop_duplicates("gene") for each in drawn])
    genes = hits.assign(title=titles_of(hits)).groupby("gene")
    totals = genes.agg(
        n=("rank", "size"), evidence=("neg_log10_p", "sum"), title=("title", "first")
    )
    totals = totals[totals["n"] > 1].sort_values(["n", "evidence"], ascending=False, kind="stable")
    if totals.empty:
        return
    shown = totals.head(_MOST_GENES)

    def by_subset(column: str) -> pd.DataFrame:
        cells = {
            each.subset: each.tested.drop_duplicates("gene").set_index("gene")[column]
            for each in drawn
        }
        return pd.DataFrame(cells).reindex(shown.index).set_axis(list(shown["title"])).T

    if "effect" in hits:
        values = by_subset("effect")
        reach = float(f"{np.nanquantile(values.abs(), 0.95):.2g}") or 1
        scale = (
            style.LOW_TO_HIGH,
            (-reach, reach),
            ("effect", [f"≤ -{reach:g}", "0", f"≥ {reach:g}"]),
        )
    elif "auc" in hits:
        values = by_subset("auc")
        scale = style.LOW_TO_HIGH, (0, 1), ("AUC", ["0: lower", "0.5", "1: higher"])
    else:
        values = by_subset("neg_log10_q")
        reach = max(float(np.ceil(np.nanquantile(values, 0.95))), 2)
        scale = style.NONE_TO_MOST, (0, reach), ("−log10 q", ["0", f"≥ {reach:g}"])
    marks = (by_subset("q_value") <= HIT_Q).map(lambda is_hit: "•" if is_hit else "")
    caption = (
        f"{counted(len(totals), 'gene')} {'is a hit' if len(totals) == 1 else 'are hits'} in two "
        "or more of these subsets. A dot marks a hit."
    )
    caption += f" The {len(shown)} shared most widely are drawn." * (len(shown) < len(totals))
    caption += " Grey cells were not tested, or are not in the table." * bool(
        values.isna().any(axis=None)
    )
    description = f"Genes that subsets share: {', '.join(shown['title'])}"
    draw = partial(heat_maps.named_grid, values, *scale, marks)
    yield Plot(draw, f"shared genes {name}", description, caption)


def _overlap_plot(drawn: Sequence[Found], name: str) -> Plot:
    hits = {each.subset: set(each.hits["gene"]) for each in drawn}
    shared = [[len(one & other) for other in hits.values()] for one in hits.values()]
    counts = pd.DataFrame(shared, list(hits), list(hits))
    shares = counts.div(np.diag(counts), axis=0)
    legend = "share of the row's hits", ["0", "50%", "100%"]
    marks = counts.map("{:,}".format)
    draw = partial(heat_maps.named_grid, shares, style.NONE_TO_MOST, (0, 1), legend, marks)
    caption = "The number of genes that are hits in both subsets, in either direction."
    return Plot(draw, f"overlap {name}", "Hits that each pair of subsets shares", caption)
