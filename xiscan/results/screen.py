"""A screen's table: the pairs of a gene and a label that pass one BH over all tested pairs.

The parts hold every pair whose p-value is at most --max-q, since no other can pass. They wait in a
scratch file once they are many, and only those near or below the cut-off are read back.
"""

from __future__ import annotations

import math
import shlex
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.columns import Column, Scores
from xiscan.design import Comparison
from xiscan.errors import OptionError
from xiscan.io.workspace import MIB, Workspace, writing_to
from xiscan.phrases import counted, fixed, some
from xiscan.results.kind import Record, Result, ResultTable
from xiscan.results.rows import Genes, LongTable, Rows, Text, decode, take_rows
from xiscan.results.summary import aligned, gene_in, printable, two_digits
from xiscan.scoring.screen import PAIR, ScreenScorer, kept_level
from xiscan.settings import ScreenSettings, Settings, changed_flags, flags_of

if TYPE_CHECKING:
    from xiscan.study.options import StudyOptions
    from xiscan.study.prepared import Study

COLUMNS = [
    Column("rank", int, "Place among all pairs, from 1"),
    Column("label", str, "The label"),
    Column("gene", str, "The gene's id"),
    Column("gene_name", str, "Its symbol, if the matrix has them"),
    Column("xi", float, "The coefficient ξ′, as in a scan by this label alone"),
    Column("p_value", float, "P-value of the chosen test, as in that scan"),
    Column("q_value", float, "P-value adjusted by BH over all tested pairs"),
    Column("neg_log10_p", float, "−log10 of p_value; finite where that underflows"),
    Column("n", int, "Samples that have both a class and a value"),
    Column("highest_class", str, "The class whose values rank highest"),
    Column("auc", float, "The chance that a sample of that class is above one of the rest"),
]
_BINS, _BINS_PER_STEP = 5000, 256  # of log(1 − log p); a bin near p = 0.001 spans 3%
_ROW_BYTES = 200  # of a pair while it is ranked and written
_MOST_HELD = 32 * MIB  # of pairs that wait for the cut-off
_READ_AT_ONCE = 100_000
_ROUNDING = 1e-12  # a q-value that prints as the limit is within it
_SHOWN_LABELS, _SHOWN_PAIRS = 6, 8


