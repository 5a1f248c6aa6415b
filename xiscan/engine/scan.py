"""One scan: open the input, plan the parts, score those that are not yet done, and merge."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from xiscan._version import __version__
from xiscan.engine import fingerprint, first_run
from xiscan.engine.execution import Execution
from xiscan.engine.memory import Demand, demand_of
from xiscan.engine.merge import Gathering, merge_parts, tidy_up
from xiscan.engine.plan import Job, genes_per_block, make_plan, split, taper
from xiscan.engine.record import describe_run, is_path
from xiscan.engine.resources import usable_cpus
from xiscan.engine.threads import Workers
from xiscan.engine.workdir import (
    MANIFEST,
    Manifest,
    Part,
    WorkDir,
    confirm_content,
    describe_reader,
)
from xiscan.errors import warn
from xiscan.io.workspace import Workspace
from xiscan.kernels.compiler.cache import on_compile
from xiscan.phrases import without_repeats
from xiscan.results.kind import Record, Result, table_named
from xiscan.results.rows import Genes
from xiscan.scoring.scorer import Scores
from xiscan.settings import Settings
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study

COMPILING = "Compiling the kernels for this kind of scan; later runs load them from the cache."
TakePart = Callable[[range, Part], None]


@contextmanager
def open_scan(
    matrix: Any, labels: Any, label: Any, options: StudyOptions, settings: Settings, how: Execution
) -> Iterator[Scan]:
    """Check the input and the options, which is quick. `Scan.run` does the long work."""
    with ExitStack() as stack:
        if how.client is not None:
            from xiscan.engine import cluster

            how = replace(how, client=stack.enter_context(cluster.connect(how.client)))
        workspace = stack.enter_context(how.workspace())
        table = table_named(settings.table)
        dataset = stack.enter_context(
            table.open_study(matrix, labels, label, options, settings, workspace)
        )
        settings = dataset.settings
        record = describe_run(dataset, (matrix, labels, label), options, settings)
        scan = Scan(dataset, record, settings, how, workspace.scratch, on_disk=is_path(matrix))
        yield scan
    if scan.work is not None:
        tidy_up(scan.work)


class Scan:
    def __init__(
        self,
        dataset: Study,
        record: Record,
        settings: Settings,
        how: Execution,
        scratch: Path | None,
        *,
        on_disk: bool,
    ) -> None:
        self.dataset = dataset
        self.record = record
        self.work: WorkDir | None = None  # once it is joined
        self._matrix = dataset.matrix
        self._genes = Genes(self._matrix.gene_ids, self._matrix.gene_names, dataset.gene_positions)
        self._settings = settings
        self._how = how
        self._scratch = scratch
        self._on_disk = on_disk
        self._watch = fingerprint.Watch(self._matrix.files)
        table = table_named(settings.table)
        # A work directory may be merged later, with a summary.
        more = table.summary_needs if how.summarised or how.work_dir else ()
        with_more = replace(settings, also=(*settings.also, *more))
        self._scorer = table.scorer(dataset.comparisons, with_more)
        self._result_bytes_per_gene = table.bytes_per_gene(dataset.comparisons, with_more)
        self._notes, cautions = table.remarks_on(dataset)
        self._cautions = [*self._scorer.warnings, *cautions]
        self._warned: set[str] = set()

    def check(self) -> None:
        """Refuse now what `run` would refuse before its long work, without beginning it."""
        self._remarks()
        self._fit()
        if self._how.work_dir and (self._how.work_dir / MANIFEST).exists():
            self._join_work_dir()

    def run(self) -> Result:
        threads, block_genes = self._fit()
        memory = self._how.budget.for_results(self._demand(), threads, block_genes)
        workspace = Workspace(memory, self._scratch, min(threads, self._how.threads))
        gathering = Gathering(self._genes, self.record, self._settings, workspace)
        self.score(gathering.add)
        inherited = self.work if self.work and self.work.release != __version__ else None
        result = merge_parts(inherited, workspace) if inherited else gathering.finish()
        self._warn(result.record["warnings"])
        return result

    def score(self, take: TakePart = lambda genes, part: None) -> None:
        """Hand over each part of this shard, or of all shards, whether stored or newly scored."""
        how, n_genes = self._how, len(self._genes.ids)
        self._remarks()
        threads, block_genes = self._fit()  # refuses a budget that is too small
        work = self._join_work_dir()
        if work is not None and work.release != __version__:
            return  # which has finished it
        # Only a view of a matrix in memory is free: a block that is read or sent is a copy.
        if self._on_disk or how.client is not None:
            block_genes = min(block_genes, self._usual_block_genes())
        if work is not None:
            planned = work.manifest.plan.parts(how.shard.number if how.shard else None)
        elif how.client is not None:  # its workers are not known yet, and may be many
            planned = split(range(n_genes), block_genes, multiple_of=64)
        else:
            work_per_gene = self._scorer.work_per_gene(self._matrix.stored_per_gene)
            planned = taper(range(n_genes), block_genes, min(threads, how.threads), work_per_gene)
        waiting = self._take_finished(work, planned, take) if work else planned
        if waiting:
            with on_compile(lambda: how.progress.say(COMPILING)):
                with self._warming_up():
                    # The whole share, so that a copy staged by an interrupted run is found again.
                    self._prepare(range(planned[0].start, planned[-1].stop))
                self._score_and_keep(waiting, work, take)
        self._watch.check()

    def _usual_block_genes(self) -> int:
        stored, cost = self._matrix.stored_per_gene, self._scorer.cost
        return genes_per_block(stored, cost, self._result_bytes_per_gene)

    def _demand(self) -> Demand:
        gives_frame = not self._how.budget.whole_process
        return demand_of(self._matrix, self._scorer, self._result_bytes_per_gene, gives_frame)

    def _fit(self) -> tuple[int, int]:
        """How many threads may hold blocks, and of how many genes at most."""
        threads = self._how.threads
        # One more reads ahead while the others score, if it cannot take a CPU we were not given.
        if self._on_disk and threads >= usable_cpus():
            threads += 1
        # Room for twice the usual, so that few blocks of a sparse matrix have to be halved.
        return self._how.budget.fit(self._demand(), threads, 2 * self._usual_block_genes())

    def _prepare(self, genes: range) -> None:
        with self._how.progress.stage("Reading"):
            self._matrix.prepare(genes.start, genes.stop, self._how.progress.update)
        self._remarks()

    def _join_work_dir(self) -> WorkDir | None:
        how, genes = self._how, self._genes
        if how.work_dir is None:
            return None
        ids, names = list(genes.ids), None if genes.names is None else list(genes.names)
        identity = {
            "version": __version__,
            "options": {
                **({"table": self.record["table"]} if "table" in self.record else {}),
                "label": list(dict.fromkeys(c.label.name for c in self.dataset.comparisons)),
                **self.record["settings"],
                **self.record["input_options"],
                "genes": None,  # the list may move; what it chose is among the inputs
            },
            "inputs": {
                "matrix": self.record["matrix"]["fingerprint"] or self._digest_values(),
                "genes": fingerprint.digest([ids, names]),
                **fingerprint.of_comparisons(self.dataset.comparisons),
            },
        }
        plan = make_plan(len(ids), self._usual_block_genes(), how.shard.of if how.shard else 1)
        files = self._matrix.files if self.record["matrix"]["fingerprint"] else []
        reader = describe_reader(files, how.shard)
        manifest = Manifest(identity, plan, self.record, ids, names, genes.positions, reader)
        declared = (*fields(self._settings), *fields(StudyOptions))
        defaults = {field.name: field.default for field in declared}
        work = WorkDir.join(how.work_dir, manifest, defaults, any_shards=how.shard is None)
        self._warn(_about_releases(work))
        if reader and work.release == __version__:
            confirm_content(work, files, reader, how.progress)
        self.work = work
        return work

    def _digest_values(self) -> str:
        everything = range(len(self._genes.ids))
        self._prepare(everything)
        pieces = split(everything, self._fit()[1])
        return fingerprint.of_blocks(self._matrix.read(p.start, p.stop) for p in pieces)

    def _take_finished(self, work: WorkDir, planned: list[range], take: TakePart) -> list[range]:
        """Returns the parts that are still to be scored."""
        waiting, damaged = [], 0
        cautions: dict[str, None] = {}
        for genes in planned:
            is_there = work.has(genes)
            if is_there and (part := work.load(genes)):
                take(genes, part)
                cautions |= dict.fromkeys(part.remarks["warnings"])
            else:
                waiting.append(genes)
                damaged += is_there
        if damaged:
            self._how.progress.say(f"Damaged parts in {work.path}, to be redone: {damaged:,}.")
        if done := len(planned) - len(waiting):
            self._how.progress.say(f"Resuming: {done:,} of {len(planned):,} parts are done.")
        self._warn(list(cautions))
        return waiting

    @contextmanager
    def _warming_up(self) -> Iterator[None]:
        """Load or compile the kernels while the matrix is being read."""
        how = self._how

        def warm_up(matrix: Any) -> None:
            spare = how.budget.for_reader  # as much again is kept for scoring, which waits
            first_run.warm_up(self._scorer, matrix.dtype, matrix.sparse, how.threads, spare)

        is_needed = how.client is None and (self._on_disk or not first_run.kernels_are_loaded())
        with Workers(warm_up, [self._matrix] if is_needed else [], 1) as workers:
            yield
            list(workers.results())

    def _score_and_keep(self, parts: Sequence[range], work: WorkDir | None, take: TakePart) -> None:
        with self._how.progress.stage("Scanning"), closing(self._score_parts(parts)) as scored:
            for done, (genes, scores) in enumerate(scored, 1):
                part = Part(scores, self._remarks())
                if work:
                    self._watch.check()
                    work.save(genes, part)
                take(genes, part)
                self._how.progress.update(done / len(parts))

    def _score_parts(self, parts: Sequence[range]) -> Generator[tuple[range, list[Scores]]]:
        how = self._how
        readers, block_genes = self._fit()  # preparing may have settled the type of the values
        job = Job(self._matrix, self._scorer, block_genes)
        if how.client is not None:
            from xiscan.engine import cluster

            scratch = self._scratch if self._on_disk else None
            yield from cluster.score_parts(how.client, job, parts, scratch, how.progress)
            return
        turns = threading.Semaphore(how.threads)

        @contextmanager
        def turn_to_score() -> Iterator[None]:
            with turns:
                if workers.stopping.is_set():
                    raise InterruptedError
                yield

        workers = Workers(lambda part: job.score(part, turn_to_score), parts, readers)
        with workers:
            yield from workers.results()

    def _remarks(self) -> dict[str, Any]:
        """The notes and warnings so far. Reading and scoring may add to them."""
        messages = [*self.dataset.warnings, *self._matrix.warnings, *self._cautions]
        self._warn(messages)
        notes = [*self.dataset.notes, *self._matrix.notes, *self._notes]
        return {"notes": notes, "warnings": messages, "found": dict(self.dataset.found)}

    def _warn(self, messages: Sequence[str]) -> None:
        new = [message for message in messages if message not in self._warned]
        self._warned.update(new)
        for message in without_repeats(new, "warning"):
            warn(message)


def _about_releases(work: WorkDir) -> list[str]:
    if work.release != __version__:
        return [
            f"xiscan {work.release} finished the run in {work.given}, so nothing is scored and the "
            f"table is that release's. To score it with {__version__}, give a new --work-dir."
        ]
    if work.earlier is None:
        return []
    every_shard = " Run every shard, finished or not." if work.manifest.plan.shards > 1 else ""
    return [
        f"xiscan {work.earlier.release} began the run in {work.given} and did not finish it. So as "
        f"not to mix releases, {__version__} scores every gene again.{every_shard}"
    ]
