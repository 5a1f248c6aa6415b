"""xiscan compile"""

from __future__ import annotations

import sys

import click

from xiscan.cli import options
from xiscan.errors import XiscanError

EXAMPLES = """\b
Examples:
  xiscan compile
  XISCAN_CACHE_DIR=/opt/xiscan-cache NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES= xiscan compile
"""


@click.command("compile", epilog=EXAMPLES)
@options.quiet_option
def command(quiet: bool) -> None:
    """Compile every kernel now, so that no scan has to: for a container image or a shared install.

    Kernels are kept for each type of CPU. XISCAN_CACHE_DIR chooses the folder.
    """
    from xiscan.engine.precompile import fill_cache, writable_cache_folder
    from xiscan.engine.progress import Progress

    folder = writable_cache_folder()
    if folder is None:
        raise XiscanError(
            "The kernel cache cannot be written. Set XISCAN_CACHE_DIR to a writable folder."
        )
    progress = Progress(None if quiet else sys.stderr)
    fill_cache(progress)
    progress.say(f"The kernels are compiled, in {folder}.")
