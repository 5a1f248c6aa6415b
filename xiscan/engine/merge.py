"""The last step of every scan: from all the parts to one ranked table and its record."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from xiscan._version import __version__
from xiscan.engine.memory import Budget
from xiscan.engine.staging_folder import remove_shard_folders
from xiscan.engine.workdir import Part, WorkDir
from xiscan.errors import XiscanError, warn
from xiscan.io.workspace import Workspace
from xiscan.phrases import without_repeats
from xiscan.results.kind import Record, Result, table_name_in, table_named
from xiscan.results.rows import Genes
from xiscan.settings import TABLES, Settings


class Gathering:
    """Takes the parts of a run in any order, and gives its table with what they remarked."""

    def __init__(
        self, genes: Genes, record: Record, settings: Settings, workspace: Workspace
    ) -> None:
        self._table = table_named(settings.table)(genes, record, settings, workspace)
        self._remarks: dict[int, dict[str, Any]] = {}

    def add(self, genes: range, part: Part) -> None:
        self._table.add(genes, part.scores)
        self._remarks[genes.start] = part.remarks

    def finish(self) -> Result:
        in_order = [self._remarks[start] for start in sorted(self._remarks)]
        self._table.record = self._table.record | in_order[0].get("found", {})
        result = self._table.finish()
        remarks = {}
        for kind in ("notes", "warnings"):
            texts = [text for part in in_order for text in part[kind]]
            remarks[kind] = list(dict.fromkeys([*texts, *result.record[kind]]))
        return replace(result, record=result.record | remarks)


def merge_work_dir(path: Path, **ranking: Any) -> Result:
    """Finish the run in a work directory. `ranking` overrides settings that only a merge uses."""
    work = WorkDir.latest(path)
    result = merge_parts(work, Workspace(Budget(None, whole_process=False).for_merging), **ranking)
    tidy_up(work)
    for message in without_repeats(result.record["warnings"], "warning"):
        warn(message)
    return result


def tidy_up(work: WorkDir) -> None:
    """Remove what killed runs left behind, once every part is stored."""
    if work.has_every_part():
        work.remove_temporaries()
        remove_shard_folders(work.given)


def merge_parts(work: WorkDir, workspace: Workspace, **ranking: Any) -> Result:
    manifest = work.manifest
    ranking = {name: value for name, value in ranking.items() if value is not None}
    record = {**manifest.record, "settings": {**manifest.record["settings"], **ranking}}
    settings = TABLES[table_name_in(record)](**record["settings"])
    named = Genes(manifest.gene_ids, manifest.gene_names, manifest.gene_positions)
    gathering = Gathering(named, record, settings, workspace)
    lacking = set()
    for genes in manifest.plan.parts():
        if part := work.load(genes):
            gathering.add(genes, part)
        else:
            lacking.add(genes)
    if lacking:
        raise XiscanError(_what_is_missing(work, lacking))
    return gathering.finish()


def _what_is_missing(work: WorkDir, lacking: set[range]) -> str:
    plan = work.manifest.plan
    damaged = sum(map(work.has, lacking))
    state = (
        f"Cannot merge {work.given}: {sum(map(len, lacking)):,} of {plan.n_genes:,} genes are "
        + ("missing or in damaged parts." if damaged else "missing.")
    )
    if work.release != __version__:
        return (
            f"{state} It was begun by xiscan {work.release}, and this is {__version__}. Run the "
            "whole scan again, every shard of it, with the same --work-dir."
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
