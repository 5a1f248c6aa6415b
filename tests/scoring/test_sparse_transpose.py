import numpy as np
import pytest
from scipy import sparse

from xiscan.blocks import SparseBlock
from xiscan.io.matrices.arrays import array_matrix
from xiscan.io.matrices.sparse_transpose import transposed, transposed_in_threads
from xiscan.io.workspace import Workspace


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
@pytest.mark.parametrize("threads", [2, 7])
def test_threads_give_what_scipy_gives(dtype, threads):
    rng = np.random.default_rng(0)
    dense = (rng.poisson(0.3, (40, 25)) * rng.choice([-1, 1], 25)).astype(dtype)
    dense[[0, 17, 38, 39]] = dense[:, 3] = 0
    rows = sparse.csr_array(dense)
    block = SparseBlock(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data, 25)
    found = transposed_in_threads(block, threads)
    np.testing.assert_array_equal(found.toarray(), dense.T)
    np.testing.assert_array_equal(found.samples, transposed(block).samples)


@pytest.mark.parametrize("row", [0, 2])
def test_an_entry_that_one_row_gives_twice_is_added_up(row):
    genes = np.tile([0, 1, 2], (3, 1))
    genes[row, 1] = 0
    rows = sparse.csr_array((np.ones(9), genes.ravel(), [0, 3, 6, 9]))
    with array_matrix("counts", rows, Workspace()) as matrix:
        np.testing.assert_array_equal(matrix.read(0, 3).toarray(), rows.toarray().T)
