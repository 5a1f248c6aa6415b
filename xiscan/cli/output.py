"""What `scan` and `merge` hand back: the table, and a summary on standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from xiscan.engine.merge import Result
from xiscan.errors import XiscanError
from xiscan.io.atomic import StrPath
from xiscan.io.phrases import counted
from xiscan.io.results.files import Record, check_results_path, write_results
from xiscan.io.results.rows import Rows

TOP_GENES = 10
SHOWN_CLASSES = 12
MULTISCALE_HINT = (
    "This test sees fine structure well, but is weak on plain shifts in level or spread.\n"
    "If those matter too, as in differential expression, --test multiscale adds them."
)


def check_destination(output: Path | None, inputs: Iterable[StrPath]) -> None:
    if not _is_standard_output(output):
        check_results_path(Path(str(output)), inputs)


def deliver(result: Result, output: Path | None, quiet: bool) -> Record:
    """Returns the run record as it was written."""
    record = result.record
    if output is not None and not _is_standard_output(output):
        record = write_results(result.table, result.record, output)
    else:
        try:
            record = write_results(result.table, result.record, sys.stdout.buffer)
        except BrokenPipeError:
            pass  # the reader, such as `head`, has all it wants
        except OSError as error:
            raise XiscanError(f"Cannot write to standard output: {error.strerror}.") from error
    if not quiet:
        lines = list(_summary(result))
        if output is not None and not _is_standard_output(output):
            lines.append(f"Wrote {counted(len(result.table['gene']), 'row')} to {output}.")
        click.echo("\n".join(lines), err=True)
    return record


def printable(text: object) -> str:
    """Names come from files, and must not move the cursor or break the line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _is_standard_output(output: Path | None) -> bool:
    return output is None or str(output) == "-"


def _summary(result: Result) -> Iterator[str]:
    record = result.record
    n_genes, n_samples = record["matrix"]["n_genes"], record["matrix"]["n_samples"]
    yield f"Scanned {counted(n_genes, 'gene')} in {counted(n_samples, 'sample')}."
    yield from (f"Note: {printable(note)}" for note in record["notes"])
    for reason, samples in record["dropped"].items():
        examples = ", ".join(map(printable, samples[:3])) + (", ..." if len(samples) > 3 else "")
        yield f"Dropped {counted(len(samples), 'sample')}: {printable(reason)} ({examples})."
    if strata := record["strata"]:
        levels = counted(len(strata["class_sizes"]), "level")
        yield f"Compared within each {printable(strata['name'])} ({levels})."
    for number, label in enumerate(record["labels"]):
        yield ""
        yield from _describe_label(label, record)
        first = number * n_genes
        yield from _top_genes(result.uncut, range(first, first + min(label["tested"], TOP_GENES)))
    yield ""
    if record["settings"]["test"] != "multiscale":
        yield MULTISCALE_HINT


def _describe_label(label: dict[str, Any], record: Record) -> Iterator[str]:
    sizes = sorted(label["class_sizes"].items(), key=lambda item: -item[1])
    classes = ", ".join(f"{printable(name)} {size:,}" for name, size in sizes[:SHOWN_CLASSES])
    if len(sizes) > SHOWN_CLASSES:
        classes += f" and {len(sizes) - SHOWN_CLASSES:,} more"
    title = printable(label["name"])
    yield f"{title}: {label['n']:,} samples in {len(sizes):,} classes ({classes})"
    settings = record["settings"]
    hits = (
        f"{label['hits']:,} of {counted(label['tested'], 'tested gene')} "
        f"with q <= {label['hit_q']} (--test {settings['test']}, --adjust {settings['adjust']})"
    )
    untested = ", ".join(f"{count:,} {status}" for status, count in label["untested"].items())
    yield f"{hits}; not testable: {untested}" if untested else hits


def _top_genes(table: Rows, rows: range) -> Iterator[str]:
    def cells(row: int) -> dict[str, str]:
        value: dict[str, Any] = {name: column[row] for name, column in table.items()}
        interval = f"[{value['ci_low']:.3f}, {value['ci_high']:.3f}]"
        return {
            "rank": str(value["rank"]),
            "gene": printable(value["gene"]),
            "gene_name": printable(value.get("gene_name") or ""),
            "xi": f"{value['xi']:.4f}",
            "interval": "" if np.isnan(value["ci_low"]) else interval,
            "p_value": _probability(value["neg_log10_p"]),
            "q_value": _probability(value["neg_log10_q"]),
            "top_class": printable(value["top_class"] or ""),
        }

    if not rows:
        return
    body = [cells(row) for row in rows]
    shown = [name for name in body[0] if any(line[name] for line in body)]
    lines = [shown, *([line[name] for name in shown] for line in body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  " + "  ".join(map(str.ljust, line, widths)).rstrip()


def _probability(neg_log10: float) -> str:
    """Two digits, also where the number itself underflows."""
    if not 300 < neg_log10 < np.inf:
        return f"{10.0**-neg_log10:.2g}"
    exponent = int(np.ceil(neg_log10))
    return f"{min(10 ** (exponent - neg_log10), 9.9):.1f}e-{exponent}"
