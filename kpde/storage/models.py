"""model.npz: plain arrays, and one JSON text. docs/reference/models.md gives the layout."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np

from kpde.errors import InputError
from kpde.files import StrPath, atomic, checked_file
from kpde.model.fitted import AlternativeLaw, ByRun, CandidateLaw, Fitted, Likelihood
from kpde.numerics.noise import Noise
from kpde.problem import Problem, parse_problem
from kpde.smoothing import Smoother
from kpde.solvers import Solver
from kpde.storage.laws import Arrays, Plain, require, restored_law, stored_law
from kpde.storage.migrations import FORMAT_VERSION, migrated
from kpde.trust.verdict import Verdict

MAX_BYTES = 500_000_000
_AS_THEY_ARE = (
    "refined",
    "discrepancy",
    "levels",
    "resolution",
    "length",
    "held_out_error",
    "hyperparameters",
    "warnings",
    "notes",
    "accuracy",
    "runs",
    "starts",
    "means",
)


def save(fitted: Fitted, path: StrPath) -> None:
    if Path(path).expanduser().is_dir():
        raise InputError(f"{path} is a folder. Name a file in it, such as model.npz.")
    header, arrays = _stored(fitted)
    arrays |= {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.array(json.dumps(header, default=lambda a: a.tolist())),
    }
    with atomic(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def _stored(fitted: Fitted) -> tuple[Plain, dict[str, np.ndarray]]:
    parts, arrays = stored_law(fitted.law, fitted.covariance_root)
    arrays |= {f"arguments_{k}": fitted.arguments[name] for k, name in enumerate(fitted.problem.unknowns)}
    alternatives = []
    for k, alternative in enumerate(fitted.alternatives):
        entries, more = stored_law(alternative.law, alternative.covariance_root, f"alternative_{k}_")
        alternatives.append({"weight": alternative.weight, "parts": entries})
        arrays |= more
    candidates = []
    for k, candidate in enumerate(fitted.candidates):
        entries, more = stored_law(candidate.law, candidate.covariance_root, f"candidate_{k}_")
        candidates.append({"held_out_error": candidate.held_out_error, "parts": entries})
        arrays |= more
    rivals = []
    for k, rival in enumerate(fitted.rivals):
        nested, more = _stored(rival)
        rivals.append(nested)
        arrays |= {f"model_{k}_{name}": array for name, array in more.items()}
    header = {name: getattr(fitted, name) for name in _AS_THEY_ARE} | {
        "problem": fitted.problem.as_dict(),
        "smoother": asdict(fitted.smoother),
        "solver": asdict(fitted.solver),
        "parts": parts,
        "alternatives": alternatives,
        "candidates": candidates,
        "noise": {name: asdict(noise) for name, noise in fitted.noise.items()},
        "by_run": {name: asdict(effects) for name, effects in fitted.by_run.items()},
        "likelihood": fitted.likelihood and asdict(fitted.likelihood),
        "verdict": fitted.verdict.as_dict() if fitted.verdict else None,
        "models": rivals,
    }
    return header, arrays


def load(path: StrPath) -> Fitted:
    file = checked_file(path, MAX_BYTES)
    with _reading(file), zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_BYTES:
        raise InputError(f"{file} unpacks to more than {MAX_BYTES:,} bytes, which no model needs.")
    with _reading(file), np.load(file, allow_pickle=False) as members:
        version = int(members["format_version"]) if "format_version" in members else 0
        if 1 <= version <= FORMAT_VERSION:
            return _restored(*migrated(json.loads(str(members["header"])), dict(members), version), str(file))
    if version < 1:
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


def _restored(header: Plain, arrays: Arrays, source: str) -> Fitted:
    problem = parse_problem(header["problem"], source)
    arguments = {name: arrays[f"arguments_{k}"].astype(float) for k, name in enumerate(problem.unknowns)}
    for name, sample in arguments.items():
        require(sample.shape[:-1] == (len(problem.unknowns[name]),) and sample.size)
        require(np.isfinite(sample).all())
    levels = {name: (float(offset), float(size)) for name, (offset, size) in header["levels"].items()}
    require(not levels or levels.keys() == problem.solution.keys())
    require(all(np.isfinite(offset) and 0 < size < np.inf for offset, size in levels.values()))
    resolution, length = header["resolution"], header["length"]
    require(resolution is None or (len(resolution) == len(problem.axes) and min(resolution) > 1))
    require((length is None or length > 0) and header["discrepancy"] >= 0)
    verdict = None if header["verdict"] is None else Verdict.from_dict(header["verdict"])
    return Fitted(
        problem,
        Smoother(**header["smoother"]),
        Solver(**header["solver"]),
        *restored_law(header["parts"], arrays, problem),
        refined=bool(header["refined"]),
        discrepancy=float(header["discrepancy"]),
        arguments=arguments,
        levels=levels,
        resolution=tuple(map(int, resolution)) if resolution else None,
        length=length,
        held_out_error=_error(header["held_out_error"]),
        hyperparameters=dict(header["hyperparameters"]),
        warnings=tuple(map(str, header["warnings"])),
        alternatives=_alternatives(header["alternatives"], arrays, problem),
        noise=_noise(header["noise"], problem),
        verdict=verdict,
        notes=tuple(map(str, header["notes"])),
        candidates=tuple(
            CandidateLaw(
                *restored_law(entry["parts"], arrays, problem, f"candidate_{k}_"),
                _error(entry["held_out_error"]),
            )
            for k, entry in enumerate(header["candidates"])
        ),
        accuracy=_error(header["accuracy"]),
        by_run=_by_run(header["by_run"], problem, len(header["runs"])),
        runs=tuple(map(str, header["runs"])),
        likelihood=header["likelihood"] and _likelihood(**header["likelihood"]),
        cut_short=verdict is not None and "budget" in verdict.causes,
        starts=_starts(header["starts"], problem),
        means={str(name): float(mean) for name, mean in header["means"].items()},
        rivals=tuple(
            _restored(nested, _with_prefix(arrays, f"model_{k}_"), source)
            for k, nested in enumerate(header["models"])
        ),
    )


def _with_prefix(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _starts(entries: dict[str, list[float]], problem: Problem) -> dict[str, tuple[float, float]]:
    starts = {name: (float(mean), float(deviation)) for name, (mean, deviation) in entries.items()}
    require(all(name in problem.hidden and problem.orders[name] == (1,) for name in starts))
    require(all(np.isfinite(mean) and 0 < deviation < np.inf for mean, deviation in starts.values()))
    return starts


def _by_run(entries: dict[str, Plain], problem: Problem, runs: int) -> dict[str, ByRun]:
    found = {name: ByRun(**entry) for name, entry in entries.items()}
    require(
        found.keys() <= set(problem.per_run)
        and all(0 <= effects.spread < np.inf for effects in found.values())
    )
    require(
        all(np.array([effects.values, effects.stds], float).shape == (2, runs) for effects in found.values())
    )
    return found


def _likelihood(log: float, parameters: int, readings: int, method: str) -> Likelihood:
    require(readings > 0)
    return Likelihood(float(log), int(parameters), int(readings), str(method))


def _error(value: float | None) -> float | None:
    require(value is None or value >= 0)
    return value


def _alternatives(entries: list[Plain], arrays: Arrays, problem: Problem) -> tuple[AlternativeLaw, ...]:
    weights = [float(entry["weight"]) for entry in entries]
    require(all(weight >= 0 for weight in weights) and sum(weights) <= 1 + 1e-9)
    return tuple(
        AlternativeLaw(*restored_law(entry["parts"], arrays, problem, f"alternative_{k}_"), weight)
        for k, (entry, weight) in enumerate(zip(entries, weights))
    )


def _noise(entries: dict[str, Plain], problem: Problem) -> dict[str, Noise]:
    require(entries.keys() <= problem.fields.keys())
    noise = {name: Noise(**{key: float(v) for key, v in entry.items()}) for name, entry in entries.items()}
    require(all(0 <= value < np.inf for one in noise.values() for value in asdict(one).values()))
    require(all(one.correlation <= 1 for one in noise.values()))
    return noise
