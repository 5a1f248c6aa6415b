"""A long table's values on disk, in sorted runs, so that any genes can be gathered in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xiscan.io.workspace import writing_to
from xiscan.phrases import reading

_ENTRY = np.dtype([("key", np.int64), ("value", np.float64)])
_SAMPLE_BITS = 32  # a key is the gene's number, then the sample's
_STRIDE = 1024


class _Run(NamedTuple):
    first: int  # its place among all entries
    size: int
    marks: np.ndarray  # every _STRIDE-th key


class Pair(NamedTuple):
    gene: int
    sample: int
    values: tuple[float, float]


@dataclass
class Gathered:
    values: np.ndarray  # genes × samples, NaN where there is no entry
    present: np.ndarray
    repeat: Pair | None = None  # one that is given twice: if any differ, one of those
    conflicts: bool = False


class Entries:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._runs: list[_Run] = []
        self.count = 0

    def add(self, genes: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
        keys = genes.astype(np.int64) << _SAMPLE_BITS | samples
        order = np.argsort(keys, kind="stable")  # quick on what is nearly sorted
        entries = np.empty(len(keys), _ENTRY)
        entries["key"], entries["value"] = keys[order], values[order]
        with writing_to(self._path.parent), self._path.open("ab") as file:
            file.write(entries.data)
        self._runs.append(_Run(self.count, len(keys), entries["key"][::_STRIDE].copy()))
        self.count += len(keys)

    def gather(self, genes: range, n_samples: int) -> Gathered:
        shape = len(genes), n_samples
        found = Gathered(np.full(shape, np.nan), np.zeros(shape, bool))
        values, present = found.values.reshape(-1), found.present.reshape(-1)
        for keys, given in self._of_genes(genes):
            places = ((keys >> _SAMPLE_BITS) - genes.start) * n_samples + keys % 2**_SAMPLE_BITS
            in_run = np.append(False, places[1:] == places[:-1])
            again = np.flatnonzero(in_run | present[places])
            if len(again) and not found.conflicts:
                earlier = np.where(in_run[again], given[again - 1], values[places[again]])
                differ = (earlier != given[again]) & ~(np.isnan(earlier) & np.isnan(given[again]))
                at = int(differ.argmax())
                gene, sample = divmod(int(places[again[at]]), n_samples)
                both = float(earlier[at]), float(given[again[at]])
                found.repeat = Pair(genes.start + gene, sample, both)
                found.conflicts = bool(differ[at])
            values[places], present[places] = given, True
        return found

    def _of_genes(self, genes: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        bounds = [genes.start << _SAMPLE_BITS, genes.stop << _SAMPLE_BITS]
        with reading(str(self._path), "a working copy"), self._path.open("rb") as file:
            for run in self._runs:
                after, before = np.searchsorted(run.marks, bounds).tolist()
                low, high = max(after - 1, 0) * _STRIDE, min(before * _STRIDE, run.size)
                if low >= high:
                    continue
                entries = np.empty(high - low, _ENTRY)
                file.seek((run.first + low) * _ENTRY.itemsize)
                if file.readinto(entries.view(np.uint8).data) != entries.nbytes:
                    raise EOFError("it ends early")
                entries = entries[slice(*np.searchsorted(entries["key"], bounds).tolist())]
                if len(entries):
                    yield entries["key"], entries["value"]
