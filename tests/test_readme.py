"""The README's commands and code run, print what it shows, and its links lead somewhere."""

import re
import shlex

import pytest

from tests.report.helpers import ROOT, run
from tests.report.test_tutorial import blocks as blocks_of
from tests.report.test_tutorial import checkout  # noqa: F401


def blocks(language):
    return [text for kind, text in blocks_of("../README.md") if kind == language]


def test_the_first_commands_print_what_is_shown(checkout):  # noqa: F811
    _, *commands = blocks("sh")[0].splitlines()
    for command, shown in zip(commands, blocks("text"), strict=True):
        assert shown in run(*shlex.split(command)[1:]).output
    assert (checkout / "subtypes" / "report.html").exists()


def test_the_python_example(checkout):  # noqa: F811
    names = {}
    exec("\n".join(blocks("python")), names)
    assert names["table"]["gene"][0] == "40202_at"


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_to_files(page):
    """`make docs` checks those of the manual, and their headings."""
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / page).read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
