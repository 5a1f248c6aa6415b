"""A run record, read as the pages need it, and what they say of it under "What was run"."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import pandas as pd

from xiscan.design import name_in_subset
from xiscan.errors import XiscanError
from xiscan.phrases import counted, listed, percent
from xiscan.report.page import AboutRun
from xiscan.report.table import CODES
from xiscan.results.kind import table_name_in
from xiscan.results.one_gene import needs_every_gene
from xiscan.results.summary import about_genes, design_made_strata, samples_in_input
from xiscan.settings import TABLES, Settings, changed_flags
from xiscan.study.options import StudyOptions

_RECORD_KEYS = ("versions", "matrix", "labels_file", "strata", "dropped", "notes", "warnings")
_LABEL_KEYS = ("name", "n", "class_sizes", "tested", "hits")
_KEYS_OF_RANKINGS = ("p_methods", "untested")
_TEST_SETTINGS = ("test", "ties", "seed", "permutations")
_MOST_LABELS_NAMED = 12
_MOST_IDS = 500  # for each reason; the run record has them all

ADJUSTMENT_NAMES = {
    "bh": "the Benjamini–Hochberg procedure",
    "by": "the Benjamini–Yekutieli procedure",
    "holm": "Holm's procedure",
    "bonferroni": "the Bonferroni correction",
}
_TESTS = {
    "auto": "the permutation test of ξ′",
    "wald": "the paper's Wald test of ξ′",
    "permutation": "ξ′ against random permutations",
    "multiscale": "level, spread, shape and ξ′ together",
    "shift": "a rank test of level",
    "adaptive": "level, shape and ξ′, weighted by what the other genes show",
    "moderated": "a linear model whose variances are shared across genes",
}
_TIES = {"average": "averaged over all their orders", "random": "put in a random order"}
_INTERVALS = {"knn": "from nearest neighbours", "subsample": "from subsamples"}

LabelKey = tuple[str | None, str]  # a subset, if the run had --by, and a label's name


@dataclass(frozen=True)
class Run:
    record: dict[str, Any]
    settings: Any  # those of its kind of table
    input_options: StudyOptions

    @classmethod
    def of(cls, record: dict[str, Any], kind: type | None = None) -> Run:
        """Read a record. `kind` is the class of its settings, if it is not a ranked table's."""

        def known(options: Any, given: dict[str, Any]) -> Any:
            chosen = {f.name: given[f.name] for f in fields(options) if f.name in given}
            return options(**{n: tuple(x) if isinstance(x, list) else x for n, x in chosen.items()})

        try:
            absent = [key for key in _RECORD_KEYS if key not in record]
            if kind is None:
                keys = _LABEL_KEYS + (() if "screen" in record else _KEYS_OF_RANKINGS)
                tested = (label for label in record["labels"] if "skipped" not in label)
                absent += [key for label in tested for key in keys if key not in label]
            if absent:
                raise KeyError(absent[0])
            settings = known(kind or TABLES[table_name_in(record)], record["settings"])
            # A list of genes may be gone by now, and changes no gene's numbers.
            options = known(StudyOptions, {**record["input_options"], "genes": None})
            return cls(record, settings, options)
        except (KeyError, TypeError, ValueError) as error:
            raise XiscanError(
                f"The run record is damaged ({type(error).__name__}: {error}). Scan again."
            ) from error

    @cached_property
    def by_key(self) -> dict[LabelKey, dict[str, Any]]:
        return {(label.get("subset"), label["name"]): label for label in self.labels}

    @property
    def range_of_sizes(self) -> str:
        """How many samples the labels have, such as "40 to 96"."""
        sizes = [label["n"] for label in self.labels]
        return " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))

    @property
    def files(self) -> list[str]:
        return list(filter(None, [self.record["matrix"]["path"], self.record["labels_file"]]))

    @cached_property
    def labels(self) -> list[dict[str, Any]]:
        return [label for label in self.record["labels"] if "skipped" not in label]

    @property
    def n_genes(self) -> int:
        return self.record["matrix"]["n_genes"]

    @property
    def version(self) -> str:
        return self.record["versions"]["xiscan"]

    @property
    def strata(self) -> str | None:
        return self.record["strata"]["name"] if self.record["strata"] else None

    @property
    def designs(self) -> dict[str, dict[str, Any]]:
        """What the design options came to, for each label."""
        return self.record.get("design", {}).get("labels", {})

    @property
    def models(self) -> list[dict[str, Any]]:
        """What the linear model fitted, for each label that has one."""
        return [design["model"] for design in self.designs.values() if "model" in design]

    @property
    def paired(self) -> bool:
        return any("paired" in design for design in self.designs.values())

    @property
    def test(self) -> str:
        """The test that gave the p-values. With pairs, most give way to the shift test."""
        return "shift" if self.paired and self.settings.test != "moderated" else self.settings.test

    @property
    def p_methods(self) -> Counter[str]:
        return sum((Counter(label.get("p_methods")) for label in self.labels), Counter())

    @property
    def cuts(self) -> list[str]:
        chosen = {"--max-q": self.settings.max_q, "--top": self.settings.top}
        return [f"{flag} {value}" for flag, value in chosen.items() if value is not None]


