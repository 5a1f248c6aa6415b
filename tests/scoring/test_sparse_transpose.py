import numpy as np
import pytest
from scipy import sparse

from xiscan.blocks import SparseBlock
from xiscan.engine.memory import Budget, Demand
from xiscan.io.matrices import arrays
from xiscan.io.matrices.arrays import array_matrix, transposed, transposed_in_threads
from xiscan.io.matrices.staging import StagedFile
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


@pytest.mark.parametrize(("memory", "is_staged"), [(Workspace().memory, True), (2**31, False)])
def test_a_large_file_of_cells_is_transposed_on_disk_unless_more_memory_is_given(
    memory, is_staged, tmp_path, monkeypatch
):
    h5py = pytest.importorskip("h5py")
    monkeypatch.setattr(arrays, "_TRANSPOSING_BYTES", 2**20)
    cells = sparse.random(2000, 500, 0.3, "csr", np.float32, np.random.default_rng(0))
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        file["data"], file["indices"] = cells.data, cells.indices
        stored = file["data"], file["indices"], cells.indptr
        matrix = arrays.CompressedMatrix("X", stored, cells.shape, False, Workspace(memory))
        matrix.files = (tmp_path / "cells.h5",)
        block = matrix.read(0, 500)
        assert isinstance(matrix._stores[0], StagedFile) == is_staged
        assert block.values.tolist() == cells.tocsc().data.tolist()
        matrix.close()


def test_only_a_command_without_a_budget_streams_a_table_that_would_fit():
    demand = Demand(0, lambda genes: 0)
    budgets = Budget(None, True), Budget("2G", True), Budget(None, False)
    command, given, library = (budget.for_results(demand, 1, 1) for budget in budgets)
    assert command == 128 * 2**20 < min(given, library)
