"""Another release of xiscan as a rival. It runs in a process of its own, and takes its turns.

`python -m bench.speed --beside FOLDER` names its checkout.
"""

import os
import pickle
import subprocess
import sys
from functools import cache

VARIABLE = "XISCAN_BENCH_BESIDE"
_SERVE = """
import pickle, sys, warnings, xiscan
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek():
    name, new_arguments, options = pickle.load(sys.stdin.buffer)
    arguments = new_arguments or arguments
    print(len(getattr(xiscan, name)(*arguments, **options)), flush=True)
"""
_held = []  # the arguments that the process has


def folder():
    return os.environ.get(VARIABLE)


@cache
def _process():
    pipe, environment = subprocess.PIPE, os.environ | {"PYTHONPATH": folder()}
    command = [sys.executable, "-c", _SERVE]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder(), env=environment)


def _call_there(name, arguments, options):
    """New arguments are sent once, in the run that is not timed."""
    is_held = list(map(id, arguments)) == list(map(id, _held))
    pickle.dump((name, None if is_held else arguments, options), _process().stdin)
    _process().stdin.flush()
    _held[:] = arguments
    if not _process().stdout.readline():
        raise RuntimeError(f"The release in {folder()} failed.")


def with_rivals(calls):
    """Put after each `library_call` the same call of the other release, if there is one."""
    both = {}
    for title, call in calls.items():
        both[title] = call
        if folder():
            both[title, "release"] = lambda call=call: _call_there(*call.args)
    return both


def header():
    return ["Time over the other release's"] if folder() else []


def cells(seconds, title):
    return [f"{seconds[title] / seconds[title, 'release']:.2f}×"] if folder() else []