def rows_by_key(table: pd.DataFrame) -> dict[LabelKey, pd.DataFrame]:
    """Split a result table by subset and label."""
    if "subset" in table:
        parts = table.groupby(["subset", "label"], sort=False, observed=True)
        return {(str(subset), str(name)): rows for (subset, name), rows in parts}
    parts_by_name = table.groupby("label", sort=False, observed=True)
    return {(None, str(name)): rows for name, rows in parts_by_name}


def title_of(key: LabelKey) -> str:
    subset, name = key
    return name_in_subset(name, subset)


def about_run(
    run: Run, facts: dict[str, str | None], methods: Sequence[str], caveat: str | None = None
) -> AboutRun:
    """Describe the inputs, options and samples. `facts` are those of the kind of table."""
    record = run.record
    flags = [*as_typed(run.settings), *as_typed(run.input_options)]
    flags += ["--genes …"] * bool(record["input_options"].get("genes"))
    all_facts = {
        "Matrix": record["matrix"]["path"] or "in memory, or from a pipe",
        "Size": f"{counted(run.n_genes, 'gene')} × {counted(samples_in_input(record), 'sample')}",
        "Genes": about_genes(record),
        "Gene list": record.get("gene_selection", {}).get("list", {}).get("file"),
        "Labels": record["labels_file"],
        **facts,
        "Options": " ".join(flags) or "all default",
        "Versions": ", ".join(f"{name} {number}" for name, number in record["versions"].items()),
    }
    return AboutRun(
        {name: value for name, value in all_facts.items() if value},
        _samples_kept(run),
        _samples_dropped(run),
        [*record["notes"], *_notes_of_subsets(record)],
        list(filter(None, methods)),
        caveat or _assumptions(run),
    )


def facts_of_test(run: Run) -> dict[str, str | None]:
    """Say how the genes were tested, with each code spelled out."""
    record, settings = run.record, run.settings
    strata = run.strata
    if strata and not design_made_strata(record):
        strata += f" ({counted(len(record['strata']['class_sizes']), 'level')})"
    ways = [
        f"{method} ({genes:,}): {CODES['p_method'].get(method, method)}"
        for method, genes in run.p_methods.most_common()
    ]
    return {
        "Strata": strata,
        "Test": f"{settings.test}: {_TESTS[run.test]}",
        "Learnt across genes": _learnt(run),
        "Tied values": _TIES[settings.ties],
        "P-values": "\n".join(ways),
        "Adjustment": f"{settings.adjust}: {ADJUSTMENT_NAMES[settings.adjust]}",
    }


def _learnt(run: Run) -> str | None:
    families = {
        name or title_of(key): own["learnt"]
        for key, label in run.by_key.items()
        for name, own in label.get("classes", {"": label}).items()
        if own.get("learnt")
    }
    if len(families) != 1 or len(run.labels) > 1:
        return "for each comparison apart; the run record has it" if families else None
    (learnt,) = families.values()
    said = []
    if weights := learnt.get("weights"):
        said.append("weights of " + ", ".join(f"{name} {x:.3g}" for name, x in weights.items()))
    if "prior_df" in learnt:
        worth = "infinitely many" if learnt["prior_df"] is None else f"{learnt['prior_df']:.1f}"
        said.append(f"a trend in the variance, worth {worth} degrees of freedom")
    return "; ".join(said)


