"""What every figure shares: colours, settings, text that stays as typed, and saving."""

from __future__ import annotations

import io
import logging
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from xiscan.errors import warn
from xiscan.phrases import visible

INK = "#1f2933"
MUTED = "#5f6b7a"
RULE = "#c9d0d8"
BAND = "#f3f5f7"
ACCENT = "#0072b2"
CONTRAST = "#d55e00"
UNKNOWN = "#b8bfc7"
LOW_TO_HIGH = LinearSegmentedColormap.from_list(
    "", ["#08467f", "#6baed6", "#f7f7f7", "#e9836b", "#96101e"]
).with_extremes(bad=UNKNOWN)
NONE_TO_MOST = LinearSegmentedColormap.from_list(
    "", ["#fbe9e2", "#e9836b", "#96101e"]
).with_extremes(bad=UNKNOWN)
WIDTH = 11.0  # inches, of a figure across the page
LEGEND = 0.75  # inches at the foot of a figure, for `legend_axes`

# Both palettes were designed for colour-blind readers: Okabe and Ito's, and Petroff's.
_FEW = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#33373d")
_MANY = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6"),
    *("#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd"),
)
# No palette keeps 30 colours apart, so plots also give every class a named row of its own.
_SHADES = ((0, 0.0), (0, 0.35), (255, 0.3), (0, 0.6))  # blend towards this grey, by this much

# Matplotlib's own font lacks these scripts; whichever of these is installed fills the gap.
_FALLBACK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
)
_MISSING_GLYPH = r"Glyph \d+ .*missing from|Matplotlib currently does not support"
_NO_TIMESTAMP: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw in xiscan's style whatever the user's matplotlibrc says, and leave theirs as it was."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed), "sans-serif"]
    settings: Any = {
        "font.family": fonts,
        "font.size": 9,
        "text.parse_math": False,  # a name such as $a_b^$ is not a formula
        "text.color": INK,
        "axes.unicode_minus": False,
        "axes.labelcolor": MUTED,
        "axes.edgecolor": RULE,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "axes.titleweight": "bold",
        "xtick.color": RULE,
        "ytick.color": RULE,
        "xtick.labelcolor": MUTED,
        "ytick.labelcolor": MUTED,
        "xtick.labelsize": 8,
        "ytick.labelsize": 8,
        "svg.fonttype": "none",  # text stays text: editable, and drawn with the viewer's fonts
        "svg.hashsalt": "xiscan",
    }
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(settings)
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        with _quiet_font_search():
            yield


@contextmanager
def _quiet_font_search() -> Iterator[None]:
    """Keep matplotlib from logging that a fallback font lacks a weight, which harms nothing."""

    def is_worth_showing(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("findfont")

    logger = logging.getLogger("matplotlib.font_manager")
    logger.addFilter(is_worth_showing)
    try:
        yield
    finally:
        logger.removeFilter(is_worth_showing)


def place_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes placed in inches from the top left, so that rows keep their height as a figure grows."""
    full_width, full_height = figure.get_size_inches()
    bottom = full_height - top - height
    return figure.add_axes(
        (left / full_width, bottom / full_height, width / full_width, height / full_height)
    )


def place_text(figure: Figure, left: float, top: float, text: str, **style: Any) -> None:
    width, height = figure.get_size_inches()
    figure.text(left / width, 1 - top / height, text, va="top", **style)


def legend_axes(figure: Figure, left: float, title: str) -> Axes:
    top = figure.get_size_inches()[1] - LEGEND
    place_text(figure, left, top + 0.05, title, size=8, color=MUTED)
    return place_axes(figure, left, top + 0.27, 1.9, 0.12)


def colour_bar(
    figure: Figure, left: float, drawn: ScalarMappable, title: str, ticks: Sequence[str]
) -> None:
    """Draw a bar at the figure's foot, with `ticks` evenly spaced from end to end."""
    bar = figure.colorbar(drawn, legend_axes(figure, left, title), orientation="horizontal")
    low, high = drawn.get_clim()
    bar.set_ticks(np.linspace(low, high, len(ticks)).tolist(), labels=ticks)
    bar.outline.set_visible(False)  # type: ignore[operator]


def text_width(texts: Sequence[str], size: float, weight: str = "normal") -> float:
    """The widest line, in inches."""
    font = FontProperties(size=size, weight=weight)
    lines = [line for text in texts for line in text.split("\n")]
    measure = text_to_path.get_text_width_height_descent
    return max((measure(line, font, ismath=False)[0] for line in lines), default=0) / 72


def shorten(name: str, limit: int) -> str:
    """Cut from the middle, since long names tend to differ at either end."""
    name = visible(name)
    if any(unicodedata.east_asian_width(character) == "W" for character in name):
        limit = limit * 3 // 5
    if len(name) <= limit:
        return name
    return f"{name[: limit // 2]}…{name[-((limit - 1) // 2) :]}"


def fit(name: str, inches: float, longest: int = 80) -> str:
    """A name on one line of ordinary text, shortened if it is wider than this."""
    limit = longest
    while text_width([shorten(name, limit)], 9) > inches:
        limit = limit * 7 // 8
    return shorten(name, limit)


def fold(name: str, width: int, lines: int) -> str:
    """A name on a few lines; shortened only if those cannot hold it."""
    name = shorten(name, width * lines)
    if any(unicodedata.east_asian_width(character) == "W" for character in name):
        width = width * 3 // 5
    if len(name) <= width:
        return name
    folded = textwrap.wrap(name, width)
    if len(folded) > lines:
        folded = [name[start : start + width] for start in range(0, len(name), width)]
    return "\n".join(folded)


def render(figure: Figure, file_format: str, *, editable: bool = True) -> bytes:
    """Return the figure as a file's bytes, the same on every run.

    An `editable` PDF file embeds TrueType fonts, which takes longer than drawing the figure.
    """
    buffer = io.BytesIO()
    with house_style(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        matplotlib.rcParams["pdf.fonttype"] = 42 if editable else 3
        dpi = 300 if file_format == "pdf" else 160  # of the dots; text and lines are vectors
        figure.savefig(buffer, format=file_format, dpi=dpi, metadata=_NO_TIMESTAMP[file_format])
    if file_format != "svg" and any("Glyph" in str(warning.message) for warning in caught):
        warn(
            "Some characters of a name are in no installed font and are drawn as boxes. "
            "Save the plot as .svg, which uses the viewer's fonts."
        )
    return buffer.getvalue()


def class_colours(n_classes: int) -> list[str]:
    """Return a colour for each class, fixed by its place among the label's sorted classes."""
    if n_classes <= len(_FEW):
        return list(_FEW[:n_classes])
    palette = [_blend(colour, *shade) for shade in _SHADES for colour in _MANY]
    return [palette[index % len(palette)] for index in range(n_classes)]


def colours_of(classes: Iterable[str]) -> dict[str, str]:
    names = list(classes)
    return dict(zip(names, class_colours(len(names)), strict=True))


def _blend(colour: str, grey: int, amount: float) -> str:
    channels = bytes.fromhex(colour[1:])
    return "#" + bytes(round(value + (grey - value) * amount) for value in channels).hex()
