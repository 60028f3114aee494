"""Kindness at the command line: paths need no Hydra quotes, and mistakes get short messages."""

import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from os.path import expanduser
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kpde.errors import InputError, suggest
from kpde.runner.settings import GROUPS, compose

_PATHS = ("out", "store", "model", "pde.path", "data.train", "data.test")
_LABELS = (
    "data.inputs",
    "data.fields",
    "data.axes",
    "data.sheet",
    "data.test_sheet",
    "data.time_format",
    "data.time_zone",
)


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """Quote each path, so that spaces, brackets and accents survive Hydra's grammar."""
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)

    def quoted(argument: str) -> str:
        key, equals, value = argument.partition("=")
        if key in _LABELS and value != "null" and not sweeping and not {"'", '"'} & set(value):
            labels = value[1:-1] if value.startswith("[") else value
            return f"{key}={QuotedString(labels, Quote.single).with_quotes()}"
        if key in ("out", "store", "hydra.sweep.dir") and (home := re.match(r"['\"]?(~[^/\\'\"]*)", value)):
            value = value.replace(home[1], expanduser(home[1]), 1)  # Hydra would make a folder named ~.
            argument = f"{key}={value}"
        if key not in _PATHS or not equals or value == "null" or value.startswith(("'", '"')):
            return argument
        paths = value.split(",") if sweeping and key not in ("out", "store") else [value]
        return f"{key}=" + ",".join(QuotedString(path, Quote.single).with_quotes() for path in paths)

    return [quoted(argument) for argument in arguments]


def with_multirun(arguments: Sequence[str]) -> list[str]:
    """With `-m` in front for a sweep, since Hydra refuses it between two overrides.

    An experiment is a sweep, but Hydra needs `-m` all the same if an override has several values.
    """
    others = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    if len(others) < len(arguments):
        return ["-m", *others]
    overrides = [argument for argument in others if "=" in argument and not argument.startswith("-")]
    if not any(text.startswith("experiment=") for text in overrides):
        return others
    parsed = OverridesParser.create().parse_overrides(overrides)
    return ["-m", *others] if any(override.is_sweep_override() for override in parsed) else others


def refuse_ignored(arguments: Sequence[str]) -> None:
    """Refuse the settings that a saved model would silently ignore."""
    given = {key.lstrip("+"): value for key, _, value in (argument.partition("=") for argument in arguments)}
    if "null" not in given.get("model", "null").replace("'", "").split(","):
        for key in given:
            if key.split(".")[0] in ("pde", "smoother", "learner"):
                raise InputError(
                    f"A saved model carries its own problem and law. Leave out {key}, or fit again."
                )


def explain(error: BaseException, arguments: Sequence[str] = ()) -> str | None:
    """A message for an error that the user can put right, and None for a bug."""
    causes = list(_causes(error))
    for cause in causes:
        if isinstance(cause, InputError):
            return str(cause)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use fewer pairs or points."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group in ("pde", "data") and "." in name:
            key = {"pde": "pde.path", "data": "data.train"}[group]
            return f"{group} is a choice, not a path. For your own file, give {group}=file {key}={name}."
        return f"There is no {group} '{name}'. {suggest(name, error.options)}"
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' cannot be read. Write key=value, and quote text: \"key='a (b)'\"."
    extra = re.search(r"__init__\(\) got an unexpected keyword argument '(\w+)'", str(error))
    if extra and isinstance(error, HydraException):
        return f"There is no setting '{extra[1]}'. Add --cfg job to see those that there are."
    if not all(isinstance(cause, HydraException | OmegaConfBaseException) for cause in causes[:2]):
        return None
    unknown = re.match(r"Could not override '(.+?)'\.", str(error))
    if unknown and not unknown[1].startswith("hydra"):
        return _unknown_key(unknown[1], arguments)
    if str(error).startswith("Ambiguous value"):
        return f"{str(error).splitlines()[0]}. Add -m to sweep over the values, or write a list as [a,b]."
    return str(error).split("\n\n")[0]


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _unknown_key(key: str, arguments: Sequence[str]) -> str:
    group = key.split(".")[0]
    if key.startswith(("data.names.", "learner.dictionary.")):
        return f"{key} is a new entry, so it needs a plus: +{key}=..."
    choices = [argument.split(",")[0] for argument in arguments if argument.split("=")[0] in GROUPS]
    config: Any = OmegaConf.to_container(compose(choices))
    if group in GROUPS and group != key:
        known = list(_keys(config.get(group) or {}, group))
        if not known:
            return f"There is no setting '{key}'. Choose a {group} first, with {group}=NAME."
        if owners := _owners(key, group):
            return f"{key} goes with {' or '.join(owners)}."
    else:
        known = list(dict.fromkeys([*GROUPS, *config]))
        known += [
            name for other in config for name in _keys(config[other], other) if name.endswith(f".{key}")
        ]
    return f"There is no setting '{key}'. {suggest(key, known)}"


def _owners(key: str, group: str) -> list[str]:
    """The choices of `group` that have the setting `key`."""
    names = sorted(file.name for file in (files("kpde.conf") / group).iterdir())
    choices = [f"{group}={name.removesuffix('.yaml')}" for name in names if name.endswith(".yaml")]
    return [choice for choice in choices if key in _keys(compose([choice]).get(group), group)]


def _keys(options: Any, group: str) -> Iterator[str]:
    for name in options if isinstance(options, Mapping) else ():
        if not str(name).startswith("_"):
            yield f"{group}.{name}"
