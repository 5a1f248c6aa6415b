"""How the genes are split: into shards, and each shard into parts.

A part is what one task scores and what a work directory stores. The split depends on the
matrix and the settings, never on the machine, so every node of a job array makes the same one.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from xiscan.errors import OptionError

# Stored values in a part: enough to hide a task's overhead, few enough to stop promptly.
PART_VALUES = 4_000_000
MAX_PART_GENES = 50_000
_PART_BYTES = 48 * 2**20  # of its results
_LAST_PIECE_VALUES = 1_600_000
# Cluster file systems dislike many small files.
MAX_PARTS = 5_000


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    @classmethod
    def parse(cls, text: str) -> Shard:
        match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", str(text).strip())
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise OptionError(f"shard must be I/N with I from 1 to N, such as 3/10; got {text!r}.")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


@dataclass(frozen=True)
class Plan:
    n_genes: int
    part_genes: int  # at most
    shards: int = 1

    def parts(self, shard: int | None = None) -> list[range]:
        """The gene positions of each part of one shard, or of all shards."""
        if shard is None:
            return [part for number in range(self.shards) for part in self.parts(number + 1)]
        start, stop = (self.n_genes * number // self.shards for number in (shard - 1, shard))
        return split(range(start, stop), self.part_genes)


def split(genes: range, at_most: int, multiple_of: int = 1) -> list[range]:
    """The fewest even pieces within a size; `multiple_of` rounds their number up."""
    count = -(-len(genes) // at_most)
    count = min(len(genes), -(-count // multiple_of) * multiple_of)
    bounds = [genes.start + len(genes) * piece // count for piece in range(count)]
    return [range(start, stop) for start, stop in pairwise([*bounds, genes.stop])]


def taper(genes: range, at_most: int, threads: int, work_per_gene: float) -> list[range]:
    """Pieces that shrink towards the end, so that no thread is left to finish a long one alone.

    The work counts in values that could be sorted meanwhile.
    """
    last_size = max(min(at_most // 5, int(_LAST_PIECE_VALUES / work_per_gene)), 1)
    parts: list[range] = []
    while threads > 1 and len(genes) > threads * last_size:
        taken = min(2 * len(genes) // 3, threads * at_most)
        parts += split(genes[:taken], at_most, multiple_of=threads)
        genes = genes[taken:]
    return parts + split(genes, at_most, multiple_of=threads)


def genes_per_block(stored_per_gene: float, cost: float, result_bytes: int = 1) -> int:
    """Return how many genes take one batch of comparisons a fraction of a second.

    `cost` says how often each value is visited, and `result_bytes` are those of one gene.
    """
    values = max(stored_per_gene, 1) * cost
    return max(1, min(int(PART_VALUES / values), _PART_BYTES // result_bytes, MAX_PART_GENES))


def make_plan(n_genes: int, block_genes: int, shards: int) -> Plan:
    return Plan(n_genes, max(block_genes, -(-n_genes // MAX_PARTS)), shards)
