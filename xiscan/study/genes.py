"""Which genes are scanned (--genes, --drop-gene, --min-detected), and finding one by name."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import translate

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError, did_you_mean
from xiscan.io.dataset import Dataset
from xiscan.io.factor import trim
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.sources import find_source
from xiscan.io.vocabulary import FLAG_COLUMNS, GENE_ID_COLUMNS, plain
from xiscan.io.workspace import TemporaryFolder
from xiscan.phrases import as_option, counted, quoted, some
from xiscan.study.prepared import Study
from xiscan.study.wrapped import Wrapped, stack_genes, take_genes

_LEAST_AT_ONCE = 200_000  # values; smaller reads would decode the same part of a file again
# Of Ensembl or RefSeq. The version changes from one release to the next.
_ACCESSION = re.compile(r"(ENS[A-Z]*\d{6,}|[NX][MRP]_\d+)(\.\d+)?")
# The marks of MaxQuant, FragPipe, and common databases of contaminants. Only a group's first
# protein counts: human tubulin is no contaminant for sharing peptides with a cow's.
_DECOY_PATTERNS = (
    "REV__*",
    "CON__*",
    "rev_sp|*",
    "rev_tr|*",
    "contam_*",
    "DECOY_*",
    "Cont_*",
    "cRAP-*",
)


class ChosenGenes(Wrapped):
    """Some of a matrix's genes, given by their rising positions."""

    def __init__(self, source: Matrix, positions: np.ndarray) -> None:
        super().__init__(source)
        self._positions = positions
        self.gene_ids = [source.gene_ids[at] for at in positions.tolist()]
        if source.gene_names is not None:
            self.gene_names = [source.gene_names[at] for at in positions.tolist()]

    def stored_in(self, start: int, stop: int) -> int:
        if not self.sparse:
            return (stop - start) * self.n_samples
        positions = self._positions[start:stop]
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        return sum(self.source.stored_in(int(run[0]), int(run[-1]) + 1) for run in runs if len(run))

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if start < stop:
            first, last = self._positions[[start, stop - 1]].tolist()
            super().prepare(first, last + 1, progress)

    def read(self, start: int, stop: int) -> Block:
        allowed = max(self.stored_in(start, stop) * 1.25, _LEAST_AT_ONCE)
        return stack_genes(list(self._pieces(self._positions[start:stop], allowed)))

    def read_bytes(self, n_genes: int) -> int:
        between = _LEAST_AT_ONCE / max(self.stored_per_gene, 1)
        return self.source.read_bytes(int(1.5 * n_genes + between))

    def _pieces(self, wanted: np.ndarray, allowed: float) -> Iterator[Block]:
        """Genes are read with those between them, if that takes no more than `allowed` values."""
        first, stop = int(wanted[0]), int(wanted[-1]) + 1
        if len(wanted) == 1 or self.source.stored_in(first, stop) <= allowed:
            yield take_genes(self.source.read(first, stop), wanted - first)
            return
        for half in np.array_split(wanted, 2):
            yield from self._pieces(half, allowed)


def choose_genes(study: Study) -> None:
    """Apply --genes and --drop-gene, and warn of decoys among the genes that are left."""
    options, matrix = study.options, study.matrix
    study.design = replace(study.design, min_detected=options.min_detected)
    kept = np.ones(len(matrix.gene_ids), bool)
    if options.genes is None and not options.drop_gene:
        _warn_of_decoys(study, kept)
        return
    facts: dict[str, object] = {"in_input": len(kept)}
    if options.genes is not None:
        kept, facts["list"] = _listed(study)
    facts["not_listed"] = int((~kept).sum())
    facts["dropped"] = dropped = {}
    for pattern in options.drop_gene:
        matching = _matching(study.as_read, pattern)
        dropped[pattern] = int((kept & matching).sum())
        kept &= ~matching
        if not matching.any():
            study.warnings.append(
                f"{as_option('--drop-gene', pattern)} matches no gene of {matrix.name}, whose "
                f"genes are named like {_examples(matrix)}. A pattern must match a whole id or "
                "symbol, in the same case, as 'MT-*' does."
            )
    _warn_of_decoys(study, kept)
    if not kept.any():
        raise XiscanError(f"--drop-gene leaves no gene of {matrix.name}. Give a narrower pattern.")
    study.facts["gene_selection"] = facts
    if not kept.all():
        positions = np.flatnonzero(kept)
        study.matrix, study.gene_positions = ChosenGenes(matrix, positions), positions.tolist()