class ScreenTable(ResultTable):
    key = ("label", "gene", "auc")  # the last tells it from a scan

    def __init__(
        self, genes: Genes, record: Record, settings: Settings, workspace: Workspace | None = None
    ) -> None:
        super().__init__(genes, record, settings, workspace)
        self._entries = record["labels"]
        self._tested = np.zeros(len(self._entries), np.int64)
        self._kept = _Kept(self.workspace)
        self._log_max_q = _ROUNDING + (
            0.0 if settings.max_q is None else math.log(settings.max_q or 5e-324)
        )
        self._names = [entry["name"] for entry in self._entries]
        self._classes = [name for entry in self._entries for name in entry["class_sizes"]]
        self._first_class = np.cumsum([0, *(len(entry["class_sizes"]) for entry in self._entries)])
        self._place_by_name = np.argsort(
            sorted(range(len(self._names)), key=self._names.__getitem__)
        )

    @classmethod
    def open_study(
        cls,
        matrix: Any,
        labels: Any,
        label: Any,
        options: StudyOptions,
        settings: Settings,
        workspace: Workspace,
    ) -> Study:
        from xiscan.study.screening import open_screen

        assert isinstance(settings, ScreenSettings)
        return open_screen(matrix, labels, label, options, settings, workspace)

    @classmethod
    def remarks_on(cls, study: Study) -> tuple[list[str], list[str]]:
        return [], []  # opening has made them, once for all labels

    @classmethod
    def scorer(cls, comparisons: Iterable[Comparison], settings: Settings) -> Any:
        return ScreenScorer(comparisons, settings)

    @classmethod
    def columns(cls, settings: Settings | None = None) -> list[Column]:
        return COLUMNS

    @classmethod
    def bytes_per_gene(cls, comparisons: Sequence[Comparison], settings: Settings) -> int:
        """Allow for genes that go with half of the labels."""
        return math.ceil(PAIR.itemsize * len(comparisons) * max(kept_level(settings), 0.5))

    def add(self, genes: range, scores: list[Scores]) -> None:
        (part,) = scores
        if (level := float(part["level"][0])) < kept_level(self.settings):
            raise OptionError(
                f"This screen kept only the pairs that can pass --max-q {level:g}. For a larger "
                "--max-q, run it again with a new --work-dir."
            )
        pairs = np.empty(len(part["gene"]), PAIR)
        for name in PAIR.names or ():
            pairs[name] = part[name]
        pairs["gene"] += genes.start
        self._kept.add(pairs)
        self._tested += part["tested"]

    def finish(self) -> Result:
        n_tested, counts = int(self._tested.sum()), self._kept.counts
        stretches = self._stretches(n_tested)
        # A q-value depends on the larger p-values, so the stretches are first taken backwards.
        hits, later = np.zeros(len(self._entries), np.int64), [0.0]
        pairs, log_q = np.empty(0, PAIR), np.empty(0)
        for bins in reversed(stretches):
            pairs, log_q = self._hits_in(bins, n_tested, later[0])
            hits += np.bincount(pairs["label"], minlength=len(hits))
            later.insert(0, float(log_q[0]) if len(log_q) else later[0])
        first, n_hits, top = self._rows(pairs, log_q, 0), int(hits.sum()), self.settings.top

        def pieces() -> Iterator[Rows]:
            for bins, least in zip(stretches, later[1:], strict=True):
                start = int(counts[: bins.start].sum())
                if start < min(n_hits, top or n_hits):
                    rows = self._rows(*self._hits_in(bins, n_tested, least), start)
                    yield take_rows(rows, slice(top and top - start))

        table: Rows | LongTable = take_rows(first, slice(top))
        if len(pairs) < (n_rows := min(n_hits, top or n_hits)):
            table = LongTable(pieces, n_rows)
        return Result(table, self._record(hits), first)

    def _stretches(self, n_tested: int) -> list[range]:
        """Return the bins that may hold hits, in stretches that each fit in memory."""
        counts = self._kept.counts
        below = np.cumsum(counts)
        # A bin may hold the cut-off if its least p-value would pass at its last rank.
        least_log_p = -np.expm1((_BINS - np.arange(_BINS)) / _BINS_PER_STEP) - 1e-9
        least_log_p[0] = -np.inf
        log_q = least_log_p + np.log(max(n_tested, 1) / np.maximum(below, 1))
        possible = np.flatnonzero((np.minimum(log_q, 0) <= self._log_max_q) & (counts > 0))
        capacity, stretches, start = max(self.workspace.memory // _ROW_BYTES, 1), [], 0
        while len(possible) and start <= possible[-1]:
            stop = int(np.searchsorted(below, below[start] - counts[start] + capacity, "right"))
            stretches.append(range(start, min(max(stop, start + 1), int(possible[-1]) + 1)))
            start = stretches[-1].stop
        return [bins for bins in stretches if counts[bins.start : bins.stop].any()]

    def _hits_in(self, bins: range, n_tested: int, later: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the hits in these bins, best first, and their log q. `later` is the least log q
        of the pairs after them."""
        pairs = self._kept.take(bins)
        pairs = pairs.take(self._order(pairs))
        ranks = np.arange(1, len(pairs) + 1) + self._kept.counts[: bins.start].sum()
        stepped = np.minimum(pairs["log_p"] + np.log(n_tested / ranks), later)
        log_q = np.minimum.accumulate(stepped[::-1])[::-1]
        n_hits = np.searchsorted(log_q, self._log_max_q, "right")
        return pairs[:n_hits], log_q[:n_hits]

    def _order(self, pairs: np.ndarray) -> np.ndarray:
        """Return the order by p-value, then by ξ′ downwards, and then by label and gene."""
        order = np.argsort(pairs["log_p"])
        is_tied = np.diff(pairs["log_p"][order]) == 0
        places = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        tied = pairs.take(order[places])
        by_names = (self.genes.place_by_id[tied["gene"]], self._place_by_name[tied["label"]])
        order[places] = order[places][np.lexsort((*by_names, -tied["xi"], tied["log_p"]))]
        return order

    def _rows(self, pairs: np.ndarray, log_q: np.ndarray, start: int) -> Rows:
        scores = {name: np.ascontiguousarray(pairs[name]) for name in ("xi", "log_p", "n", "auc")}
        scores["highest_class"] = self._first_class[pairs["label"]] + pairs["highest_class"]
        rows = decode(scores | {"log_q": log_q}, COLUMNS, self._classes)
        rows |= self.genes.cells(pairs["gene"].astype(np.intp))
        rows["rank"] = np.ma.masked_array(np.arange(start + 1, start + len(pairs) + 1), False)
        rows["label"] = Text(self._names, pairs["label"].astype(np.intp))
        return {column.name: rows[column.name] for column in COLUMNS if column.name in rows}

    def _record(self, hits: np.ndarray) -> Record:
        """Give each label its line: its samples, tests and hits, or why it was skipped."""
        opening, lines = self.record["screen"], []
        for entry, tested, found in zip(self._entries, self._tested, hits, strict=True):
            line = {name: entry[name] for name in ("name", "n", "class_sizes")}
            if left_out := opening["left_out"].get(entry["name"]):
                line["left_out"] = left_out
            lines.append(line | {"tested": int(tested), "hits": int(found)})
        lines += [{"name": name, "skipped": reason} for name, reason in opening["skipped"].items()]
        totals = {"tested": int(self._tested.sum()), "hits": int(hits.sum())}
        return self.record | {"labels": lines, "screen": totals}

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        record, table = result.record, result.uncut
        settings, totals = record["settings"], record["screen"]
        used = [line for line in record["labels"] if "skipped" not in line]
        yield from _about_skipped(record["labels"])
        with_hits = sorted((x for x in used if x["hits"]), key=lambda x: (-x["hits"], x["name"]))
        test = "xi" if settings["test"] == "auto" else settings["test"]
        yield (
            f"Tested {counted(totals['tested'], 'pair')} with {counted(len(used), 'label')}: "
            f"{counted(totals['hits'], 'hit')} in {counted(len(with_hits), 'label')} at "
            f"q <= {settings['max_q'] or 1:g} (--test {test}, one BH over all pairs)."
        )
        if not with_hits:
            return
        yield "Labels with the most hits:"
        yield from aligned([_label_line(line) for line in with_hits[:_SHOWN_LABELS]])
        yield "The best pair of each leading label:"
        labels = table["label"]
        assert isinstance(labels, Text)
        firsts = np.sort(np.unique(labels.codes, return_index=True)[1])[:_SHOWN_PAIRS]
        yield from aligned([_pair_line(table, row) for row in firsts.tolist()])
        yield _how_to_inspect(record, str(labels[0]), str(table["gene"][0]))

    @classmethod
    def hints(cls, record: Record) -> Iterator[str]:
        options = record["input_options"]
        if not record["screen"]["hits"]:
            return
        if not (options["strata"] or options["covariate"]):
            yield (
                "Labels such as mutations go with cancer type and with mutation burden. To allow "
                "for those, give --strata or --covariate."
            )


TABLE = ScreenTable


def _about_skipped(lines: Sequence[dict[str, Any]]) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for line in lines:
        if "skipped" in line:
            names.setdefault(line["skipped"], []).append(line["name"])
    for reason in sorted(names, key=lambda reason: -len(names[reason])):
        examples = printable(some(names[reason], 3))
        yield f"Skipped {counted(len(names[reason]), 'label')}: {reason}: {examples}."


def _how_to_inspect(record: Record, label: str, gene: str) -> str:
    """Return the command that shows one pair, with the samples and the test of the screen."""
    from xiscan.study.options import StudyOptions

    wanted = flags_of(StudyOptions).keys() - {"genes", "drop_gene", "min_detected"}
    known = {name: value for name, value in record["input_options"].items() if name in wanted}
    has_two_tables = bool(record["settings"]["sample_table"])
    if has_two_tables:  # inspect reads one
        known |= {"strata": None, "covariate": (), "keep": (), "depth_column": None}
    words = ["xiscan", "inspect", record["matrix"]["path"] or "MATRIX"]
    words += ["--labels", record["labels_file"]] if record["labels_file"] else []
    words += [f"--label={label}", f"--gene={gene}", f"--test={record['settings']['test']}"]
    for flag, value in changed_flags(StudyOptions(**known)):
        words.append(flag if value is None else f"{flag}={value}")
    without = ", without the columns of --sample-table" if has_two_tables else ""
    return f"To see one pair{without}: {printable(shlex.join(words))}"


def _label_line(line: dict[str, Any]) -> dict[str, str]:
    sizes = list(line["class_sizes"].items())
    classes = ", ".join(f"{printable(name)}: {size:,}" for name, size in sizes[:3])
    more = f" and {len(sizes) - 3:,} more" if len(sizes) > 3 else ""
    return {
        "label": printable(line["name"]),
        "hits": f"{line['hits']:,}",
        "classes": classes + more,
    }


def _pair_line(table: Rows, row: int) -> dict[str, str]:
    cells: dict[str, Any] = {name: values[row] for name, values in table.items()}
    return {
        "label": printable(cells["label"]),
        "gene": gene_in(table, row),
        "highest_class": printable(cells["highest_class"]),
        "auc": fixed(cells["auc"], 2),
        "xi": fixed(cells["xi"]),
        "p_value": two_digits(cells["neg_log10_p"]),
        "q_value": f"{cells['q_value']:.2g}" if cells["q_value"] > 1e-300 else "<1e-300",
    }


class _Kept:
    """Records of PAIR, in memory or else in a scratch file, with a count for each bin of their
    p-values. The first bin has the smallest."""

    def __init__(self, workspace: Workspace) -> None:
        self.counts = np.zeros(_BINS, np.int64)
        self._folder, self._held = workspace.scratch, list[np.ndarray]()
        self._capacity = min(workspace.memory // 4, _MOST_HELD) // PAIR.itemsize
        self._file: Any = None

    def add(self, pairs: np.ndarray) -> None:
        self.counts += np.bincount(_bins_of(pairs["log_p"]), minlength=_BINS)
        self._held.append(pairs)
        if self.counts.sum() > self._capacity:
            with writing_to(self._folder or "the temporary folder"):
                if self._file is None:
                    if self._folder:
                        self._folder.mkdir(parents=True, exist_ok=True)
                    self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                while self._held:
                    self._file.write(self._held.pop().view(np.uint8))
                self._file.flush()

    def take(self, bins: range) -> np.ndarray:
        found, n_found = np.empty(self.counts[bins.start : bins.stop].sum(), PAIR), 0
        most = -math.expm1((_BINS - 1 - bins.stop) / _BINS_PER_STEP)  # a bin too far, for rounding
        for pairs in self._pieces():
            pairs = pairs.take(np.flatnonzero(pairs["log_p"] <= most))
            own = _bins_of(pairs["log_p"])
            pairs = pairs.take(np.flatnonzero((own >= bins.start) & (own < bins.stop)))
            found[n_found : n_found + len(pairs)], n_found = pairs, n_found + len(pairs)
        return found

    def _pieces(self) -> Iterator[np.ndarray]:
        yield from self._held
        if self._file is not None:
            self._file.seek(0)
            while data := self._file.read(_READ_AT_ONCE * PAIR.itemsize):
                yield np.frombuffer(data, PAIR)


def _bins_of(log_p: np.ndarray) -> np.ndarray:
    steps = np.minimum(np.log1p(np.maximum(-log_p, 0.0)) * _BINS_PER_STEP, _BINS - 1)
    return _BINS - 1 - steps.astype(np.int64)
