"""What every reader owes the engine, whatever its format."""

import pickle

import numpy as np

from tests.io.helpers import TinyPieces, assert_reads_as, load, values_of
from xiscan.io.dataset import open_dataset
from xiscan.io.options import InputOptions
from xiscan.io.parquet.converted import write_parquet


def assert_reads_in_every_way(tmp_path, source, labels, label, frame, classes, **options):
    """In memory and staged, as a shard, after a trip to a worker, and converted."""
    staged = TinyPieces(memory=0, scratch=tmp_path / "scratch", threads=2)
    for workspace in (None, staged):
        assert_reads_as(load(source, labels, label, workspace, **options), frame, classes)
        arguments = (source, labels, label, InputOptions(**options))
        with open_dataset(*arguments, workspace=workspace) as data:
            np.testing.assert_array_equal(values_of(data.matrix, 1, 3), frame.iloc[:, 1:3])
            assert data.matrix.files and all(file.is_file() for file in data.matrix.files)
            copy = pickle.loads(pickle.dumps(data.matrix))
            np.testing.assert_array_equal(values_of(copy, 1, 3), frame.iloc[:, 1:3])
            np.testing.assert_array_equal(values_of(copy), frame)
            write_parquet(data.matrix, tmp_path / "converted.parquet")
    match = {key: value for key, value in options.items() if key == "match"}
    assert_reads_as(load(tmp_path / "converted.parquet", labels, label, **match), frame, classes)
