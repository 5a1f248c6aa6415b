"""The run record: what was scanned, how, and what was left out."""

from __future__ import annotations

import json
import os
import platform
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan._version import __version__
from xiscan.design import Comparison, Label
from xiscan.engine import fingerprint
from xiscan.io.atomic import is_stream
from xiscan.io.options import InputOptions, as_names
from xiscan.results.files import RECORD_VERSION
from xiscan.results.kind import Record, table_named
from xiscan.settings import Settings

if TYPE_CHECKING:
    from xiscan.study.prepared import Study


class _SampleIds(list[str]):
    """pandas deep-copies `attrs` at every step, which is slow for a million dropped cells."""

    def __deepcopy__(self, memo: object) -> _SampleIds:
        return _SampleIds(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # so that a pickled table loads without xiscan


def describe_run(
    dataset: Study, sources: tuple[Any, Any, Any], options: InputOptions, settings: Settings
) -> Record:
    """All that is known before scoring. `sources` are the matrix, labels and label as given."""
    matrix, comparisons = dataset.matrix, dataset.comparisons
    strata = dataset.design.strata if comparisons[0].subset is not None else comparisons[0].strata
    limits = table_named(settings.table).limits_of
    matrix_path, labels_path = map(lasting_path, sources[:2])
    return {
        "format_version": RECORD_VERSION,
        **({} if settings.table == Settings.table else {"table": settings.table}),
        "versions": _versions(),
        "settings": _as_json(settings),
        "input_options": _as_json(options),
        "matrix": {
            "path": matrix_path and str(matrix_path),
            "n_genes": len(matrix.gene_ids),
            "n_samples": int(matrix.n_samples),
            "fingerprint": fingerprint.of_files(matrix.files) if matrix_path else None,
            "fingerprint_is_sample": bool(matrix_path) and fingerprint.is_sampled(matrix.files),
        },
        "labels_file": labels_path and str(labels_path),
        "labels_fingerprint": fingerprint.of_files([labels_path]) if labels_path else None,
        "labels_fingerprint_is_sample": fingerprint.is_sampled(
            [labels_path] if labels_path else []
        ),
        "label_columns": list(as_names(sources[2])),
        "labels": [_describe_comparison(own) | limits(own) for own in comparisons],
        "strata": strata and _describe_label(strata),
        "dropped": {reason: _SampleIds(samples) for reason, samples in dataset.dropped.items()},
        **dataset.facts,
        "notes": [],
        "warnings": [],
    }


def is_path(source: object) -> bool:
    """Whether the source names something to read, standard input included."""
    return isinstance(source, (str, os.PathLike))


def lasting_path(source: Any) -> Path | None:
    """Where a file or folder can be found again; None for a pipe or an object in memory."""
    if not is_path(source) or str(source) == "-":
        return None
    path = Path(source).expanduser().absolute()
    with suppress(OSError):  # a column's name may be no valid file name
        if path.exists() and not is_stream(path):
            return path
    return None


def _describe_comparison(comparison: Comparison) -> dict[str, Any]:
    label, reference = comparison.label, comparison.reference
    return {
        **({} if comparison.subset is None else {"subset": comparison.subset}),
        **_describe_label(label),
        **({"paired": True} if comparison.paired else {}),
        **({} if reference is None else {"reference": label.classes[reference]}),
    }


def _describe_label(label: Label) -> dict[str, Any]:
    sizes = label.class_sizes.tolist()
    return {
        "name": label.name,
        "n": sum(sizes),
        "class_sizes": dict(zip(label.classes, sizes, strict=True)),
    }


def _as_json(options: Settings | InputOptions) -> dict[str, Any]:
    return json.loads(json.dumps(asdict(options), default=float))


def _versions() -> dict[str, str]:
    versions = {"xiscan": __version__, "python": platform.python_version()}
    for name in ("numpy", "numba", "scipy", "pyarrow"):
        # Asking the installer's records is slow, and importing a package to ask it is slower.
        if module := sys.modules.get(name):
            versions[name] = module.__version__
    return versions
