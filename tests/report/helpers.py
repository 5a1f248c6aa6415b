"""Small studies, and readers for the page and the plots that do not rely on xiscan."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from click.testing import CliRunner

from xiscan.cli import cli

ROOT = Path(__file__).parents[2]
HOSTILE = ["</script><b>x", "$a_b^$", "_hidden", "<!--<script>", "a&amp;b \"q\" 'r'", "{{ 7*7 }}"]


def run(*arguments, status=0):
    result = CliRunner().invoke(cli, [str(argument) for argument in arguments])
    assert result.exit_code == status, result.output
    return result


def study(n=90, n_genes=40, classes=("a", "b", "c"), seed=0):
    """Samples × genes and labels. g0 differs in level, g1 in spread, and g2 is constant."""
    rng = np.random.default_rng(seed)
    codes = np.arange(n) % len(classes)
    values = rng.normal(size=(n, n_genes))
    values[:, 0] += 6 * codes
    spread = values[:, 1] * 30.0**codes
    values[:, 1] = spread - pd.Series(spread).groupby(codes).transform("mean")
    values[:, 2] = 1
    samples = pd.Index([f"s{i:03d}" for i in range(n)], name="sample")
    matrix = pd.DataFrame(values, samples, [f"g{i}" for i in range(n_genes)])
    labels = pd.DataFrame(
        {"group": np.array(classes)[codes], "batch": np.where(np.arange(n) < n // 2, "x", "y")},
        samples,
    )
    return matrix, labels


def write_study(folder, matrix, labels):
    """The arguments that name these inputs on a command line."""
    matrix.T.rename_axis("gene").to_csv(folder / "matrix.tsv", sep="\t")
    labels.to_csv(folder / "labels.tsv", sep="\t")
    return [folder / "matrix.tsv", "--labels", folder / "labels.tsv", "--label", "group"]


def svg_texts(svg):
    root = ElementTree.fromstring(svg)
    return ["".join(node.itertext()) for node in root.iter("{http://www.w3.org/2000/svg}text")]


class Page(HTMLParser):
    """A report's tags, visible text, images and table data."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text, self.by_id = [], {}, "", {}
        self._current = ("", {})
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.data = json.loads(self.by_id["data"])
        self.methods = self.by_id.get("methods-text")
        self.panels = [a["id"] for tag, a in self.tags if a.get("class") == "panel"]

    def handle_starttag(self, tag, attributes):
        self._current = (tag, dict(attributes))
        self.tags.append(self._current)
        if tag == "img":
            source = self._current[1]["src"].removeprefix("data:image/svg+xml;base64,")
            self.images[self._current[1]["alt"]] = base64.b64decode(source).decode()

    def handle_endtag(self, tag):
        self._current = ("", {})

    def handle_data(self, data):
        tag, attributes = self._current
        if "id" in attributes:
            self.by_id[attributes["id"]] = data
        if tag not in ("script", "style"):
            self.text += data

    def image(self, start):
        return next((svg for alt, svg in self.images.items() if alt.startswith(start)), None)

    def column(self, name):
        (column,) = (column for column in self.data["columns"] if column["name"] == name)
        words = column.get("words")
        return [words[value] if words else value for value in column["values"]]
