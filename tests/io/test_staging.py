"""Bounded memory: staged copies, shards, and footers too large to hold."""

import errno
import os
import resource
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pytest

from tests.io.helpers import TinyPieces, assert_reads_as, load, refusal, study, values_of
from tests.io.sample_folders import salmon, write_folder
from xiscan.io.formats import open_matrix
from xiscan.io.options import InputOptions
from xiscan.io.parquet.reader import BandedPart, WholePart
from xiscan.io.text.delimited import TextTable
from xiscan.io.workspace import Workspace


@pytest.fixture
def shared(tmp_path):
    return TinyPieces(memory=0, scratch=tmp_path / "scratch")


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_staged_copy_is_reused(matrix_file, frame, group, shared, monkeypatch):
    load(matrix_file, group, workspace=shared)
    monkeypatch.delattr(TextTable, "_numbers")
    assert_reads_as(load(matrix_file, group, workspace=shared), frame, group)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:5] + b"??" + b[7:], lambda b: b""]
)
def test_a_damaged_copy_is_redone(matrix_file, frame, group, shared, damage):
    load(matrix_file, group, workspace=shared)
    [staged] = shared.scratch.iterdir()
    staged.write_bytes(damage(staged.read_bytes()))
    assert_reads_as(load(matrix_file, group, workspace=shared), frame, group)


def test_a_changed_source_or_option_meets_no_old_copy(matrix_file, frame, group, shared):
    load(matrix_file, group, workspace=shared)
    found = load(matrix_file, group, workspace=shared, ignore_column="s0")
    assert_reads_as(found, frame[1:], group[1:])
    before = matrix_file.stat()
    frame[::-1].set_axis(frame.index).T.to_csv(matrix_file, sep="\t", index_label="gene")
    os.utime(matrix_file, ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_array_equal(load(matrix_file, group, workspace=shared).values, frame[::-1])


def test_a_killed_run_leaves_nothing_that_is_trusted(tmp_path):
    frame, group = study(n_samples=300, n_genes=400)
    frame.T.round(2).to_csv(path := tmp_path / "m.csv", index_label="gene")
    killed = python(
        "import os, sys; from xiscan.io.formats import *\n"
        "m = open_matrix(sys.argv[1], workspace=Workspace(0, sys.argv[2]))\n"
        "m.prepare(0, 400, lambda share: os.kill(os.getpid(), 9))",
        path,
        scratch := tmp_path / "scratch",
    )
    assert killed.returncode == -signal.SIGKILL
    assert [file.suffix for file in scratch.iterdir()] == [".partial"]
    assert_reads_as(load(path, group, workspace=Workspace(0, scratch)), frame.round(2), group)
    assert [file.suffix for file in scratch.iterdir()] == [".staged"]


def test_many_shards_stage_at_once(matrix_file, frame, shared):
    def shard(start):
        return values_of(open_matrix(matrix_file, workspace=shared), start, start + 2)

    starts = [0, 2, 4] * 4
    with ThreadPoolExecutor(12) as pool:
        for start, values in zip(starts, pool.map(shard, starts), strict=True):
            np.testing.assert_array_equal(values, frame.iloc[:, start : start + 2])
    assert len(list(shared.scratch.iterdir())) == 3


@pytest.fixture
def as_on_windows(monkeypatch):
    """A file that is open can be neither removed, renamed nor replaced."""

    def guarded(act):
        def guard(*paths, **keywords):
            held = {file.path for file in psutil.Process().open_files()}
            if held & {os.path.realpath(path) for path in paths}:
                raise PermissionError(errno.EACCES, "The file is in use")
            return act(*paths, **keywords)

        return guard

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))


def test_no_open_file_is_renamed_or_removed(matrix_file, frame, group, shared, as_on_windows):
    assert_reads_as(load(matrix_file, group, workspace=shared), frame, group)
    [staged] = shared.scratch.iterdir()
    staged.with_name(f"{staged.name}.dead.partial").write_bytes(b"cut short")
    staged.write_bytes(b"damaged")
    assert_reads_as(load(matrix_file, group, workspace=shared), frame, group)
    assert list(shared.scratch.iterdir()) == [staged]


