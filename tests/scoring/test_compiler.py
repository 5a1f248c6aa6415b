"""The kernel cache, and what happens when Numba's internals are not as we know them."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult

from tests.scoring import ordinary_compiler
from tests.scoring.helpers import assert_identical, score, varied_genes
from xiscan.errors import XiscanWarning
from xiscan.kernels.compiler import cache, jit, shortcuts
from xiscan.kernels.compiler.elementary import exp, log, log_normal_tail
from xiscan.kernels.compiler.jit import Call, compile_in_two_processes
from xiscan.kernels.compiler.lanes import total
from xiscan.kernels.compiler.memory import load, load_field, look_up, transpose_differences
from xiscan.kernels.sorting.transpose import count_by_gene
from xiscan.scoring.kernel_calls import fused_steps


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and the only one."""
    monkeypatch.setenv("XISCAN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "cache_folders", lambda: iter([tmp_path / "cache"]))
    monkeypatch.setattr(cache, "_warned", [])
    return tmp_path / "cache"


def fail(*_, **__):
    raise RuntimeError("changed in this release")


def run_a_new_kernel():
    """Whether it had to be compiled."""
    double = jit.helper(lambda value: 2 * value)

    def double_all(values):
        for i in range(len(values)):
            values[i] = double(values[i])

    values, compiled = np.arange(3.0), []
    with cache.on_compile(lambda: compiled.append(True)):
        jit.kernel(double_all)(values)
    assert values.tolist() == [0, 2, 4]
    return bool(compiled)


def test_a_kernel_is_compiled_once(folder):
    assert [run_a_new_kernel(), run_a_new_kernel()] == [True, False]


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
@pytest.mark.parametrize("is_missing", [False, True])
def test_without_a_private_function_of_the_cache(folder, monkeypatch, name, is_missing):
    if is_missing:
        monkeypatch.delattr(CompileResult, name)
    else:
        monkeypatch.setattr(CompileResult, name, fail)
    with pytest.warns(XiscanWarning, match="cache does not work with Numba") as caught:
        assert [run_a_new_kernel(), run_a_new_kernel()] == [True, True]
    assert len(caught) == 1


def test_a_cache_that_cannot_be_written_gets_one_warning(folder):
    folder.write_text("a file in its place")
    with pytest.warns(XiscanWarning, match=f"written .{folder}: .*XISCAN_CACHE_DIR") as caught:
        assert [run_a_new_kernel(), run_a_new_kernel()] == [True, True]
    assert len(caught) == 1
    folder.unlink()
    assert [run_a_new_kernel(), run_a_new_kernel()] == [True, False]


def test_real_kernels_compile_the_ordinary_way_and_without_typed_pointers(tmp_path):
    environment = {
        "XISCAN_CACHE_DIR": str(tmp_path),
        "LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0",
    }
    command = [sys.executable, "-m", "tests.scoring.ordinary_compiler", tmp_path / "found.npz"]
    subprocess.run(command, env=os.environ | environment, cwd=Path(__file__).parents[2], check=True)
    assert_identical(dict(np.load(tmp_path / "found.npz")), ordinary_compiler.numbers())
    compiled = {path.name.split("-")[0] for path in tmp_path.glob("*.nbc")}
    assert compiled >= {"load_genes", "sort_genes", "tabulate", "count_matches", "sort_and_count"}


@pytest.mark.skipif(not hasattr(ir.PointerType, "is_opaque"), reason="this llvmlite has none")
def test_the_instructions_need_no_typed_pointers(folder, monkeypatch):
    """Those that the test above does not reach, and the shortcut for indexing."""
    for name, method in ordinary_compiler.strict_methods().items():
        monkeypatch.setattr(ir.IRBuilder, name, method)
    monkeypatch.setattr(shortcuts, "Compiler", fail)

    def work(records, values, places, rows, out):
        found = load_field(records, 0, "x", 8) + look_up(values, load(places, 0, 8))
        transpose_differences(rows, (places[:8], places[1:], 0, 0), out, (0, 8))
        return total(found) + values[3]

    records, places = np.ones(8, [("x", "f8")]), np.arange(9, dtype=np.uint32)
    rows, out = np.arange(72, dtype=np.uint32) ** 2, np.empty(64, np.uint32)
    assert jit.kernel(work)(records, np.arange(8.0), places, rows, out) == 8 + 28 + 3
    assert out.tolist() == np.diff(rows.reshape(9, 8), axis=0).T.ravel().tolist()


@pytest.mark.parametrize(
    "name", ["__init__", "_pass_builder", "_optimize_final_module", "get_pointer_to_function"]
)
@pytest.mark.parametrize("library", [shortcuts._Library, shortcuts._Unoptimised])
def test_when_our_shortcuts_fail(folder, monkeypatch, library, name):
    assert issubclass(library, JITCodeLibrary)
    monkeypatch.setattr(library, name, fail)
    assert run_a_new_kernel()


@pytest.mark.skipif(not shortcuts.IS_TESTED, reason="this Numba compiles in the ordinary way")
def test_the_shortcuts_are_taken_and_give_numbas_own_numbers(folder, monkeypatch):
    def work(table, records):
        out = np.empty((len(table), 2), np.float64)
        for i in range(-len(table), 0):
            out[i, 0] = table[i, np.uint8(1), -1] ** 3 + (table[i, 0, 0] + 0.1) ** 5
            out[i, np.uint64(1)] = records[i]["count"] // 3 + (i < -2)
        return out

    table, records = np.random.default_rng(0).normal(size=(5, 2, 3)), np.zeros(5, [("count", "i4")])
    records["count"] = np.arange(-2, 3) * 7
    ordinary = numba.njit(work)(table, records)
    monkeypatch.setattr(shortcuts, "Compiler", fail)
    assert jit.kernel(work)(table, records).tolist() == ordinary.tolist()


def test_a_kernels_own_form_of_a_helper_is_hidden_from_ordinary_code(folder):
    """It has lost its unused arguments. The helper is too long to be copied into its callers."""

    @jit.helper
    def spread(unused, values, start):
        tails = log_normal_tail(load(values, start, 8))
        return total(log_normal_tail(tails) + log(0.0 - tails) + exp(tails))

    def work(values):
        return spread(values[1:], values, len(values) - 8) - spread(
            values[2:], values, len(values) - 16
        )

    values = np.linspace(-2, 2, 16)
    assert jit.kernel(work)(values) == numba.njit(work)(values) != 0


def test_when_our_shortcuts_cannot_be_imported(folder, monkeypatch):
    monkeypatch.delattr("xiscan.kernels.compiler.shortcuts")
    monkeypatch.setitem(sys.modules, shortcuts.__name__, None)
    monkeypatch.setattr(jit, "_has_option", lambda name: False)
    assert run_a_new_kernel()


def test_kernels_without_addresses_give_the_same_numbers(monkeypatch):
    rng = np.random.default_rng(0)
    genes, codes = varied_genes(rng, 300, 3), rng.integers(-1, 4, 300)
    fused = score(genes, codes, test="wald", also="direction")
    assert fused_steps(("knn_variance", "add_rank_sums"), False, None) is not None
    monkeypatch.setattr(Call, "address", fail)
    fused_steps.cache_clear()
    try:
        assert_identical(score(genes, codes, test="wald", also="direction"), fused)
        assert fused_steps(("knn_variance", "add_rank_sums"), False, None) is None
    finally:
        fused_steps.cache_clear()


def test_a_second_process_fills_the_cache(folder):
    call = Call(count_by_gene, (np.empty(0, np.uint8), np.empty(0, np.uint8)))

    def wait_for_the_other(_):
        deadline = time.monotonic() + 120
        while not call.is_compiled() and time.monotonic() < deadline:
            time.sleep(0.05)

    slow = SimpleNamespace(compile=wait_for_the_other, __module__="absent", __name__="absent")
    assert not call.is_compiled()
    compile_in_two_processes([Call(slow, ()), call])
    assert call.signature in count_by_gene.stats.cache_hits
    assert call.signature not in count_by_gene.stats.cache_misses


def test_numba_disable_jit_is_named():
    script = "import xiscan; xiscan.xi_prime([1, 2, 3, 4], list('aabb'))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"XiscanError: NUMBA_DISABLE_JIT is set" in done.stderr.splitlines()[-1]


def test_editing_a_helper_in_a_subfolder_changes_the_keys_of_its_users(tmp_path, monkeypatch):
    copy = tmp_path / "kernels"
    shutil.copytree(cache._KERNELS, copy, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_KERNELS", copy)
    modules = ("sorting.sort", "sorting.tabulate", "fused", "measures.matches")

    def keys():
        return {name: cache._build_key.__wrapped__(f"xiscan.kernels.{name}") for name in modules}

    before = keys()
    with (copy / "compiler" / "network.py").open("a") as helper:
        helper.write("# edited\n")
    changed = [name for name, key in keys().items() if key != before[name]]
    assert changed == ["sorting.sort", "sorting.tabulate", "fused"]
