"""The README's commands and code run, print what it shows, and its links lead somewhere."""

import re
import shlex

import pytest

from tests.report.helpers import ROOT, run

README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_first_commands_print_what_is_shown(checkout):
    _, *commands = blocks("sh")[0].splitlines()
    for command, shown in zip(commands, blocks("text"), strict=True):
        assert shown in run(*shlex.split(command)[1:]).output
    assert (checkout / "subtypes" / "report.html").exists()


def test_the_python_example(checkout):
    names = {}
    exec("\n".join(blocks("python")), names)
    assert names["table"]["gene"][0] == "40202_at"


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_to_files(page):
    """`make docs` checks those of the manual, and their headings."""
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / page).read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
