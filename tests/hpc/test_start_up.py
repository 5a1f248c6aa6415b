"""Ctrl-C at moments when Python would print a traceback, or carry on."""

import sys
from pathlib import Path

import pytest

from tests.engine.helpers import finish, start

WHILE_IMPORTING = """
import runpy, signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                {reaction}
sys.meta_path.insert(0, Interrupting())
runpy.run_module("xiscan", run_name="__main__")
"""
IN_A_DESTRUCTOR = """
import signal, time
from xiscan.__main__ import main
from xiscan.cli import options
class Interrupting:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
options.execution = lambda given: (Interrupting() and None) or time.sleep(600)
main()
"""


@pytest.mark.parametrize(
    "script",
    [
        WHILE_IMPORTING.format(module="click", reaction="raise"),
        WHILE_IMPORTING.format(module="xiscan.cli.process", reaction="raise"),
        WHILE_IMPORTING.format(module="xiscan.cli.options", reaction="raise ImportError('broken')"),
        WHILE_IMPORTING.format(module="xiscan.cli.options", reaction="pass"),
        IN_A_DESTRUCTOR,
    ],
    ids=["click", "process", "blamed on the install", "swallowed", "destructor"],
)
def test_ctrl_c_gives_one_word(study, script):
    process = start("-c", script, *study.scan, program=[sys.executable])
    assert finish(process, status=130) == ("", "Interrupted.\n")


def test_the_script_starts_where_python_m_does():
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    assert 'xiscan = "xiscan.__main__:main"' in project
