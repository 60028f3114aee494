"""What a program can rely on, as plain data. The JSON files beside this hold what each release gave."""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import yaml


def parameters(function):
    """The name, kind and default of each."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    names = {*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    return {name for name in names if not name.startswith("_")}


def config_keys(file: Path):
    def paths(node, prefix):
        for key, value in node.items() if isinstance(node, dict) else ():
            yield prefix + key
            yield from paths(value, f"{prefix}{key}.")

    return list(paths(yaml.safe_load(file.read_text(encoding="utf-8")), ""))
