"""The lines that every kind of table's summary is made of."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from xiscan.columns import HIT_Q
from xiscan.phrases import as_option, counted, listed, natural_order, without_repeats
from xiscan.results.kind import Record
from xiscan.results.rows import Rows, Text

SHOWN_CLASSES = 12
MOST_LINES = 24  # of classes or labels, so that a summary stays on one screen
_MOST_SUBSET_LINES = 60


def about_run(record: Record) -> Iterator[str]:
    """What was read, and what was left out."""
    n_genes, n_samples = record["matrix"]["n_genes"], samples_in_input(record)
    yield f"Scanned {counted(n_genes, 'gene')} in {counted(n_samples, 'sample')}."
    if selection := about_genes(record):
        yield printable(selection)
    yield from (f"Note: {printable(note)}" for note in without_repeats(record["notes"], "note"))
    for reason, samples in record["dropped"].items():
        examples = ", ".join(map(printable, samples[:3])) + (", ..." if len(samples) > 3 else "")
        yield f"Dropped {counted(len(samples), 'sample')}: {printable(reason)} ({examples})."
    if (strata := record["strata"]) and not design_made_strata(record):  # else a note says it
        levels = counted(len(strata["class_sizes"]), "level")
        yield f"Compared within each {printable(strata['name'])} ({levels})."


def samples_in_input(record: Record) -> int:
    """The matrix that was scored has fewer if they were pooled, or a set for each label."""
    return record.get("design", {}).get("samples_in_input", record["matrix"]["n_samples"])


def design_made_strata(record: Record) -> bool:
    designs = record.get("design", {}).get("labels", {}).values()
    return any("paired" in design or "matched_on" in design for design in designs)


def about_genes(record: Record) -> str:
    """How many genes of the input were left out, and why; or nothing."""
    selection = record.get("gene_selection")
    if not selection:
        return ""
    reasons = [f"{selection['not_listed']:,} not listed in --genes"] * ("list" in selection)
    reasons += [
        f"{genes:,} by {as_option('--drop-gene', pattern)}"
        for pattern, genes in selection["dropped"].items()
    ]
    return f"Of the input's {counted(selection['in_input'], 'gene')}, left out {listed(reasons)}."


def about_label(label: dict[str, Any]) -> str:
    sizes = sorted(label["class_sizes"].items(), key=lambda item: -item[1])
    classes = ", ".join(f"{printable(name)} {size:,}" for name, size in sizes[:SHOWN_CLASSES])
    if len(sizes) > SHOWN_CLASSES:
        classes += f" and {len(sizes) - SHOWN_CLASSES:,} more"
    return (
        f"{printable(label['name'])}: {label['n']:,} samples in {len(sizes):,} classes ({classes})"
    )


def about_test(settings: dict[str, Any]) -> str:
    return f"q <= {HIT_Q} (--test {settings['test']}, --adjust {settings['adjust']})"


def rows_of_families(table: Rows) -> dict[tuple[str | None, ...], range]:
    """Return the rows of each subset, label and class. None stands for a column that it lacks."""
    columns = [table.get(name) for name in ("subset", "label", "class")]
    texts = [column for column in columns if isinstance(column, Text)]
    changes = np.any([np.diff(text.codes, prepend=-2) != 0 for text in texts], axis=0)
    starts = [*np.flatnonzero(changes).tolist(), len(changes)]
    return {
        tuple(None if column is None else column[start] for column in columns): range(start, stop)
        for start, stop in pairwise(starts)
    }


def gene_in(table: Rows, row: int) -> str:
    return printable(("gene_name" in table and table["gene_name"][row]) or table["gene"][row])


def most_hits(lines: list[dict[str, Any]], limit: int) -> list[dict[str, Any]]:
    """Return all the lines if they are few, and otherwise some of those with the most hits."""
    return lines if len(lines) <= limit else sorted(lines, key=lambda x: -x["hits"])[: limit // 2]


def one_line_each(record: Record, lines: list[dict[str, Any]]) -> Iterator[str]:
    """Yield a table of many comparisons. Each line has its record's "entry" and its "hits"."""
    subsets, body = record.get("subsets"), []
    several_labels = len({entry["name"] for entry in record["labels"]}) > 1
    shown = most_hits(
        lines, max(_MOST_SUBSET_LINES, len(record["labels"])) if subsets else MOST_LINES
    )
    for line in shown:
        entry, own = line["entry"], {name: line[name] for name in list(line)[2:]}
        sizes = sorted(entry["class_sizes"].items(), key=lambda item: natural_order(item[0]))
        classes = ", ".join(f"{printable(name)} {size:,}" for name, size in sizes)
        body.append(
            {
                "subset": printable(entry.get("subset", "")),
                "label": printable(entry["name"]) if several_labels else "",
                "samples": classes if len(sizes) == 2 else f"{entry['n']:,}",
                "hits": "" if "up" in own else f"{line['hits']:,}",
                **own,
            }
        )
    yield from aligned(body)
    if more := len(lines) - len(shown):
        yield f"  and {more:,} more, with as many hits or fewer; the run record has them all"
    for skipped in subsets["skipped"] if subsets else ():
        label = f", for {printable(skipped['label'])}" if several_labels else ""
        cause = printable(skipped["reason"].split(". ")[0].rstrip("."))
        yield f"  {printable(skipped['subset'])} is skipped{label}: {cause}."


def aligned(body: list[dict[str, str]]) -> Iterator[str]:
    """Rows of cells under their names, without the columns that are empty throughout."""
    if not body:
        return
    shown = [name for name in body[0] if any(line[name] for line in body)]
    lines = [shown, *([line[name] for name in shown] for line in body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  " + "  ".join(map(str.ljust, line, widths)).rstrip()


def printable(text: object) -> str:
    """Names come from files, and must not move the cursor or break the line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def two_digits(neg_log10: float) -> str:
    """A probability, also where the number itself underflows."""
    if not 300 < neg_log10 < np.inf:
        return f"{10.0**-neg_log10:.2g}"
    exponent = int(np.ceil(neg_log10))
    return f"{min(10 ** (exponent - neg_log10), 9.9):.1f}e-{exponent}"
