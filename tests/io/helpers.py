"""Small studies, and a plain view of what xiscan reads from them."""

import re
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from xiscan.errors import XiscanError
from xiscan.io.dataset import open_dataset
from xiscan.io.options import InputOptions
from xiscan.io.workspace import Workspace

ON_DISK = Workspace(memory=0)


class TinyPieces(Workspace):
    """Cuts even a small matrix into many pieces."""

    piece_bytes = 256


def study(seed=0, n_samples=12, n_genes=7):
    """Samples × genes, and a class for each sample."""
    rng = np.random.default_rng(seed)
    samples = pd.Index([f"s{i}" for i in range(n_samples)], name="sample")
    genes = [f"G{i}" for i in range(n_genes)]
    frame = pd.DataFrame(rng.normal(size=(n_samples, n_genes)), samples, genes)
    return frame, pd.Series(np.resize(["a", "b", "c"], n_samples), samples, name="group")


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def values_of(matrix, start=0, stop=None, step=3):
    """Samples × genes, read in several blocks."""
    stop = len(matrix.gene_ids) if stop is None else stop
    matrix.prepare(start, stop)
    blocks = [matrix.read(i, min(i + step, stop)) for i in range(start, stop, step)]
    return np.concatenate([b.toarray() if matrix.sparse else b for b in blocks]).T


def load(matrix, labels=None, label=None, workspace=None, **options):
    with open_dataset(matrix, labels, label, InputOptions(**options), workspace=workspace) as data:
        classes = {
            label.name: [label.classes[code] if code >= 0 else None for code in label.codes]
            for label in data.design.labels
        }
        return SimpleNamespace(
            values=values_of(data.matrix, step=max(3, len(data.matrix.gene_ids) // 4)),
            genes=list(data.matrix.gene_ids),
            names=data.matrix.gene_names,
            samples=data.design.sample_ids,
            sparse=data.matrix.sparse,
            labels=classes,
            classes=next(iter(classes.values())),
            design=data.design,
            dropped=data.dropped,
            notes=" ".join(data.notes),
            warnings=" ".join(data.warnings),
            files=data.files,
        )


def assert_reads_as(found, frame, classes):
    assert found.genes == list(frame.columns)
    assert found.samples == list(frame.index)
    assert found.classes == list(classes)
    np.testing.assert_array_equal(found.values, frame.to_numpy())


def followed(message, option):
    """The values that a message advises for an option, as a shell would pass them."""
    words = re.findall(rf"--{option}[ =]((?:'[^']*'|[^\s'])+?)[.;,]?(?=\s|$)", message)
    return [shlex.split(word)[0] for word in words]


def refusal(*arguments, **options):
    with pytest.raises(XiscanError) as caught:
        load(*arguments, **options)
    return str(caught.value)