def _listed(study: Study) -> tuple[np.ndarray, dict[str, object]]:
    """Find the genes that the list names, and what the record says of it."""
    given, matrix = study.options.genes, study.matrix
    path = given if isinstance(given, str) else None
    entries = _read_list(study, path) if path else list(given or ())
    place, wanted = path or "The list of genes", set(entries)
    kept, found = np.zeros(len(matrix.gene_ids), bool), set()
    for names in (*_names(matrix), map(_without_version, matrix.gene_ids)):
        for position, name in enumerate(names):
            if name in wanted:
                kept[position] = True
                found.add(name)
    by_accession: dict[str, list[str]] = {}
    for entry in wanted - found:
        by_accession.setdefault(_without_version(entry), []).append(entry)
    other_versions = set()
    for position, gene in enumerate(matrix.gene_ids if by_accession else ()):
        if listed := by_accession.get(_without_version(gene)):
            kept[position] = True
            other_versions.update(listed)
    if other_versions:
        found |= other_versions
        study.notes.append(
            f"--genes: {counted(len(other_versions), 'id')} matched without the version, such as "
            f"{quoted(min(other_versions))}."
        )
    if path and entries and entries[0] not in found and plain(entries[0]) in GENE_ID_COLUMNS:
        del entries[0]  # a header
    absent = list(dict.fromkeys(entry for entry in entries if entry not in found))
    if not found:
        raise XiscanError(
            f"{place} names no gene of {matrix.name}. It has {some(absent, 3)}, and the genes are "
            f"named like {_examples(matrix)}. Give one id or symbol a line, and no other column."
        )
    if absent:
        study.warnings.append(
            f"--genes: {len(absent):,} of the {counted(len(set(entries)), 'gene')} listed "
            f"{'is' if len(absent) == 1 else 'are'} not in {matrix.name}: {some(absent, 6)}."
        )
    return kept, {"file": path, "listed": len(set(entries)), "not_found": absent}


def _read_list(study: Study, path: str) -> list[str]:
    from xiscan.io.text.lines import TextFile

    temporary = TemporaryFolder()
    try:
        source = find_source(path, temporary)
        if source.kind != "text":
            raise XiscanError(f"{path} is not a text file. --genes takes one id or symbol a line.")
        lines = TextFile(source, study.options.encoding, study.warnings).lines()
        entries = [trim(trim(line).rstrip(",;").strip('"')) for _, line in lines]
    finally:
        temporary.close()
    study.files += source.files
    return [entry for entry in entries if entry and not entry.startswith("#")]


