import sys
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import StepPatch
from matplotlib.text import Text

import xiscan
from tests.report.helpers import HOSTILE, run, study, svg_texts, write_study
from xiscan.phrases import probability
from xiscan.report.gene_plot import SortedAxis
from xiscan.report.style import class_colours

pytestmark = pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")


def inspected(x, y, gene="g", **options):
    return xiscan.inspect(pd.DataFrame({gene: x}), list(y), gene=gene, **options)


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title(loc="left") == title)
    return axes


def strip_colours(figure):
    """Rows of the strip, from the bottom up."""
    pixels = panel(figure, "Labels in sorted order").images[0].get_array()[::-1]
    return [[to_hex(pixel) for pixel in row] for row in np.asarray(pixels)]


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_formats_are_written_and_repeatable(tmp_path, ending, start):
    inputs = write_study(tmp_path, *study(classes=HOSTILE[:3]))
    paths = [tmp_path / f"{name}.{ending}" for name in "ab"]
    for path in paths:
        run("inspect", *inputs, "--gene", "g0", "--plot", path)
    assert paths[0].read_bytes().startswith(start)
    assert paths[0].read_bytes() == paths[1].read_bytes()


def test_the_panels_show_the_data():
    x, y = np.array([0.1, 0.5, 1.2, 2.2, 3.7, 4.1, 6.4, 7.0, 9.6]), np.array(list("aaabbabcc"))
    order = np.random.default_rng(0).permutation(9)
    figure = inspected(x[order], y[order]).plot()
    colours = dict(zip("abc", class_colours(3), strict=True))
    assert strip_colours(figure)[0] == [colours[name] for name in y]

    dots = panel(figure, "Values by class").collections
    curves = [p for p in panel(figure, "P(class | value)").patches if isinstance(p, StepPatch)]
    bars = panel(figure, "Contribution").containers[0]
    nearest = y[np.argsort(np.abs(x[:, None] - x))[:, :3]]
    for name, dot, curve, bar, matches in zip("abc", dots, curves, bars, (2, 1, 1), strict=True):
        assert list(dot.get_offsets()[:, 0]) == list(x[y == name])
        heights = curve.get_data().baseline - curve.get_data().values
        assert heights / 0.88 == pytest.approx((nearest == name).mean(axis=1))
        assert bar.get_width() == pytest.approx(matches / 8 - np.mean(y == name) ** 2)
        drawn = (dot.get_facecolor()[0], curve.get_facecolor(), bar.get_facecolor())
        assert {to_hex(colour) for colour in drawn} == {colours[name]}


def test_ties_are_stacked_so_that_file_order_cannot_look_like_signal():
    rows = strip_colours(inspected([0] * 8 + [1, 2], "aaaabbbbab").plot())
    first, second = class_colours(2)
    assert (rows[0][:8], rows[-1][:8]) == ([second] * 8, [first] * 8)


def test_with_strata_the_strip_is_sorted_within_them():
    labels = pd.DataFrame({"group": list("aabbaabb"), "batch": list("xxxxyyyy")}, [*"stuvwxyz"])
    matrix = pd.DataFrame({"g": [1, 3, 5, 7, 8, 6, 4, 2]}, labels.index)
    figure = xiscan.inspect(matrix, labels, label="group", strata="batch", gene="g").plot()
    colours = dict(zip("ab", class_colours(2), strict=True))
    assert strip_colours(figure)[0] == [colours[name] for name in "aabbbbaa"]
    names = panel(figure, "Labels in sorted order").get_xticklabels()
    assert [(name.get_text(), name.get_position()[0]) for name in names] == [
        ("x", 0.25),
        ("y", 0.75),
    ]


def test_evenly_spread_counts_give_an_even_histogram():
    figure = inspected(np.arange(2000) % 100, "a" * 1000 + "b" * 1000).plot()
    histogram = next(
        p for p in panel(figure, "Values by class").patches if isinstance(p, StepPatch)
    )
    assert np.ptp(histogram.get_data().values) == 0


def test_a_tiny_coefficient_keeps_its_digits():
    result = inspected(np.arange(5000) < 2, "a" * 1000 + "b" * 4000)
    assert 0 < result.scores["xi"] < 1e-3
    assert float(str(result).splitlines()[1].split()[2]) == pytest.approx(result.scores["xi"], 0.05)


def test_a_class_keeps_its_colour_when_another_has_no_values():
    figure = inspected([np.nan, np.nan, 1, 2, 3, 4], "aabbcc").plot()
    assert strip_colours(figure)[0][::2] == class_colours(3)[1:]


@pytest.mark.parametrize(
    "names",
    [["c1", "c2", "c10"], ["-10", "-2", "0.25", "0.5", "3"], ["2x", "a", "a 0.25", "a 0.5"]],
)
def test_rows_are_in_natural_order(names):
    figure = inspected(np.arange(4.0 * len(names)), names[::-1] * 4).plot()
    texts = [text.get_text() for text in panel(figure, "Values by class").texts]
    assert texts[1::3] == names


def test_names_appear_as_typed_whatever_the_users_settings(tmp_path):
    names = [*HOSTILE, r"$\frac{a}$", "细胞"]
    with matplotlib.rc_context({"text.usetex": True, "axes.formatter.use_mathtext": True}):
        result = inspected(np.arange(32.0), names * 4, gene="$x^$</svg>")
        result.plot(tmp_path / "p.svg")
        assert matplotlib.rcParams["text.usetex"]
    texts = svg_texts((tmp_path / "p.svg").read_bytes())
    assert set(names) <= set(texts)
    assert any(text.startswith("$x^$</svg> by") for text in texts)


