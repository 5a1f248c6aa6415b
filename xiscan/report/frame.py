"""What every page shares: its head, its style, its warnings, and the escaping of users' text."""

from __future__ import annotations

import base64
import hashlib
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup


def render(template: str, *, script: str = "", css: str = "", **content: Any) -> str:
    """A template that extends assets/frame.html. The page's policy lets only `script` run."""
    environment = Environment(
        loader=FunctionLoader(read_asset),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(template).render(
        css=Markup(read_asset("assets/page.css") + css),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **content,
    )


def read_asset(name: str) -> str:
    return files("xiscan.report").joinpath(name).read_text(encoding="utf-8")
