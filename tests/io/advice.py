"""Read the options that a message advises, so that a test can follow them."""

import re
import shlex
from dataclasses import fields

from xiscan.study.options import StudyOptions

_DEFAULTS = {field.name: field.default for field in fields(StudyOptions)}
_FLAG = re.compile(r"(?<![\w'(-])--([a-z][a-z-]*[a-z])")
_VALUE = re.compile(r"""[ =]((?:'[^']*'|"[^"]*"|[^\s'"])+?)(?=[.;,:]?(?:\s|$))""")
# The sentence goes on, so the option was only mentioned.
_NO_VALUES = {"or", "and", "with", "if", "to", "is", "in", "for", "needs", "takes", "NAME"}


def advised(message):
    """Each alternative in a message, as keywords. Options with only a space between go together."""
    found, end = [], None
    for flag in _FLAG.finditer(message):
        name = flag[1].replace("-", "_")
        if name not in _DEFAULTS:
            continue
        value, stop = True, flag.end()
        if not isinstance(_DEFAULTS[name], bool):
            word = _VALUE.match(message, flag.end())
            if word is None or word[1] in _NO_VALUES or word[1].startswith("--"):
                continue
            value, stop = shlex.split(word[1])[0], word.end()
            value = float(value) if name == "missing_value" else value
        if end is None or message[end : flag.start()] != " ":
            found.append({})
        if _DEFAULTS[name] == ():
            value = [*found[-1].get(name, []), value]
        found[-1][name], end = value, stop
    return found