def test_control_characters_are_spelt_out(tmp_path):
    result = inspected(np.arange(6.0), ["a\x1b[2Jb", "c"] * 3)
    result.plot(tmp_path / "p.svg")
    assert r"a\x1b[2Jb" in svg_texts((tmp_path / "p.svg").read_bytes())
    assert "\x1b" not in str(result)


def test_a_character_that_no_font_has_is_warned_about(tmp_path):
    with pytest.warns(xiscan.XiscanWarning, match="drawn as boxes"):
        inspected(np.arange(6.0), ["\U0010fffd", "c"] * 3).plot(tmp_path / "p.png")


LONG = "CD4-positive, alpha-beta memory T cell of the lamina propria, subtype {} (donor pool)"


@pytest.mark.parametrize(
    ("n", "names"),
    [
        (40, ["a", "b"]),
        (60, ["W" * 300 + "1", "W" * 300 + "2"]),
        (900, [LONG.format(number) for number in range(30)]),
        (100_000, [f"type {number}" for number in range(30)]),
        (2000, [f"type {number}" for number in range(100)]),
    ],
    ids=["two", "endless", "thirty long", "cells", "hundred"],
)
def test_no_text_overlaps_or_leaves_the_figure(tmp_path, n, names):
    rng = np.random.default_rng(0)
    codes = np.arange(n) % len(names)
    x = rng.poisson(0.05 + (codes == 1)) if n > 10_000 else rng.normal(size=n) + codes / 5
    result = inspected(x, np.array(names)[codes], gene=names[0])
    figure = result.plot(tmp_path / "p.svg" if n > 10_000 else None)
    if n > 10_000:
        assert (tmp_path / "p.svg").stat().st_size < 600_000

    drawn = []
    for text in figure.findobj(Text):
        text.draw = lambda renderer, text=text, draw=text.draw: (draw(renderer), drawn.append(text))
    FigureCanvasAgg(figure).draw()
    drawn = [text for text in drawn if text.get_visible()]
    boxes = [(text.get_text(), text.get_window_extent()) for text in drawn if text.get_text()]
    assert len(boxes) > 3 * min(len(names), 40)
    for name, box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), name
    for (one, box), (other, other_box) in combinations(boxes, 2):
        assert not box.overlaps(other_box), (one, other)


@pytest.mark.parametrize(
    "x",
    [
        [np.nan] * 6,
        [np.inf] * 3 + [-np.inf] * 3,
        [1e308, -1e308, 0, 1, 2, 3],
        [5e-324, 0, 0, 1e-323, 0, 0],
        [2**62 + i for i in range(6)],
        [True, False] * 3,
    ],
    ids=["missing", "infinite", "huge", "tiny", "integers", "booleans"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_odd_values_are_drawn(tmp_path, x):
    result = inspected(x, "aaabbb")
    result.plot(tmp_path / "p.svg")
    assert str(result).splitlines()[1] in svg_texts((tmp_path / "p.svg").read_bytes())


def test_one_outlier_does_not_flatten_the_rest():
    figure = inspected([*np.linspace(0, 1, 99), 1e9], "ab" * 50).plot()
    assert panel(figure, "Values by class").get_xlim()[1] < 2
    assert "1 value beyond the axis" in figure.texts[-1].get_text().replace("\n", " ")


def test_zeros_leave_room_for_the_other_values():
    axis = SortedAxis(np.r_[np.zeros(990), np.arange(1, 11)])
    assert axis.average(np.arange(1000) < 990, 10) == pytest.approx([1] * 3 + [0] * 7)


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
DEFICIENCIES = {
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def closest_pair(colours, deficiency):
    seen = (np.array([to_rgb(c) for c in colours]) ** 2.2 @ np.array(deficiency).T).clip(0, 1)
    return min(np.linalg.norm(a - b) for a, b in combinations(seen ** (1 / 2.2), 2))


@pytest.mark.parametrize("n_classes", [7, 10])
def test_colours_stay_apart_for_colour_blind_readers(n_classes):
    for deficiency in DEFICIENCIES.values():
        assert closest_pair(class_colours(n_classes), deficiency) > 0.1
    usual = matplotlib.color_sequences["tab10"]
    assert closest_pair(usual, DEFICIENCIES["protanopia"]) < 0.1


def test_forty_classes_have_forty_colours():
    assert len(set(class_colours(40))) == 40


def test_probabilities_print_beyond_the_range_of_floats():
    shown = [probability(x) for x in (0, 1.3010299957, 5, 5.0001, 400.5, np.nan)]
    assert shown == ["1", "0.05", "1.0e-5", "1.0e-5", "3.2e-401", "–"]


def test_without_the_extra_text_works_and_a_plot_names_it(tmp_path, monkeypatch):
    inputs = write_study(tmp_path, *study())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "ξ′ = " in run("inspect", *inputs, "--gene", "g0").stdout
    for arguments in (
        ["inspect", *inputs, "--gene", "g0", "--plot", tmp_path / "p.png"],
        ["report", tmp_path / "out.tsv", "-o", tmp_path / "r.html"],
    ):
        assert "pip install '.[report]'" in run(*arguments, status=1).stderr
