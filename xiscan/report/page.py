"""Fill the page's template. Escaping is on, and only our own script and style sheet bypass it."""

from __future__ import annotations

from dataclasses import fields
from shlex import quote
from typing import Any

import pandas as pd

from xiscan.phrases import counted
from xiscan.report.frame import read_asset, render
from xiscan.report.methods import methods_paragraph
from xiscan.report.page_rows import table_columns
from xiscan.report.run import Run
from xiscan.report.section import Section
from xiscan.results.summary import about_genes, design_made_strata, samples_in_input
from xiscan.results.wording import listed, percent

_MOST_IDS = 500  # for each reason; the run record has them all


def render_page(
    table: pd.DataFrame, run: Run | None, sections: list[Section], cautions: list[str]
) -> str:
    panels = {row: anchor for section in sections for row, (anchor, _) in section.panels.items()}
    content: dict[str, Any] = {
        "title": f"Genes ranked by {listed([section.name for section in sections]) or 'ξ′'}",
        "sections": sections,
        "warnings": list(dict.fromkeys([*(run.record["warnings"] if run else []), *cautions])),
        "data": {"columns": table_columns(table, len(sections) > 1), "panels": panels},
        "facts": run and run_facts(run),
        "methods": run and methods_paragraph(run, table),
    }
    if run:
        content |= {
            "allows_for_donors": bool(run.input_options.pool or run.input_options.paired),
            "samples": samples_kept(run),
            "dropped": samples_dropped(run),
            "notes": run.record["notes"],
        }
    return render("assets/page.html", script=read_asset("assets/table.js"), **content)


def run_facts(run: Run) -> list[tuple[str, str]]:
    record, settings = run.record, run.settings
    matrix = record["matrix"]
    interval = f"{percent(settings.level)}, {settings.ci}" if settings.ci else "none"
    if run.strata:
        interval = "none, because of the strata"
    ways = ", ".join(f"{method} {genes:,}" for method, genes in run.p_methods.most_common())
    levels = run.strata and counted(len(record["strata"]["class_sizes"]), "level")
    listed_genes = ["--genes …"] * bool(record["input_options"].get("genes"))
    facts = {
        "Matrix": matrix["path"] or "in memory, or from a pipe",
        "Size": f"{counted(run.n_genes, 'gene')} × {counted(samples_in_input(record), 'sample')}",
        "Genes": about_genes(record),
        "Gene list": record.get("gene_selection", {}).get("list", {}).get("file"),
        "Labels": record["labels_file"],
        "Strata": run.strata
        if design_made_strata(record)
        else levels and f"{run.strata} ({levels})",
        "Test": f"{settings.test}, with {settings.ties} ties",
        "P-values": ways,
        "Adjustment": settings.adjust,
        "Interval": interval,
        "Options": " ".join([*_flags(settings), *_flags(run.input_options), *listed_genes])
        or "all default",
        "Versions": ", ".join(f"{name} {number}" for name, number in record["versions"].items()),
    }
    return [(name, value) for name, value in facts.items() if value]


def _flags(options: Any) -> list[str]:
    """Those that differ from their defaults, as they would be typed."""
    flags = []
    for field in fields(options):
        value, flag = getattr(options, field.name), f"--{field.name.replace('_', '-')}"
        if value == field.default:
            continue
        if value is True:
            flags.append(flag)
        else:
            values = value if isinstance(value, tuple) else ["none" if value is None else value]
            flags += [f"{flag} {quote(str(one))}" for one in values]
    return flags


def samples_kept(run: Run) -> str:
    used = listed([f"{label['n']:,} for {label['name']}" for label in run.labels])
    used += " after pooling" * bool(run.input_options.pool)
    return f"Of the matrix's {counted(samples_in_input(run.record), 'sample')}, kept {used}."


def samples_dropped(run: Run) -> list[dict[str, str]]:
    groups = []
    for reason, ids in run.record["dropped"].items():
        text = ", ".join(map(str, ids[:_MOST_IDS]))
        if len(ids) > _MOST_IDS:
            text += f" and {len(ids) - _MOST_IDS:,} more, which the run record lists"
        groups.append({"heading": f"Dropped {len(ids):,}: {reason}", "ids": text})
    return groups
