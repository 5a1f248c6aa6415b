"""What every figure shares: settings, text that stays as typed, and saving."""

from __future__ import annotations

import io
import textwrap
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from xiscan.errors import XiscanWarning
from xiscan.results.wording import visible

INK = "#1f2933"
MUTED = "#5f6b7a"
RULE = "#c9d0d8"
BAND = "#f3f5f7"
ACCENT = "#0072b2"
CONTRAST = "#d55e00"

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
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(settings)
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        yield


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


def render(figure: Figure, file_format: str) -> bytes:
    """The figure as a file's bytes, the same on every run."""
    buffer = io.BytesIO()
    with house_style(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        figure.savefig(buffer, format=file_format, dpi=160, metadata=_NO_TIMESTAMP[file_format])
    if file_format != "svg" and any("Glyph" in str(warning.message) for warning in caught):
        warnings.warn(
            "Some characters of a name are in no installed font and are drawn as boxes. "
            "Save the plot as .svg, which uses the viewer's fonts.",
            XiscanWarning,
            stacklevel=2,
        )
    return buffer.getvalue()
