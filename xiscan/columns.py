"""What a result column is, and the words that coded columns hold."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

# Arrays with an entry for each gene, or for each gene and class. They are named as the table's
# columns, but for `log_p`, the natural logarithm of the p-value, and `contributions`, which is
# genes × classes. The columns `status`, `p_method`, `scale` and `top_class` hold codes.
Scores = dict[str, np.ndarray]

NO_CODE = -1  # an empty cell in a coded column
HIT_Q = 0.05  # summaries and reports count the genes with a q-value up to this


class Status(IntEnum):
    ok = 0
    constant = 1
    single_class = 2
    too_few = 3
    filtered = 4


class PMethod(IntEnum):
    """Work directories store these numbers: add to the list, never renumber it."""

    exact = 0
    saddlepoint = 1
    scaled_runs = 2
    moments = 3
    monte_carlo = 4
    wald = 5
    permutation = 6
    multiscale = 7
    adaptive = 8
    moderated = 9


class Scale(IntEnum):
    """Where the multiscale test found its strongest evidence, finest first."""

    adjacent = 0
    local = 1
    broad = 2
    shift = 3


class Pattern(IntEnum):
    """Where a class lies among the samples that it is compared with."""

    up = 0
    down = 1
    middle = 2
    ends = 3
    mixed = 4


@dataclass(frozen=True)
class Column:
    name: str
    kind: type  # int, float or str
    meaning: str
    words: type[IntEnum] | None = None  # what its codes stand for, if they are not classes