def test_a_copy_that_another_run_is_reading_is_not_replaced(matrix_file, frame, shared):
    """Its pieces are cut differently, so the reader's index would not fit the new file."""
    rival = open_matrix(matrix_file, workspace=Workspace(0, shared.scratch))
    matrix = open_matrix(matrix_file, workspace=shared)
    matrix.prepare(0, 7, lambda share: rival.prepare(0, 7))
    [staged] = shared.scratch.iterdir()
    for reader in (matrix, rival):
        np.testing.assert_array_equal(values_of(reader), frame)
    # One that is complete, but not yet renamed, is not taken for abandoned.
    waiting = staged.rename(staged.with_name(f"{staged.name}.alive.partial"))
    open_matrix(matrix_file, workspace=shared).prepare(0, 7)
    assert waiting.exists()


def test_a_failed_write_is_explained_and_cleaned_up(matrix_file, group, shared):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        message = refusal(matrix_file, group, workspace=shared)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(part in message for part in ("scratch", os.strerror(errno.EFBIG), "Free some"))
    assert not list(shared.scratch.iterdir())


def test_the_temporary_folder_goes_on_close(matrix_file, tmp_path, monkeypatch):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    with open_matrix(matrix_file, workspace=Workspace(0)) as matrix:
        matrix.prepare(0, 7)
        assert list(folder.iterdir())
    assert not list(folder.iterdir())


@pytest.mark.parametrize("genes_in", ["rows", "columns"])
def test_staging_holds_a_few_pieces_only(tmp_path, genes_in):
    path = tmp_path / "m.csv"
    header = ",".join(["id", *(f"c{i}" for i in range(2000))])
    path.write_text(header + "".join(f"\nr{i}" + ",0.5" * 2000 for i in range(2000)))
    matrix = open_matrix(path, InputOptions(genes_in), workspace=Workspace(8 * 2**20))
    matrix.prepare(0, 1)  # imports
    shares = []
    tracemalloc.start()
    matrix.prepare(0, 2000, shares.append)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20 < 2000 * 2000 * 8
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_shard_reads_only_its_row_groups(tmp_path, frame, monkeypatch):
    frame.T.to_parquet(tmp_path / "m", row_group_size=2)
    matrix = open_matrix(tmp_path / "m", InputOptions("rows"))
    seen, read = set(), WholePart.read
    monkeypatch.setattr(WholePart, "read", lambda p, g, *a: seen.update(g) or read(p, g, *a))
    np.testing.assert_array_equal(values_of(matrix, 3, 6), frame.iloc[:, 3:6])
    assert seen == {1, 2}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"row_group_size": 1, "write_page_index": True, "data_page_version": "2.0"}]
)
def test_a_footer_too_large_to_hold(tmp_path, turned, options):
    frame, group = study(0, *((500, 16) if turned else (16, 500)))
    frame = frame.mask(frame > 2).rename(columns={"G3": "long" * 50})
    (frame.T if turned else frame).to_parquet(tmp_path / "m", **options)
    matrix = open_matrix(tmp_path / "m", InputOptions("rows"), workspace=Workspace(0))
    assert isinstance(matrix.table.parts[0], BandedPart)
    assert_reads_as(load(tmp_path / "m", group, workspace=Workspace(0)), frame, group)


def test_arrow_follows_the_threads_given(matrix_file, group):
    pa.set_cpu_count(7)
    load(matrix_file, group, workspace=Workspace(threads=2))
    assert pa.cpu_count() == 2 >= pa.io_thread_count()


def test_reading_files_never_imports_pandas(tmp_path, frame, matrix_file, labels_file):
    frame.to_parquet(tmp_path / "a")
    frame.T.to_parquet(tmp_path / "b")
    long = frame.reset_index().melt("sample", var_name="gene")
    long.to_parquet(tmp_path / "c", partition_cols=["gene"])
    long.to_csv(tmp_path / "d")
    write_folder(tmp_path / "e", frame, salmon, "{}/quant.sf")
    done = python(
        "import sys; from xiscan.io.dataset import *; from xiscan.io.parquet.converted import *\n"
        "labels, out, *paths = sys.argv[1:]\n"
        "for path in (*paths, out):\n"
        "    matrix = open_dataset(path, labels, 'group').matrix\n"
        "    matrix.read(0, 7) if path == out else write_parquet(matrix, out)\n"
        "print(*{'pandas', 'scipy', 'h5py', 'pyarrow'} & set(sys.modules))",
        *(labels_file, tmp_path / "out", *(tmp_path / name for name in "abcde"), matrix_file),
    )
    assert done.stdout.split() == ["pyarrow"], done.stderr
