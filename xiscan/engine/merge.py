"""The last step of every scan: from all the parts to one ranked table and its record."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.engine.cautions import about_table
from xiscan.engine.job import join_scores
from xiscan.engine.ranking import Genes, cut, rank_genes
from xiscan.engine.record import with_counts
from xiscan.engine.warn import warn
from xiscan.engine.workdir import Part, WorkDir
from xiscan.errors import XiscanError
from xiscan.io.results.files import Record
from xiscan.io.results.rows import Rows, to_frame
from xiscan.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    uncut: Rows
    table: Rows  # after --top and --max-q
    record: Record

    def frame(self, *, uncut: bool = False) -> pd.DataFrame:
        frame = to_frame(self.uncut if uncut else self.table)
        frame.attrs["run"] = self.record
        return frame


def finish(parts: Sequence[Part], genes: Genes, record: Record, settings: Settings) -> Result:
    """Adjust, rank and cut. `parts` hold every gene once, in order."""
    scores = join_scores(part.scores for part in parts)
    classes = {label["name"]: list(label["class_sizes"]) for label in record["labels"]}
    table = rank_genes(genes, classes, scores, settings)
    record = with_counts(record, scores, np.asarray(table["neg_log10_q"]))
    for kind in ("notes", "warnings"):
        record[kind] = list(dict.fromkeys(text for part in parts for text in part.remarks[kind]))
    record["warnings"] += about_table(table, settings)
    return Result(table, cut(table, len(genes.ids), settings), record)


def merge_work_dir(path: Path, **ranking: Any) -> Result:
    """Finish the run in a work directory. `ranking` overrides settings that only a merge uses."""
    work = WorkDir(path)
    manifest = work.manifest
    ranking = {name: value for name, value in ranking.items() if value is not None}
    settings = replace(Settings(**manifest.record["settings"]), **ranking)
    parts = {genes: work.load(genes) for genes in manifest.plan.parts()}
    if lacking := {genes for genes, part in parts.items() if part is None}:
        raise XiscanError(_what_is_missing(work, lacking))
    record = {**manifest.record, "settings": {**manifest.record["settings"], **ranking}}
    genes = Genes(manifest.gene_ids, manifest.gene_names)
    result = finish([part for part in parts.values() if part], genes, record, settings)
    for message in result.record["warnings"]:
        warn(message)
    return result


def _what_is_missing(work: WorkDir, lacking: set[range]) -> str:
    plan = work.manifest.plan
    damaged = sum(map(work.has, lacking))
    state = (
        f"Cannot merge {work.path}: {sum(map(len, lacking)):,} of {plan.n_genes:,} genes are "
        + ("missing or in damaged parts." if damaged else "missing.")
    )
    if plan.shards == 1:
        return f"{state} Run the scan again with the same --work-dir; it keeps what is finished."
    shards = [
        number for number in range(1, plan.shards + 1) if not lacking.isdisjoint(plan.parts(number))
    ]
    return (
        f"{state} Unfinished shards, of {plan.shards}: {_as_ranges(shards)}. Run them again, "
        f"as with --shard {shards[0]}/{plan.shards}; each keeps what it has finished."
    )


def _as_ranges(numbers: Iterable[int]) -> str:
    """Such as 2,3,5-9, which sbatch --array takes."""
    pieces = []
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        pieces += run if len(run) < 4 else [f"{run[0]}-{run[-1]}"]
    return ",".join(pieces)
