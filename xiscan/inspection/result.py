"""What `inspect` returns, and its three forms: text, plain data and a figure."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from xiscan.errors import OptionError, XiscanError, import_extra
from xiscan.inspection import VIEWS
from xiscan.io.atomic import atomic_output, check_output
from xiscan.phrases import counted, decimals_for, fixed, percent, probability, significant, visible
from xiscan.results.one_gene import BELOW_INTERVAL, ScoredGene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
PLOT_FORMATS = ("png", "svg", "pdf")


@dataclass(frozen=True, eq=False)
class Inspection:
    """One gene, explained. `print` it for the text that `xiscan inspect` shows."""

    gene: str
    gene_name: str | None
    label: str
    scores: dict[str, Any]  # xi, p_value and the other result columns; None where empty
    classes: pd.DataFrame  # a row for each class: n, median, contribution
    views: pd.DataFrame  # a row for each view: ξ′ and its comparators
    options: dict[str, Any]
    dropped: dict[str, list[str]]  # sample ids, by reason
    notes: list[str]
    warnings: list[str]
    _scored: dict[str, ScoredGene] = field(repr=False)
    _inputs: tuple[Path, ...] = field(repr=False)
    highest_class: str | None = None  # by mean rank; the top class need not be high
    test_parts: dict[str, float] = field(default_factory=dict)  # the adaptive test's own p-values

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON: a number that is missing or infinite becomes None."""
        return {
            "format_version": FORMAT_VERSION,
            "gene": self.gene,
            "gene_name": self.gene_name,
            "label": self.label,
            "scores": _finite(self.scores),
            "highest_class": self.highest_class,
            **({"test_parts": _finite(self.test_parts)} if self.test_parts else {}),
            "classes": [_finite(row) for row in self.classes.reset_index().to_dict("records")],
            "views": [_finite(row) for row in self.views.reset_index().to_dict("records")],
            "options": self.options,
            "dropped": self.dropped,
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def plot(self, path: str | os.PathLike[str] | None = None, *, view: str = "given") -> Figure:
        """Draw one view, and save it if `path` (.png, .svg or .pdf) is given."""
        if view not in VIEWS:
            raise OptionError(f"view must be one of {', '.join(VIEWS)}; got {view!r}.")
        if view not in self._scored:
            raise XiscanError(
                f"Gene {self.gene!r} has no {view} view, as it is untestable or has infinite "
                "values. Plot it as given."
            )
        import_extra("matplotlib", "report", "A plot")
        from xiscan.report.gene_plot import gene_figure
        from xiscan.report.style import render

        if path is None:
            return gene_figure(self._scored[view])
        file_format = check_plot_path(path, self._inputs)
        figure = gene_figure(self._scored[view])
        with atomic_output(path) as temporary:
            temporary.write_bytes(render(figure, file_format))
        return figure

    def __repr__(self) -> str:
        given = self._scored["given"]
        lines = [visible(f"{given.title} by {self.label}"), given.headline]
        if given.classes_named:
            lines.append(visible(given.classes_named))
        if self.scores["scale"]:
            lines.append(f"Strongest evidence at the scale: {self.scores['scale']}")
        if given.parts and self.scores["xi"] is not None:
            parts = ", ".join(f"{name} {probability(x)}" for name, x in given.parts.items())
            lines.append(f"P-values of its parts, before they are weighted: {parts}")
        if self.options["unlog"]:
            lines.append(f"Values are {given.value_name}, where x is the matrix's value.")
        lines += ["", *self._class_table()]
        if self.scores["xi"] is not None:
            lines += ["", *self._view_table(), "", *textwrap.wrap(self._view_caption(), 100)]
        return "\n".join(lines)

    def _class_table(self) -> list[str]:
        digits = decimals_for(self.classes["contribution"].abs().max(), 4)
        rows = [
            [visible(name), f"{size:,}", significant(median), fixed(contribution, digits)]
            for name, size, median, contribution in self.classes.itertuples()
        ]
        return _aligned(["class", "n", "median", "contribution"], rows)

    def _view_table(self) -> list[str]:
        def span(low: float, high: float, digits: int) -> str:
            return (
                fixed(low) if math.isnan(low) else f"{fixed(low, digits)} to {fixed(high, digits)}"
            )

        rows = [
            [
                VIEWS[str(name)],
                fixed(view["xi"], decimals_for(view["xi"], 4)),
                span(view["ci_low"], view["ci_high"], 4),
                fixed(view["eta2"]),
                fixed(view["dcor"]),
                fixed(view["hsic"], 4),
                span(view["chatterjee_min"], view["chatterjee_max"], 3),
            ]
            for name, view in self.views.iterrows()
        ]
        interval = f"{percent(self.options['level'])} interval"
        return _aligned(["view", "ξ′", interval, "η²", "dCor", "HSIC", "Chatterjee's ξ"], rows)

    def _view_caption(self) -> str:
        given = self.views.iloc[0]
        codings = counted(int(given["codings"]), "coding")
        sentences = [
            f"Chatterjee's ξ is the range over the {codings} of the classes."
            if given["all_codings"]
            else f"Chatterjee's ξ is the range over {codings} drawn at random; others may lie "
            "outside it."
        ]
        if len(self.views) > 1:
            sentences.append(
                "The transformed views are made with the labels, so they only describe: they "
                "have no p-values, and their intervals do not allow for that step."
            )
        if (self.views["xi"] < self.views["ci_low"]).any():
            sentences.append(BELOW_INTERVAL)
        design = self._scored["given"].design
        if design.strata and design.paired:
            sentences.append(
                f"ξ′ and the contributions are of each value less the mean of its "
                f"{visible(design.strata.name)}, with no interval; medians, class means and the "
                "other measures ignore the blocks."
            )
        elif design.strata:
            sentences.append(
                f"ξ′ and the contributions are within {visible(design.strata.name)}, with no "
                "interval; medians, class means and the other measures pool the strata."
            )
        return " ".join(sentences)


def check_plot_path(path: str | os.PathLike[str], inputs: Sequence[Path] = ()) -> str:
    """Refuse a plot that cannot be written; otherwise name its format."""
    file_format = Path(path).suffix[1:].lower()
    if file_format not in PLOT_FORMATS:
        raise OptionError(
            f"Cannot tell the format of the plot {path}. End it in .png, .svg or .pdf."
        )
    import_extra("matplotlib", "report", "A plot")
    check_output(path, inputs)
    return file_format


def _finite(row: dict[Any, Any]) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in row.items()
    }


def _aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    """Names to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
        for name, *numbers in (header, *rows)
    ]
