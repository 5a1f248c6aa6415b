"""How the process behaves on a shared machine. Threads and memory are in test_resources.py."""

import io
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import xiscan
from tests.engine.helpers import finish, patched, run, start, wait_until
from xiscan.engine import progress

COMPILING = "Compiling the kernels"
LIST_KERNELS = """
import os, sys
def show(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".nbc") and os.path.exists(arguments[0]):
        print(arguments[0], file=sys.stderr)
sys.addaudithook(show)
"""


@pytest.fixture
def quick(study):
    """A scan with few large kernels, and some small ones."""
    return [*study.scan, "--test", "wald", "--ci", "none", "--also", "weighted,eta2,chatterjee"]


@pytest.fixture
def nearly_compiled(quick, tmp_path):
    """A TMPDIR whose cache of last resort has all that scan's kernels but the two smallest.

    Compiling the large ones too would take many times longer, and show nothing more.
    """
    run(*quick)
    log = finish(start(*quick, program=patched(LIST_KERNELS)))[1]
    used = {Path(line) for line in log.splitlines() if line.endswith(".nbc")}
    private = tmp_path / "tmp" / f"xiscan-kernels-{os.getuid()}"
    private.mkdir(0o700, parents=True)
    for kernel in sorted(used, key=lambda path: path.stat().st_size)[2:]:
        shutil.copy(kernel, private)
    return private.parent


def test_eight_shards_share_an_empty_cache_that_is_then_damaged(quick, nearly_compiled, tmp_path):
    cache = tmp_path / "cache"
    env = {"XISCAN_CACHE_DIR": str(cache), "TMPDIR": str(nearly_compiled)}
    expected = run(*quick).stdout
    shards = [
        start(
            *quick,
            *("--work-dir", tmp_path / "work", "--shard", f"{number}/8"),
            *("--threads", 1 + number % 3, "--memory", f"{number}G"),
            env=env,
        )
        for number in range(1, 9)
    ]
    assert any(COMPILING in log for log in [finish(shard)[1] for shard in shards])
    assert run("merge", tmp_path / "work").stdout == expected
    assert COMPILING not in finish(start(*quick, env=env))[1]

    cut, altered, *_ = sorted(cache.iterdir(), key=lambda path: path.stat().st_size)
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(altered.read_bytes())
    content[len(content) // 2] ^= 1
    altered.write_bytes(content)
    table, log = finish(start(*quick, env=env))
    assert table == expected
    assert log.count(COMPILING) == 1


def test_a_read_only_install_and_home(quick, nearly_compiled, tmp_path):
    install, home, temporary = tmp_path / "install", tmp_path / "home", nearly_compiled
    kernels_before = set(temporary.rglob("*.nbc"))
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(xiscan.__file__).parent, install / "xiscan", ignore=skip)
    home.mkdir()
    folders = [home, install, *filter(Path.is_dir, install.rglob("*"))]
    program = [sys.executable, "-m", "xiscan"]
    if os.geteuid() == 0:  # root writes anywhere, unless it gives that up
        if not shutil.which("setpriv"):
            pytest.skip("as root, this needs setpriv")
        program = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", *program]
    env = {"HOME": str(home), "TMPDIR": str(temporary), "PYTHONPATH": str(install)}
    env |= dict.fromkeys(["XISCAN_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], "")
    for folder in folders:
        folder.chmod(0o555)
    try:
        table, _ = finish(start(*quick, program=program, env=env, cwd=home))
        _, refusal = finish(start("compile", program=program, env=env, cwd=home), status=1)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert table == run(*quick).stdout
    assert "Set XISCAN_CACHE_DIR" in refusal
    assert not [*home.iterdir(), *install.rglob("__pycache__")]
    assert set(temporary.rglob("*.nbc")) > kernels_before


def test_after_compile_no_kernel_is_left_to_compile():
    check = """
import importlib, pkgutil
import xiscan.kernels
from xiscan.cli import cli
from xiscan.kernels.compiler.cache import KernelCache
cli(["compile"], standalone_mode=False)
for module in pkgutil.walk_packages(xiscan.kernels.__path__, "xiscan.kernels."):
    for name, value in vars(importlib.import_module(module.name)).items():
        if isinstance(getattr(value, "_cache", None), KernelCache):
            print(name, len(value.signatures))
"""
    listing, log = finish(start("-c", check, program=[sys.executable]))
    counts = dict(line.split() for line in listing.splitlines())
    assert "The kernels are compiled" in log
    assert len(counts) > 5
    assert [name for name, count in counts.items() if count == "0"] == []


def test_scanning_and_then_forking(study):
    script = """
import multiprocessing, sys, xiscan
def scan(_):
    return xiscan.scan(sys.argv[1], sys.argv[2], label="group", threads=2)
first = scan(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*(table.equals(first) for table in pool.map_async(scan, range(3)).get(120)))
"""
    process = start("-c", script, study.matrix, study.labels, program=[sys.executable])
    assert finish(process)[0] == "True True True\n"


def test_without_a_terminal_progress_is_an_occasional_plain_line(monkeypatch):
    now, log = [0.0], io.StringIO()
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    shown = progress.Progress(log)
    with shown.stage("Scanning"):
        for second in range(1, 76):
            now[0] = second
            shown.update(second / 75)
    assert log.getvalue() == (
        "Scanning: 40%, 0:30 so far, about 0:45 left\nScanning: 80%, 1:00 so far, about 0:15 left\n"
    )


def test_the_time_left_does_not_count_compiling(monkeypatch):
    now, log = [0.0], io.StringIO()
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    shown = progress.Progress(log)
    with shown.stage("Scanning"):
        for now[0], share in ((40, 0.25), (70, 0.75)):
            shown.update(share)
    assert log.getvalue().splitlines() == [
        "Scanning: 25%, 0:40 so far",
        "Scanning: 75%, 1:10 so far, about 0:15 left",
    ]


def test_the_library_shows_progress_when_asked(study, small_parts, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    xiscan.scan(study.frame, study.classes["group"], progress=True)
    assert "Scanning: 50%" in capsys.readouterr().err


def test_a_terminal_gets_a_bar(study):
    screen, terminal = pty.openpty()
    program = patched("from xiscan.engine import progress\nprogress.REDRAW_SECONDS = 0")
    process = start(*study.scan, program=program, stderr=terminal, stdout=subprocess.DEVNULL)
    shown = b""
    while b"Scanned" not in shown and b"Error" not in shown:
        shown += os.read(screen, 4096)
    finish(process)
    os.close(terminal)
    os.close(screen)
    assert b"\r\x1b[KScanning [########################] 100%" in shown


@pytest.mark.parametrize("moment", ["compiling", "scoring"])
def test_ctrl_c_does_not_wait_for_the_work_in_hand(study, tmp_path, moment):
    work = tmp_path / "work"
    command = [*study.scan, "--test", "permutation", "--permutations", 10**10, "--work-dir", work]
    run(*command[:-4])  # so that the usual cache has the kernels
    env = {"XISCAN_CACHE_DIR": str(tmp_path / "empty")} if moment == "compiling" else {}
    process = start(*command, "-o", tmp_path / "out.tsv", env=env)
    try:
        wait_until((work / "parts").exists)
        time.sleep(1.5)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        process.wait(10)  # generous, for a busy machine: the work in hand would take hours
    finally:
        process.kill()
    log = finish(process, status=130)[1]
    assert log.endswith("Interrupted.\n")
    assert "Traceback" not in log
    assert not list(tmp_path.glob("*out.tsv*"))
