"""Speed, as ratios within one run: python -m bench.speed [--repeats 5] [SECTION ...]

The peers compute other statistics. These figures compare how long a scan takes, and no more.
"""

import os
import platform
from importlib.metadata import version

import click

from bench.speed_timing import THREADS

os.environ["NUMBA_NUM_THREADS"] = str(THREADS)

from bench import speed_command, speed_library, speed_stages

SECTIONS = {
    "illico": speed_library.against_illico,
    "peers": speed_library.against_other_peers,
    "threads": speed_library.two_threads,
    "p-values": speed_library.cost_of_p_values,
    "shapes": speed_library.awkward_shapes,
    "stages": speed_stages.stages,
    "command": speed_command.whole_command,
    "first-run": speed_command.first_run,
}


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--repeats", default=5, show_default=True, help="Timings behind each median.")
def main(sections, repeats):
    packages = ("xiscan", "numba", "numpy", "pandas", "pyarrow", "illico")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    print(f"Python {platform.python_version()}, {platform.machine()}, {THREADS} threads")
    print("The peers compute other statistics; only the time to scan a matrix is compared.")
    for name in sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}\n")
        header, *rows = SECTIONS[name](repeats)
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
