"""model.npz: plain arrays, and one JSON text with the format's version. docs/models.md gives the layout."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.files import StrPath, atomic, checked_file
from kpde.law import Block, Dictionary, Factor, Flux, Law, Part, Product
from kpde.model.fitted import Fitted
from kpde.problem import parse_problem
from kpde.problem.expression import parse
from kpde.smoothing import Smoother
from kpde.solvers import Solver

FORMAT_VERSION = 1
MAX_BYTES = 500_000_000
_MAX_INDEX = 512


def save(fitted: Fitted, path: StrPath) -> None:
    arrays = {"theta": fitted.law.theta, "prior": fitted.law.prior, "factor": fitted.factor}
    arrays |= {f"arguments_{k}": fitted.arguments[name] for k, name in enumerate(fitted.problem.unknowns)}
    parts: list[dict[str, Any]] = []
    for k, part in enumerate(fitted.law.parts):
        block, entry = part.block, dict[str, Any](unknown=part.unknown)
        if isinstance(block, Flux):
            entry["flux"] = {"seconds": block.seconds, "firsts": block.firsts, "scale": block.scale}
            block = block.coefficient
        if isinstance(block, Product):
            entry["factors"] = [asdict(factor) for factor in block.factors]
            arrays[f"index_{k}"] = block.index
        elif isinstance(block, Dictionary):
            entry["terms"] = list(map(str, block.terms))
        parts.append(entry)
    plain = (
        "refined",
        "discrepancy",
        "levels",
        "resolution",
        "length",
        "held_out_error",
        "hyperparameters",
        "warnings",
    )
    header = {name: getattr(fitted, name) for name in plain} | {
        "problem": fitted.problem.as_dict(),
        "smoother": asdict(fitted.smoother),
        "solver": asdict(fitted.solver),
        "parts": parts,
    }
    arrays |= {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.array(json.dumps(header, default=lambda a: a.tolist())),
    }
    with atomic(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def load(path: StrPath) -> Fitted:
    file = checked_file(path, MAX_BYTES)
    with _reading(file), zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_BYTES:
        raise InputError(f"{file} unpacks to more than {MAX_BYTES:,} bytes, which no model needs.")
    with _reading(file), np.load(file, allow_pickle=False) as members:
        version = int(members["format_version"]) if "format_version" in members else None
        if version == FORMAT_VERSION:
            return _restored(dict(members), str(file))
    if version is None or version < FORMAT_VERSION:
        raise InputError(f"{file} is not a kpde model. Give the model.npz of a run.")
    raise InputError(
        f"{file} has model format {version}, and this kpde reads up to {FORMAT_VERSION}. Upgrade kpde."
    )


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    """Turn any failure into a message that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(file)) else f"{file}: {error}") from None
    except PermissionError:
        raise InputError(f"{file} cannot be read. Check its permissions.") from None
    except Exception as error:  # zipfile, zlib, NumPy and json each fail in many ways on damaged bytes
        raise InputError(
            f"{file} is truncated, damaged or not a kpde model. Copy it again, or fit anew."
        ) from error


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError


def _restored(arrays: dict[str, np.ndarray], source: str) -> Fitted:
    header = json.loads(str(arrays["header"]))
    problem = parse_problem(header["problem"], source)
    arguments = {name: arrays[f"arguments_{k}"].astype(float) for k, name in enumerate(problem.unknowns)}
    for name, args in problem.unknowns.items():
        _require(arguments[name].shape[:-1] == (len(args),) and arguments[name].size)
    parts = []
    for k, part in enumerate(header["parts"]):
        block = _block(part, arrays.get(f"index_{k}"), len(problem.unknowns[part["unknown"]]))
        parts.append(Part(part["unknown"], block, *np.zeros((2, block.size))))
    theta, prior, factor = (arrays[name].astype(float) for name in ("theta", "prior", "factor"))
    _require(theta.shape == prior.shape == factor.shape[:-1] == Law(tuple(parts)).theta.shape)
    levels = {name: (float(offset), float(size)) for name, (offset, size) in header["levels"].items()}
    _require(
        not levels or (levels.keys() == problem.solution.keys() and all(s > 0 for _, s in levels.values()))
    )
    _require(
        all(
            np.isfinite(a).all()
            for a in (theta, prior, factor, *arguments.values(), np.array([*levels.values()]))
        )
    )
    resolution, length, error = header["resolution"], header["length"], header["held_out_error"]
    _require(resolution is None or (len(resolution) == len(problem.axes) and min(resolution) > 1))
    _require((length is None or length > 0) and (error is None or error >= 0) and header["discrepancy"] >= 0)
    return Fitted(
        problem,
        Smoother(**header["smoother"]),
        Solver(**header["solver"]),
        law=Law(tuple(parts)).with_prior(prior).with_theta(theta),
        factor=factor,
        refined=bool(header["refined"]),
        discrepancy=float(header["discrepancy"]),
        arguments=arguments,
        levels=levels,
        resolution=tuple(map(int, resolution)) if resolution else None,
        length=length,
        held_out_error=error,
        hyperparameters=dict(header["hyperparameters"]),
        warnings=tuple(map(str, header["warnings"])),
    )


def _block(part: dict[str, Any], index: np.ndarray | None, arguments: int) -> Block:
    if index is None:
        terms, allowed = tuple(map(parse, part["terms"])), {f"_{a}" for a in range(arguments)}
        _require(
            all(
                set(term.names()) <= allowed and all(node.kind != "unknown" for node in term.walk())
                for term in terms
            )
        )
        return Dictionary(terms)
    factors = tuple(
        Factor(f["kind"], float(f["centre"]), float(f["scale"]), float(f["length"])) for f in part["factors"]
    )
    _require(
        all(f.kind in ("power", "chebyshev", "gaussian") and f.scale > 0 and f.length > 0 for f in factors)
    )
    _require(np.isfinite([(f.centre, f.scale) for f in factors]).all())
    _require(
        index.shape[1:] == (arguments,) == (len(factors),) and 0 <= index.min() <= index.max() <= _MAX_INDEX
    )
    product = Product(factors, index.astype(int))
    if "flux" not in part:
        return product
    seconds = tuple(map(int, part["flux"]["seconds"]))
    firsts = tuple((int(axis), int(first)) for axis, first in part["flux"]["firsts"])
    scale = float(part["flux"]["scale"])
    _require(seconds and firsts and set(seconds).union(*firsts) <= set(range(arguments)) and scale > 0)
    return Flux(product, seconds, firsts, scale)
