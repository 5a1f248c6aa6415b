"""Numbers that stand for a missing value: --missing-value, and the warnings that advise it."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.study.prepared import Study
from xiscan.study.wrapped import Wrapped, values_of

_VALUES_TO_JUDGE = 20_000
_CODE = re.compile(r"-(666|888|99+(\.9+)?)|999+(\.9+)?")
_LEAST_FILL = 2**31 - 1  # R and netCDF fill gaps with the ends of a type's range, or near them
_CODE_GAP = 5  # a code is so many times as far from zero as any other value on its side
_INTENSITY = re.compile(r"intensity|ibaq|lfq|quantity", re.IGNORECASE)
# A mass spectrometer reports nothing between zero and about this. One count per million is less.
_LEAST_INTENSITY = 10_000
_LARGEST_LOG2_INTENSITY = 45
_FEWEST_INTENSITIES = 30


def mark_missing_values(study: Study) -> None:
    """Read the numbers of --missing-value as missing, before anything else looks at the values."""
    if numbers := study.options.missing_value:
        study.matrix = study.as_read.matrix = WithMissingValues(study.matrix, numbers)
        shown = " or ".join(map(written, numbers))
        study.notes.append(f"A value of {shown} in {study.matrix.name} is read as missing.")
    if not study.matrix.sparse:
        study.matrix = WatchedForCodes(study.matrix, study.warnings)


class WithMissingValues(Wrapped):
    """A matrix with NaN in place of some numbers. It is dense if zero is one of them."""

    def __init__(self, source: Matrix, numbers: Sequence[float]) -> None:
        super().__init__(source)
        self._numbers = numbers
        self.sparse = source.sparse and 0 not in numbers
        self.dtype = np.dtype(float)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        if not isinstance(block, SparseBlock):
            return self._marked(block)
        if not self.sparse:
            return self._marked(block.toarray())
        block = block[:]
        return SparseBlock(block.offsets, block.samples, self._marked(block.values), self.n_samples)

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes) + int(18 * n_genes * self.stored_per_gene)

    def _marked(self, values: np.ndarray) -> np.ndarray:
        marked = values.astype(float)
        with np.errstate(over="ignore"):
            for number in self._numbers:
                marked[values == number] = np.nan  # in the values' own type: float32 rounds -99.9
        return marked


class WatchedForCodes(Wrapped):
    """Looks at the first genes that are prepared, so that the check costs no pass of its own.

    Its warnings hold no counts, and so are the same whichever shard gives them.
    """

    def __init__(self, source: Matrix, warnings: list[str]) -> None:
        super().__init__(source)
        self._found: list[str] | None = warnings

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        super().prepare(start, stop, progress)
        if self._found is not None and start < stop:
            found, self._found = self._found, None
            code = find_code(self.source, start, stop)
            found += [] if code is None else [_warning(self.name, code)]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_found": None}


def find_code(matrix: Matrix, start: int, stop: int) -> float | None:
    """Return a value that stands so far from the rest that it must mean 'missing'.

    It is judged on the first few of these genes of a dense matrix, which must be prepared.
    """
    last = min(stop, start + math.ceil(_VALUES_TO_JUDGE / matrix.n_samples))
    values = values_of(matrix.read(start, last))
    values = values[np.isfinite(values)]
    if (code := code_among(values)) is not None:
        return code
    has_zeros = values.size and values.min() == 0 < values.max()
    return 0.0 if has_zeros and _are_intensities(matrix, values[values > 0]) else None


def code_among(values: np.ndarray) -> float | None:
    """Return a number such as -999 that lies far beyond the others of these finite values."""
    for end in (values.min(), values.max()) if values.size and values.dtype.kind != "b" else ():
        code = float(str(end))  # -99.9, though float32 rounds it
        if not (_CODE.fullmatch(written(code)) or abs(code) >= _LEAST_FILL):
            continue
        others = values[values != end].astype(float)
        is_usual = -_LEAST_FILL < code < 0 or len(values) - len(others) >= 3  # not one outlier
        if is_usual and others.size and (others / code).max() < 1 / _CODE_GAP:
            return code
    return None


def written(number: float) -> str:
    """Return the shortest text that reads back as this number."""
    return repr(number).removesuffix(".0")


def _warning(place: str, code: float) -> str:
    if code == 0:
        return (
            f"{place} has zeros among what look like intensities, where MaxQuant and similar "
            "programs write 0 for 'not quantified'. They are scanned as the lowest values. To "
            "read them as missing, give --missing-value 0."
        )
    return (
        f"{place} has the value {written(code)} far from all others, and it is scanned as a "
        f"number. If it stands for a missing value, give --missing-value={written(code)}."
    )


def _are_intensities(matrix: Matrix, positive: np.ndarray) -> bool:
    """Judge by the name of the measure, or by a wide gap between zero and the other values."""
    first_sample = matrix.sample_ids[0] if matrix.sample_ids else ""
    if _INTENSITY.search(f"{matrix.layer or ''} {first_sample}"):
        return True
    least, largest = float(positive.min()), float(positive.max())
    are_logarithms = largest <= _LARGEST_LOG2_INTENSITY and bool((positive % 1).any())
    floor = math.log2(_LEAST_INTENSITY) if are_logarithms else _LEAST_INTENSITY
    return least >= floor and len(np.unique(positive)) >= _FEWEST_INTENSITIES