def find_decoys(dataset: Dataset, kept: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Find the rows that a search for proteins marks as decoys or contaminants.

    Returns patterns for --drop-gene, each with the `kept` genes that it is the first to match.
    """
    matrix = dataset.matrix
    if matrix.numbered_genes:
        return {}
    patterns = [f"{name}=+" for name in dataset.gene_columns if plain(name) in FLAG_COLUMNS]
    text = "\n".join(matrix.gene_ids)
    patterns += [pattern for pattern in _DECOY_PATTERNS if pattern.strip("*") in text]
    left = np.ones(len(matrix.gene_ids), bool) if kept is None else kept.copy()
    found = {}
    for pattern in patterns:
        if (matching := _matching(dataset, pattern) & left).any():
            found[pattern] = matching
            left &= ~matching
    return found


def _warn_of_decoys(study: Study, kept: np.ndarray) -> None:
    if decoys := find_decoys(study.as_read, kept):
        matrix, rows = study.matrix, np.flatnonzero(np.any(list(decoys.values()), axis=0)).tolist()
        ways = " ".join(as_option("--drop-gene", pattern) for pattern in decoys)
        study.warnings.append(
            f"{matrix.name} marks {counted(len(rows), 'row')} as decoys, contaminants or doubtful "
            f"proteins ({some((matrix.gene_ids[row] for row in rows), 3)}), and they are scanned. "
            f"To leave them out, give {ways}."
        )


def _matching(dataset: Dataset, pattern: str) -> np.ndarray:
    """Find the genes whose id or symbol matches, or with COLUMN=PATTERN whose cell does.

    An id with brackets in it is found as it is written too, and an accession whatever its version.
    """
    column, equals, wanted = pattern.partition("=")
    if equals and column in dataset.gene_columns:
        pattern, columns = wanted, [dataset.gene_columns[column]()]
    else:
        ids = dataset.matrix.gene_ids
        if _ACCESSION.fullmatch(pattern) and pattern not in ids:
            return np.array(list(map(_without_version, ids))) == _without_version(pattern)
        columns = [list(names) for names in _names(dataset.matrix)]
    matches = re.compile(translate(pattern)).match
    found = [[name == pattern or bool(matches(name)) for name in names] for names in columns]
    return np.any(found, axis=0)


def _names(matrix: Matrix) -> list[Sequence[str]]:
    symbols = matrix.gene_names
    return [matrix.gene_ids, *([] if symbols is None else [[name or "" for name in symbols]])]


def _without_version(gene: str) -> str:
    accession = _ACCESSION.fullmatch(gene)
    return accession[1] if accession else gene


def _examples(matrix: Matrix) -> str:
    return " or ".join(quoted(name) for names in _names(matrix) for name in names[:2] if name)


def find_gene(
    wanted: str,
    ids: Sequence[str],
    names: Sequence[str | None] | None,
    occurrence: int | None,
    place: str,
) -> int:
    """Return a gene's position, looked up by id and then by symbol. Several are refused."""
    ids = [str(gene) for gene in ids]
    symbols = [] if names is None else [name if isinstance(name, str) else "" for name in names]
    for known in (ids, symbols):
        found = [index for index, text in enumerate(known) if text and text == wanted]
        if found:
            break
    else:
        raise XiscanError(f"{place} has no gene {wanted!r}.{_suggest(wanted, ids, symbols)}")

    if occurrence is None and len(found) > 1:
        choice = f"--occurrence 1 to {len(found)}, counted in the matrix's order"
        distinct = list(dict.fromkeys(ids[index] for index in found))
        if len(distinct) == len(found):
            shown = ", ".join(map(repr, distinct[:5])) + (", …" if len(found) > 5 else "")
            choice = f"its id ({shown})"
        raise XiscanError(f"{place} has {len(found)} genes named {wanted!r}. Choose with {choice}.")
    if (occurrence or 1) > len(found):
        raise XiscanError(
            f"{place} has {counted(len(found), 'gene')} named {wanted!r}, "
            f"so --occurrence cannot be {occurrence}."
        )
    return found[(occurrence or 1) - 1]


def _suggest(wanted: str, ids: list[str], symbols: list[str]) -> str:
    known = [text for text in (*ids, *symbols) if text]
    folded = _without_version(wanted.strip()).casefold()
    # Another case, or an id with a version or a second part, beats any other resemblance.
    close = [
        text
        for text in known
        if folded in (lower := text.casefold(), lower.split(".")[0], *lower.split("|"))
    ]
    if close:
        return f" Did you mean {' or '.join(map(repr, list(dict.fromkeys(close))[:3]))}?"
    examples = ", ".join(map(repr, ids[:3]))
    return did_you_mean(wanted, known) or f" Its gene ids look like {examples}."
