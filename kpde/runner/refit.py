"""Commands for a shell: the one that repeats a job, and the one at the top of an inferred problem's file."""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from kpde.pairs.words import one_line

PROBLEM = "problem.yaml"
_HEADING = "# Edit this file, and fit again with:"
_START = "# kpde pde=file "
_END = " data=file "
_NOT_REPEATED = ("kind", "inputs", "fields", "axes")
_WINDOWS = os.name == "nt"


def command_of(overrides: Sequence[str]) -> str:
    """A job's command, without its folders and without quotes that its values do not need."""
    kept = (text for text in overrides if text.partition("=")[0] not in ("out", "store"))
    return " ".join(["kpde", *(_quoted(re.sub(r"='([A-Za-z/][\w./-]*)'$", r"=\1", text)) for text in kept)])


def with_command(text: str, out: Path, data: Mapping[str, Any]) -> str:
    """The problem's text below the command, for its place in `out` and the settings under `data`."""
    arguments = [
        _argument(f"data.{key}", value)
        for key, value in data.items()
        if value not in (None, {}) and key not in _NOT_REPEATED and not key.startswith("test")
    ]
    return f"{_HEADING}\n{_START}{_argument('pde.path', out / PROBLEM)}{_END}{' '.join(arguments)}\n{text}"


def moved(text: str, out: Path) -> str:
    """The same text for a copy in another folder."""
    arguments = text[text.index(_END, text.index(_START)) :]
    return f"{_HEADING}\n{_START}{_argument('pde.path', out / PROBLEM)}{arguments}"


def _argument(key: str, value: Any) -> str:
    return _quoted(f"{key}={_spelled(value)}")


def _quoted(argument: str) -> str:
    return subprocess.list2cmdline([argument]) if _WINDOWS else shlex.quote(argument)


def _spelled(value: Any) -> str:
    """A value in Hydra's grammar, in which text stays text."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_spelled(label)}" for name, label in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_spelled, value)) + "]"
    text = one_line(str(value))
    bare = re.fullmatch(r"[A-Za-z][\w./-]*", text, re.ASCII)
    if isinstance(value, int | float) or (
        bare and text.lower() not in ("null", "true", "false", "inf", "nan")
    ):
        return text
    # OmegaConf reads ${ as an interpolation, unless an odd number of backslashes comes before it.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return QuotedString(text, Quote.single if _WINDOWS else Quote.double).with_quotes()