def remarks_on_test(run: Run) -> Iterator[str]:
    """Say what a page cannot work out again, and where it draws other values than were tested."""
    if needs_every_gene(run.settings, run.paired):
        yield (
            f"The {run.test} test's p-values depend on all the genes, so this page takes them from "
            "the table, and xiscan inspect cannot give them. Only the ranks and ξ′ of a gene can "
            "be worked out again alone."
        )
    is_scaled = run.input_options.scaling or run.input_options.depth == "thin"
    if run.test == "moderated" and not is_scaled and any(x.get("normalised") for x in run.models):
        yield (
            "The model allowed for sequencing depth, but ξ′, ranks and the plots of samples are of "
            "the raw counts. --normalise median-ratio scales those too."
        )


def about_interval(run: Run) -> str:
    if run.strata:
        return "none, because of the strata"
    method = run.settings.ci
    return f"{percent(run.settings.level)}, {method}: {_INTERVALS[method]}" if method else "none"


def inspect_command(run: Run, key: LabelKey, gene: str) -> str:
    """Return the command that inspects a gene under one label of this run, ready for a shell."""
    record, (subset, name), options = run.record, key, run.input_options
    if subset is not None:
        keep = [rule for rule in options.keep if rule.partition("=")[0].strip() != options.by]
        options = replace(options, by=None, keep=(*keep, f"{options.by}={subset}"))
    words = [record["matrix"]["path"] or "MATRIX"]
    if record["labels_file"] or not record["matrix"]["path"]:
        words += ["--labels", record["labels_file"] or "LABELS"]
    for column in record["label_columns"] if options.combine else [name]:
        words += ["--label", column]
    test = as_typed(Settings(**{each: getattr(run.settings, each) for each in _TEST_SETTINGS}))
    return " ".join(
        [
            "xiscan inspect",
            shlex.join([*words, "--gene", gene, "--plot", "gene.pdf"]),
            *test,
            *as_typed(options),
        ]
    )


def as_typed(options: Any) -> list[str]:
    """List the options that differ from their defaults, as they would be typed."""
    return [
        flag if value is None else f"{flag} {shlex.quote(value)}"
        for flag, value in changed_flags(options)
    ]


def _notes_of_subsets(record: dict[str, Any]) -> list[str]:
    """Return a line for each subset with notes that the others lack."""
    own = {
        name: [note for note in notes if note not in record["notes"]]
        for name, notes in record.get("subsets", {}).get("notes", {}).items()
    }
    return [f"{name}: {' '.join(notes)}" for name, notes in own.items() if notes]


def _samples_kept(run: Run) -> str:
    used = listed([f"{label['n']:,} for {title_of(key)}" for key, label in run.by_key.items()])
    if len(run.labels) > _MOST_LABELS_NAMED:
        used = f"{run.range_of_sizes} for each of {len(run.labels):,} comparisons"
    used += " after pooling" * bool(run.input_options.pool)
    return f"Of the matrix's {counted(samples_in_input(run.record), 'sample')}, kept {used}."


def _samples_dropped(run: Run) -> dict[str, str]:
    groups = {}
    for reason, ids in run.record["dropped"].items():
        text = ", ".join(map(str, ids[:_MOST_IDS]))
        if len(ids) > _MOST_IDS:
            text += f" and {len(ids) - _MOST_IDS:,} more, which the run record lists"
        groups[f"Dropped {len(ids):,}: {reason}"] = text
    return groups


def _assumptions(run: Run) -> str:
    units, breaches = "donors or blocks", "Clusters found in the same data"
    if not (run.input_options.pool or run.input_options.paired):
        units = "samples"
        breaches = "Many cells from each of a few donors, or clusters found in the same data,"
    return (
        f"The p-values assume independent {units}, and labels that were not derived from this "
        f"matrix. {breaches} make them too small."
    )
