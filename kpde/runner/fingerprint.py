"""A job's key: a digest of its settings, its data, and the code that can change its numbers.

Generated pairs enter by their values and not by the code that draws them, so a new benchmark leaves the jobs
on the others valid. A baseline's job does not depend on the fit or on another family of baselines.
"""

import ast
import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path
from typing import Any

from kpde.errors import InputError
from kpde.runner.inputs import input_files, pairs_of, problem_of
from kpde.runner.settings import Settings

_PACKAGE = Path(__file__).parents[1]
# Files and folders of the package that compute nothing for a learner's job, or only for some.
_NOT_CORE = {"baselines", "conf", "data_gen", "pairs", "report", "runner", "run.py", "progress.py"}
_CORE_LIBRARIES = ("numpy", "scipy", "jax", "pysindy")
# For each class of baseline: its code, and the libraries that it uses besides NumPy and SciPy.
_BASELINES = {
    "kpde.baselines.Network": (["baselines/[!_]*.py"], ["torch"]),
    "kpde.baselines.PySINDy": (
        ["baselines/sindy/*.py", "data_gen/fourier.py", "data_gen/stepping.py"],
        ["pysindy"],
    ),
}
_OTHER_BASELINES: tuple[list[str], list[str]] = (["baselines/[!_]*.py"], [])


def job_key(settings: Settings) -> str:
    inputs = {key: _file_digest(path) for key, path in input_files(settings).items()}
    source = json.dumps({key: settings.get(key) for key in ("pde", "data", "seed")}, default=str)
    pairs = None if settings["data"]["kind"] == "file" else _pairs_digest(source)
    code = [_code_digest(file) for file in code_files(settings)]
    libraries: tuple[str, ...] = _CORE_LIBRARIES
    used = dict(settings, data={key: value for key, value in settings["data"].items() if value is not None})
    if "baseline" in settings:
        libraries = ("numpy", "scipy", *_family(settings["baseline"])[1])
        used = {key: used[key] for key in ("baseline", "data", "seed", "figures")}
        used["pde"] = {
            key: part for key, part in settings["pde"].items() if key not in ("dictionary", "exact")
        }
    parts = [used, inputs, pairs, code, list(map(_version, libraries))]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


def code_files(settings: Settings) -> list[str]:
    """The package's source files that a job's numbers depend on."""
    patterns = ["report/scores.py"]
    if settings["data"]["kind"] == "file":
        patterns += ["pairs/**/*.py", "problem/**/*.py", "files.py"]
    if "baseline" in settings:
        patterns += _family(settings["baseline"])[0]
    else:
        core = [path for path in _PACKAGE.iterdir() if path.name not in _NOT_CORE]
        patterns += ["pairs/data.py", *(path.name + "/**/*.py" * path.is_dir() for path in core)]
    return sorted({file for pattern in patterns for file in _sources(pattern)})


def source_digest(source: str) -> str:
    """A digest of Python source that ignores its comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest()


def _family(baseline: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    return _BASELINES.get(baseline.get("_target_", ""), _OTHER_BASELINES)


@cache
def _sources(pattern: str) -> list[str]:
    root = _root(pattern)
    found = (file for file in root.glob(pattern) if file.suffix == ".py" and file.name[0] != ".")
    return [file.relative_to(root).as_posix() for file in found]


def _root(file: str) -> Path:
    """The folder that a source file's name starts from. In a checkout, some lie beside the package."""
    beside = file.startswith(("baselines/", "data_gen/"))
    return Path(str(files("kpde.conf"))).parent if beside else _PACKAGE


@cache
def _code_digest(file: str) -> str:
    return source_digest((_root(file) / file).read_text(encoding="utf-8"))


@cache
def _version(library: str) -> str | None:
    with suppress(PackageNotFoundError):
        return version(library)
    return None


@cache
def _pairs_digest(source: str) -> str | None:
    """Of the settings in the JSON `source`. None for pairs that cannot be generated: the job reports that."""
    settings = json.loads(source)
    try:
        splits = pairs_of(settings, problem_of(settings))
    except InputError:
        return None
    digest = hashlib.sha256()
    for pair in (pair for pairs in splits for pair in pairs or ()):
        for name, samples in sorted(pair.fields.items()):
            digest.update(name.encode())
            for array in (*samples.points.columns, samples.values):
                digest.update(array.tobytes())
    return digest.hexdigest()


def _file_digest(path: Path) -> str | None:
    """None for a file that cannot be read, which the job itself will report."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
