"""Speed, as ratios within one run: python -m bench.speed [OPTIONS] [SECTION ...]

The peers compute other statistics. These figures compare how long a scan takes, and no more.
"""

import os
import platform
import re
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import click

import xiscan
from bench import speed_release
from bench.speed_timing import THREADS

os.environ["NUMBA_NUM_THREADS"] = str(THREADS)

# Each module bench/speed_*.py may have SECTIONS of its own, by name.
SECTIONS = {
    name: section
    for path in sorted(Path(__file__).parent.glob("speed_*.py"))
    for name, section in getattr(import_module(f"bench.{path.stem}"), "SECTIONS", {}).items()
}


def _processor():
    """Return its name, and the widest vectors that it has."""
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", about)
    vectors = " with AVX-512" if "avx512f" in about else " with AVX2" if "avx2" in about else ""
    return (name[1] if name else platform.machine()) + vectors


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--repeats", default=5, show_default=True, help="Timings behind each median.")
@click.option("--cpu", help="Compile for this CPU and not for the machine's: x86-64-v3 is AVX2.")
@click.option("--beside", help="A checkout of another release, to time in turn with this one.")
def main(sections, repeats, cpu, beside):
    if beside:
        os.environ[speed_release.VARIABLE] = str(Path(beside).resolve())
    if cpu and os.environ.get("NUMBA_CPU_NAME") != cpu:  # Numba reads it once, and has done so
        environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
        os.execve(sys.executable, sys.orig_argv, environment)
    packages = ("numba", "numpy", "pandas", "pyarrow", "illico")
    print(
        f"xiscan {xiscan.__version__},", ", ".join(f"{name} {version(name)}" for name in packages)
    )
    print(f"Python {platform.python_version()}, {_processor()}, {THREADS} threads")
    print(f"Compiled code, the peers' too, is for {os.environ.get('NUMBA_CPU_NAME', 'this CPU')}.")
    print("The peers compute other statistics; only the time to scan a matrix is compared.")
    for name in sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}\n")
        header, *rows = SECTIONS[name](repeats)
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
