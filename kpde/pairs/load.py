"""The ways in: from a file, from arrays, and from a run's settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpde.errors import InputError, suggest
from kpde.files import StrPath, checked_file, read_text
from kpde.pairs import limits
from kpde.pairs.arrays import Variables, array_names, array_pairs
from kpde.pairs.data import Pairs
from kpde.pairs.matlab import read_matlab
from kpde.pairs.npz import read_npz
from kpde.pairs.options import Options, Role, parse_options
from kpde.pairs.rows import row_pairs
from kpde.problem import Problem

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_ARRAY_READERS = {".npz": read_npz, ".mat": read_matlab}


def load_pairs(
    path: StrPath,
    problem: Problem,
    *,
    names: Mapping[str, str | int | None] | str | None = None,
    pairs_axis: str | int | None = None,
    order: Sequence[str] | None = None,
    rows: str | None = None,
    rate: float | None = None,
    select: str | None = None,
    decimal: str | None = None,
) -> Pairs:
    """Read the pairs in an NPZ, MATLAB or CSV file. A solution that the file lacks is NaN.

    Args:
        names: The file's name for each of the problem's, such as `{"u": "V2", "f": "F[0]"}`.
        pairs_axis: `"first"` or `"last"`, the dimension of the arrays along which pairs run.
        order: The axes in the order of the arrays' dimensions, if it is not the problem's.
        rows: The data rows of a CSV to read, such as `"100:5000"`, counted from 0.
        rate: Samples per unit of the problem's one axis, for a file without that axis.
        select: The pairs to keep, such as `"0:10"`.
        decimal: `"point"` or `"comma"`, for a CSV whose numbers do not show it.
    """
    _check_problem(problem)
    given = {"names": names, "pairs_axis": pairs_axis, "order": order, "rate": rate, "decimal": decimal}
    return _load(path, problem, parse_options(given | {"rows": rows, "select": select}))


def load_configured(options: Mapping[str, Any], role: Role, problem: Problem) -> Pairs | None:
    """The pairs of one role under the settings of `conf/data/file.yaml`, or None if it has no file."""
    given = {**options, "rows": options.get(f"{role}_rows"), "select": options.get(f"{role}_pairs")}
    if options.get(role) is None:
        if given["rows"] is not None or given["select"] is not None:
            raise InputError(
                f"data.{role}_rows and data.{role}_pairs pick from a file. Give data.{role} too."
            )
        return None
    shared_names = role == "test" and options.get("train") is not None
    pairs = _load(str(options[role]), problem, parse_options(given, role, shared_names))
    for name in problem.measured if role == "train" else ():
        if all(np.isnan(pair.fields[name].values).all() for pair in pairs):
            raise InputError(f"{pairs.source}: the solution '{name}' has no values. Training needs them.")
    return pairs


def make_pairs(problem: Problem, /, **arrays: ArrayLike) -> Pairs:
    """Pairs from arrays named and laid out as in an NPZ file. A single pair may omit the pairs axis.

    `pairs_axis` and `order` may be given among them, as for `load_pairs`.
    """
    _check_problem(problem)
    given = {key: arrays.pop(key, None) for key in ("pairs_axis", "order")}
    options = replace(parse_options(given), from_file=False)
    with _naming("the arrays"):
        for name in arrays:
            if name not in array_names(problem):
                raise InputError(f"'{name}' is not in the problem. {suggest(name, array_names(problem))}")
        variables = {name: _real(array) for name, array in arrays.items()}
        return Pairs(tuple(array_pairs(variables, problem, options, customary=True)), "the arrays")


def _check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem has the type {type(problem).__name__}. "
            "Give the result of load_problem(...) or parse_problem(...)."
        )


def _real(given: ArrayLike) -> np.ndarray | None:
    try:
        array = np.asanyarray(given)
    except ValueError:
        return None
    return np.asarray(np.ma.filled(array.astype(float), np.nan)) if array.dtype.kind in "biuf" else None


def _load(path: StrPath, problem: Problem, options: Options) -> Pairs:
    suffix = Path(path).suffix.lower()
    if suffix in _TEXT_SUFFIXES:
        text = read_text(path, limits.TEXT_BYTES)
        with _naming(path):
            return Pairs(tuple(row_pairs(text, problem, options)), str(path))
    file = checked_file(path, limits.ARRAY_BYTES)
    with _naming(path):
        pairs = array_pairs(_variables(file, suffix), problem, options, customary=suffix == ".npz")
    return Pairs(tuple(pairs), str(path))


def _variables(file: Path, suffix: str) -> Variables:
    if suffix not in _ARRAY_READERS:
        known = ", ".join([*_ARRAY_READERS, *_TEXT_SUFFIXES])
        raise InputError(f"kpde does not read this kind of file. Save the data as one of {known}.")
    try:
        return _ARRAY_READERS[suffix](file)
    except InputError:
        raise
    except PermissionError:
        raise InputError("the file cannot be read. Check its permissions.") from None
    except Exception as error:  # zipfile, zlib, NumPy and HDF5 each fail in many ways on damaged bytes
        raise InputError(f"the file is damaged, or is not a {suffix} file. Save or copy it again.") from error


@contextmanager
def _naming(source: StrPath) -> Iterator[None]:
    """Begin the message of any `InputError` with its source."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__
