"""Sphinx settings for `make docs`. Each build writes the reference pages from the code."""

import re
from pathlib import Path

import click

import xiscan
from xiscan.cli import COMMANDS, cli

project, version = "xiscan", xiscan.__version__
author = copyright = "The xiscan developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"xiscan {version}"
myst_heading_anchors = 4  # so that a link to a heading that is gone is an error
autodoc_typehints = "none"
default_role = "literal"
toc_object_entries = False

GENERATED = Path(__file__).parent / "generated"


def commands_page() -> str:
    parent = click.Context(cli, info_name="xiscan", terminal_width=88, max_content_width=88)
    page = f"# Commands\n\n```text\n{cli.get_help(parent)}\n```\n"
    for name in COMMANDS:
        command = cli.get_command(parent, name)
        text = command.get_help(click.Context(command, parent, name))
        page += f"\n## xiscan {name}\n\n```text\n{text}\n```\n"
    return page


def functions_page() -> str:
    page = "# Python functions\n"
    for name in sorted(xiscan.__all__, key=lambda name: (not name.islower(), name)):
        if callable(public := getattr(xiscan, name)):
            directive = "autoexception" if isinstance(public, type) else "autofunction"
            page += f"\n## xiscan.{name}\n\n```{{eval-rst}}\n.. {directive}:: xiscan.{name}\n```\n"
    return page


def point_into_the_site(*arguments):
    """The bundled study's page lies beside its data, and the site has a copy."""
    source = arguments[-1]
    source[0] = re.sub(r"\((\.\./)?data/README\.md\)", "(generated/leukaemia.md)", source[0])


def setup(app):
    study = (GENERATED.parents[1] / "data" / "README.md").read_text(encoding="utf-8")
    pages = {"commands": commands_page(), "functions": functions_page(), "leukaemia": study}
    GENERATED.mkdir(exist_ok=True)
    for name, text in pages.items():
        (GENERATED / f"{name}.md").write_text(text, encoding="utf-8")
    app.connect("source-read", point_into_the_site)
    app.connect("include-read", point_into_the_site)
