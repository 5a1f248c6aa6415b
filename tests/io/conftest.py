import pytest

from tests.io.helpers import study


@pytest.fixture
def frame():
    return study()[0]


@pytest.fixture
def group():
    return study()[1]


@pytest.fixture
def labels_file(tmp_path, group):
    """In another order than the matrix, so that a join by position would show."""
    path = tmp_path / "labels.tsv"
    group.sample(frac=1, random_state=1).to_csv(path, sep="\t")
    return path


@pytest.fixture
def matrix_file(tmp_path, frame):
    path = tmp_path / "matrix.tsv"
    frame.T.to_csv(path, sep="\t", index_label="gene")
    return path
