"""Join the samples' files by gene id, and keep account of those whose genes differ."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.factor import trim_all
from xiscan.io.folders.sample_file import FileRows, SampleFile, is_counter
from xiscan.phrases import counted, some

_ORDERS_KEPT = 4  # nearly always, every file has the first one's


class Order(NamedTuple):
    """The rows of a file that are genes, and their places among all genes."""

    ids: pa.Array
    rows: np.ndarray
    genes: np.ndarray


class GeneList:
    """Every gene of every file, in the order in which they are met."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.counters: dict[str, None] = {}
        self._places: dict[str, int] = {}
        self._orders: list[Order] = []
        self._first_file = ""

    def order_of(self, file: SampleFile, rows: FileRows) -> Order:
        for order in self._orders:
            if order.ids.equals(rows.ids):
                return order
        names = trim_all(rows.ids.to_pylist())
        self.counters.update(dict.fromkeys(filter(is_counter, names)))
        is_blank = np.isnan(rows.values).tolist()
        kept = [at for at, n in enumerate(names) if not is_counter(n) and (n or not is_blank[at])]
        genes = self._place(file, [names[at] for at in kept])
        order = Order(rows.ids, np.array(kept, np.intp), np.array(genes, np.intp))
        self._orders[_ORDERS_KEPT - 1 :] = [order]
        return order

    def _place(self, file: SampleFile, names: list[str]) -> Sequence[int]:
        if not self.ids:
            self.ids, self._first_file = names, file.name
            self._places = {name: at for at, name in enumerate(names)}
        if names == self.ids:
            return range(len(names))
        if len(set(names)) < len(names) or len(self._places) < len(self.ids):
            repeated = [n for ids in (names, self.ids) for n, c in Counter(ids).items() if c > 1]
            raise XiscanError(
                f"{file.name} and {self._first_file} list their genes differently, and cannot be "
                f"joined by id because some ids repeat ({some(dict.fromkeys(repeated))}). "
                "Give each gene its own id."
            )
        new = [name for name in names if name not in self._places]
        if 2 * (len(names) - len(new)) < min(len(names), len(self.ids)):
            raise XiscanError(
                f"{file.name} has few genes in common with {self._first_file}: it has "
                f"{some(new, 3)}, and the other {some(self.ids, 3)}. Count every sample with the "
                "same gene annotation, or move what does not belong out of the folder."
            )
        self._places.update(zip(new, range(len(self.ids), len(self.ids) + len(new)), strict=True))
        self.ids += new
        return [self._places[name] for name in names]


def about_absent_genes(
    place: str, files: Sequence[SampleFile], counts: Sequence[int], rare: Sequence[str]
) -> str:
    """`counts` are the genes in each file, and `rare` those that not every file has."""
    tally = Counter(counts)
    usual = max(tally, key=lambda count: (tally[count], count))
    odd = [(file, count) for file, count in zip(files, counts, strict=True) if count != usual]
    for file, count in odd:
        if count < usual and file.ends_in_mid_line():
            raise XiscanError(
                f"{file.name} stops in the middle of a line, after {count:,} of {usual:,} genes. "
                "It is truncated: copy it again, or remove it."
            )
    listed = some((f"{file.within}: {count:,}" for file, count in odd), 8)
    sizes = f"Most list {usual:,}, but not {listed}. " if odd else ""
    return (
        f"{place}: the files differ in their genes. {sizes}{counted(len(rare), 'gene')} "
        f"({some(rare)}) will be missing, not zero, in the samples that lack them. Check that the "
        "files are complete, and were made with one gene annotation."
    )
