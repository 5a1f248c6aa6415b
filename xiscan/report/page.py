"""What a page is made of, and its HTML.

Escaping is on, and only our own script and style sheet bypass it. Each figure is an SVG inside an
<img>, where it can neither run a script nor touch the page.
"""

from __future__ import annotations

import base64
import hashlib
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from xiscan.report import style
from xiscan.report.table import Table


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn only as the page is written, so that one is in memory at a time."""

    draw: Callable[[], Figure]
    name: str  # of its file, once saved
    description: str  # for a reader who cannot see it
    caption: str
    anchor: str | None = None


@dataclass(frozen=True)
class Plots:
    plots: Sequence[Plot]
    layout: str = "wide"  # or "columns", "small-plots" or "panel": classes of the style sheet


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str
    look: str = "remark"  # or "muted" or "command"


@dataclass(frozen=True)
class Key:
    entries: Sequence[tuple[str, str, str]]  # symbol, colour, meaning


@dataclass(frozen=True)
class ClassSizes:
    classes: Sequence[tuple[str, int, str]]  # name, size, colour


@dataclass(frozen=True)
class CountsRow:
    name: str
    counts: Sequence[int | None]
    text: str
    colour: str | None = None
    filters: dict[str, str] | None = None  # by column: what shows its rows in the page's table
    hits_only: bool = True  # whether its counts are of those that pass the table's filter for hits


@dataclass(frozen=True)
class Counts:
    """A small table, with a row for each class, subset or label."""

    headings: Sequence[str]  # of the name, each count, and the text
    rows: Sequence[CountsRow]


Block = Plots | Heading | Text | Key | ClassSizes | Counts


@dataclass(frozen=True)
class Section:
    heading: str
    name: str  # in the row of links
    blocks: Sequence[Block]


@dataclass(frozen=True)
class AboutRun:
    """What the run record says, in the page's words."""

    facts: dict[str, str]
    samples: str
    dropped: dict[str, str]  # sample ids, under a heading for each reason
    notes: Sequence[str]
    methods: Sequence[str]  # sentences
    caveat: str


@dataclass
class Page:
    title: str
    findings: list[tuple[str | None, str]]  # sentences, each with what it is about if need be
    parts: list[Section | Table]
    warnings: list[str]
    about: AboutRun | None
    remarks: list[str] = field(default_factory=list)  # under the findings
    plan: Sequence[str] = ()


def render(page: Page, save: Callable[[str, Figure], None]) -> str:
    """Return the page's HTML. `save` is given each figure, with a file name that lacks a suffix."""
    numbers = itertools.count(1)

    def picture(plot: Plot) -> dict[str, Any]:
        figure = plot.draw()
        # Only ASCII letters and digits are safe in a file's name everywhere.
        name = "-".join([f"{next(numbers):02d}", *re.findall("[A-Za-z0-9]+", plot.name)])[:80]
        save(name, figure)
        content = base64.b64encode(style.render(figure, "svg")).decode()
        width, height = (round(96 * inches) for inches in figure.get_size_inches())
        source = f"data:image/svg+xml;base64,{content}"
        return {"source": source, "name": name, "width": width, "height": height}

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    script = _read_asset("page.js")
    return environment.from_string(_read_asset("page.html")).render(
        page=page,
        parts=_with_anchors(page.parts),
        picture=picture,
        kind=lambda part: type(part).__name__,
        css=Markup(_read_asset("page.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _with_anchors(parts: Sequence[Section | Table]) -> list[tuple[Section | Table, str, str]]:
    """Give each part its anchor, and the suffix of the ids in the table that it is or precedes."""
    anchored: list[tuple[Section | Table, str, str]] = []
    n_tables = 0
    for number, part in enumerate(parts, 1):
        suffix = f"-{n_tables + 1}" if n_tables else ""
        is_table = isinstance(part, Table)
        anchored.append((part, f"table{suffix}" if is_table else f"label-{number}", suffix))
        n_tables += is_table
    return anchored


def _read_asset(name: str) -> str:
    return files("xiscan.report").joinpath(f"assets/{name}").read_text(encoding="utf-8")
