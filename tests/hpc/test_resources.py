import os
import re
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import finish, patched, run, start
from xiscan.engine import memory, plan, resources
from xiscan.engine.memory import Budget, Demand
from xiscan.engine.resources import GIB, MIB, format_size, memory_limit, parse_size, thread_count
from xiscan.scoring.scorer import Scorer

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

SHOW_PEAK = """
import atexit, pathlib
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
"""


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """A host with 64 CPUs, outside Slurm. Calling this puts the process in a made-up cgroup."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    for name in ("_cgroup_cpu_limits", "_cgroup_memory_limits"):
        monkeypatch.setattr(resources, name, getattr(resources, name).__wrapped__)  # uncached

    def enter(membership, files):
        for name, content in {"own": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content + "\n")

    return enter


def test_a_version_2_limit_binds_from_any_level(cgroup):
    limits = {"job/memory.max": str(700 * MIB), "job/cpu.max": "250000 100000"}
    cgroup("0::/job/step", limits | {"job/step/memory.max": "max", "job/step/cpu.max": "max 1000"})
    assert (memory_limit(), thread_count(None)) == (700 * MIB, 3)


@pytest.mark.parametrize("listed", ["cpu,cpuacct", "cpuacct,cpu", "cpu"])
def test_a_version_1_limit_binds_inside_a_container(cgroup, listed):
    files = {
        "memory/memory.limit_in_bytes": str(600 * MIB),
        "cpu,cpuacct/cpu.cfs_quota_us": "500000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/docker/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/docker/cpu.cfs_period_us": "100000",
    }
    cgroup(f"4:memory:/docker/abc\n3:{listed}:/docker/abc", files)
    assert (memory_limit(), thread_count(None)) == (600 * MIB, 5)


def test_slurm_s_grant_binds(cgroup, monkeypatch):
    assert thread_count(None) == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "200")
    assert (memory_limit(), thread_count(None), thread_count(9)) == (800 * MIB, 4, 9)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert 400 * MIB < Budget(None, whole_process=True).total < 500 * MIB


@linux_only
@pytest.mark.parametrize("limit", ["affinity", "slurm"])
def test_scoring_and_arrow_keep_to_the_cpus_given(study, small_parts, monkeypatch, limit):
    cpus, pools, score = (
        os.sched_getaffinity(0),
        (pa.cpu_count(), pa.io_thread_count()),
        Scorer.score,
    )
    scoring, seen = [], set()

    def spy(*arguments):
        scoring.append(1)
        scores = score(*arguments)
        seen.add((len(scoring), pa.cpu_count(), pa.io_thread_count()))
        scoring.pop()
        return scores

    run(*study.scan)
    monkeypatch.setattr(Scorer, "warm_up", lambda *_: None)
    monkeypatch.setattr(Scorer, "score", spy)
    if limit == "slurm":
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    else:
        os.sched_setaffinity(0, {min(cpus)})
    try:
        run(*study.scan)
    finally:
        os.sched_setaffinity(0, cpus)
    assert seen == {(1, 1, 1)}
    assert (pa.cpu_count(), pa.io_thread_count()) == pools


def test_sizes():
    sizes = ["2G", "1.5gb", "512 MiB", "3k", 4096, "4096"]
    assert list(map(parse_size, sizes)) == [2 * GIB, 1536 * MIB, 512 * MIB, 3072, 4096, 4096]
    for size in (1, 5000, 341 * MIB + 1, 2 * GIB, 11 * GIB + 1):
        assert size <= parse_size(format_size(size)) <= 1.1 * size
    for wrong in ("", "G", "-1G", "0", "2X", 0, float("nan")):
        with pytest.raises(xiscan.XiscanError, match="such as"):
            parse_size(wrong)


def test_blocks_shrink_before_threads_go():
    demand = Demand(fixed=0, per_thread=lambda genes: (10 + genes) * MIB)
    fits = [Budget(size, False).fit(demand, 8, 100) for size in ("8G", "1G", "100M")]
    assert fits[0] == (8, 100)
    assert fits[1][0] == 8
    assert 1 < fits[1][1] < 100
    assert fits[2] == (2, 12)


def test_the_default_grows_to_the_limit_for_huge_genes(monkeypatch):
    demand = Demand(fixed=0, per_thread=lambda genes: genes * GIB)
    monkeypatch.setattr(memory, "memory_limit", lambda: 64 * GIB)
    assert Budget(None, True).fit(demand, 8, 1) == (8, 1)
    monkeypatch.setattr(memory, "memory_limit", lambda: GIB)
    with pytest.raises(xiscan.XiscanError, match="Ask the scheduler"):
        Budget(None, True).fit(demand, 8, 1)


def test_a_dense_stretch_of_a_sparse_matrix_gets_smaller_blocks(monkeypatch):
    values = np.zeros((100, 400))
    values[0] = 1
    values[:, :20] = np.arange(1, 101)[:, None]
    expected = xiscan.scan(values, np.arange(100) % 2)
    sizes, score = [], Scorer.score

    def spy(self, block, gene_ids):
        sizes.append(len(block.values))
        return score(self, block, gene_ids)

    monkeypatch.setattr(plan, "PART_VALUES", 200)
    monkeypatch.setattr(Scorer, "score", spy)
    frame = xiscan.scan(sparse.csr_array(values), np.arange(100) % 2)
    assert max(sizes) <= 400
    assert list(frame["gene"]) == list(expected["gene"])


def test_an_overrun_is_not_passed_over(study, monkeypatch):
    peaks = iter([100 * MIB, 1500 * MIB])
    monkeypatch.setattr(memory, "peak_resident_bytes", lambda: next(peaks))
    assert "reached 1500M, over --memory 1G" in run(*study.scan, "--memory", "1G").stderr


@linux_only
def test_the_least_budget_that_is_accepted_is_kept(tmp_path, scored):
    rng = np.random.default_rng(0)
    n_samples, n_genes = 200_000, 200  # 160 MB, which this budget has no room for
    genes = {f"G{gene}": rng.random(n_samples, np.float32) for gene in range(n_genes)}
    columns = {"group": rng.choice(["a", "b"], n_samples), **genes}
    pq.write_table(pa.table(columns), tmp_path / "m.parquet", use_dictionary=False)
    command = ["scan", tmp_path / "m.parquet", "--label", "group", "--genes-in", "columns"]
    refusal = run(*command, "--memory", "100M", status=1).stderr
    assert not scored
    needed = re.search(r"Give --memory (\w+) or more", refusal)[1]
    status, _ = finish(start(*command, "--memory", needed, program=patched(SHOW_PEAK)))
    assert parse_size(re.search(r"VmHWM:\s+(\d+ kB)", status)[1]) <= parse_size(needed)
    (tmp_path / "m.parquet").unlink()


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("at_most", [1, 4, 1000])
@pytest.mark.parametrize("n_genes", [1, 2, 3, 50, 20_531])
def test_parts_cover_the_genes_and_end_small(n_genes, at_most, threads):
    parts = plan.taper(range(n_genes), at_most, threads, 100)
    assert [gene for part in parts for gene in part] == list(range(n_genes))
    assert 0 < min(map(len, parts)) <= max(map(len, parts)) <= at_most
    assert len(parts) >= min(threads, n_genes)
    assert threads == 1 or len(parts[-1]) <= max(at_most // 5, 1)
