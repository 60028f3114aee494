"""Time and peak memory of whole commands, against pairs, points and the length of a record."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kpde.report.records import METRICS, read_record
from kpde.report.table import Sheet, refresh, scientific
from scripts.benchmarks import manufactured, peers, predictions, work_precision
from scripts.benchmarks.manufactured import Arrays, ProblemFile

_DOCUMENT = Path("docs/developers/performance.md")
_FIGURE = Path("docs/pictures/predictions.png")
_BATCHES = {f"Predictions beside the FNO, {pde}": pde for pde in predictions.TASKS}
_FORWARD_SOLVES = 50
_RECORDS = ("Duffing run of 10,000 readings", "Duffing run of 100,000 readings")
_FIELDS = ("KdV on 256 × 100 points", "KdV on 256 × 1,000 points")
_MAX_RATIO, _MAX_GIB, _MAX_OVERHEAD = 12, 2, 2


@dataclass(frozen=True)
class Measurement:
    """`ending` is the last line that the command printed."""

    seconds: float
    peak_gib: float
    succeeded: bool
    ending: str
    error: float | None = None
    failed_solves: int = 0
    fit_seconds: float | None = None


def measure(folder: Path, module: str, *arguments: str) -> Measurement:
    """Run a module in a new process, with an empty data cache."""
    log, start = folder / "log", time.perf_counter()
    with log.open("w") as stream:
        command, cache = [sys.executable, "-m", module, *arguments], {"KPDE_CACHE": str(folder / "cache")}
        process = subprocess.Popen(command, stdout=stream, stderr=stream, env=os.environ | cache)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    seconds, peak = (
        time.perf_counter() - start,
        usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20),
    )
    return Measurement(seconds, peak, not process.returncode, log.read_text().strip().rpartition("\n")[2])


def command(folder: Path, *overrides: str) -> Measurement:
    result = measure(folder, "kpde.run", *overrides, f"out={folder / 'out'}")
    if not result.succeeded:
        return result
    metrics = read_record(folder / "out" / METRICS)
    recorded = {key: metrics[key] for key in ("failed_solves", "fit_seconds")}
    return replace(result, error=metrics["rel_l2_mean"], **recorded)


def from_files(folder: Path, problem: ProblemFile, **parts: Arrays) -> Measurement:
    (folder / "problem.yaml").write_text(yaml.safe_dump(problem, sort_keys=False))
    for part, arrays in parts.items():
        np.savez(folder / f"{part}.npz", allow_pickle=False, **arrays)
    files = [f"data.{part}={folder / part}.npz" for part in parts]
    return command(folder, "pde=file", f"pde.path={folder / 'problem.yaml'}", "data=file", *files)


def grid(folder: Path, axes: str, size: int, pairs: int) -> Measurement:
    train, test = (
        manufactured.reaction_pairs(axes, size, count, seed) for seed, count in enumerate((pairs, 10))
    )
    return from_files(
        folder, manufactured.HEAT if "t" in axes else manufactured.SQUARE, train=train, test=test
    )


def record(folder: Path, samples: int) -> Measurement:
    train, test = (manufactured.duffing_record(samples, seed) for seed in range(2))
    return from_files(folder, manufactured.CIRCUIT, train=train, test=test)


def field(folder: Path, times: int) -> Measurement:
    size = [f"data.grid=[256,{times}]", "data.test_grid=[256,51]", f"pde.benchmark.duration={0.04 * times}"]
    return command(folder, "pde=kdv", "data.noise=0.05", *size)


def cloud(folder: Path, size: int) -> Measurement:
    result = measure(folder, "scripts.benchmarks.cloud", str(size))
    return replace(result, error=float(result.ending)) if result.succeeded else result


CASES: dict[str, Callable[[Path], Measurement]] = {
    "Darcy, learner=ard": lambda folder: command(folder, "pde=darcy", "learner=ard"),
    "Darcy, learner=auto": lambda folder: command(folder, "pde=darcy", "learner=auto"),
    f"{_FORWARD_SOLVES} forward solves of Chen et al.'s problem": lambda folder: from_files(
        folder, manufactured.CHEN, test=manufactured.chen_pairs(_FORWARD_SOLVES)
    ),
    "20 pairs on 15 × 15 points": lambda folder: grid(folder, "xy", 15, 20),
    "200 pairs on 15 × 15 points": lambda folder: grid(folder, "xy", 15, 200),
    "20 pairs on 48 × 48 points": lambda folder: grid(folder, "xy", 48, 20),
    "10 pairs on 15 × 15 × 15 points": lambda folder: grid(folder, "xyt", 15, 10),
    "Step (i) on a cloud of 20,000 points": lambda folder: cloud(folder, 20_000),
    _RECORDS[0]: lambda folder: record(folder, 10_000),
    _RECORDS[1]: lambda folder: record(folder, 100_000),
    _FIELDS[0]: lambda folder: field(folder, 100),
    _FIELDS[1]: lambda folder: field(folder, 1000),
}


def scaling(results: dict[str, Measurement]) -> dict[str, bool]:
    """Sentences on each case that was also run with ten times the samples, and if each kept its limits."""
    verdicts = {}
    for what, names in (("ODE's run", _RECORDS), ("field", _FIELDS)):
        short, long = map(results.get, names)
        if short and long and short.fit_seconds and long.fit_seconds:
            ratio = long.fit_seconds / short.fit_seconds
            kept = ratio <= _MAX_RATIO and long.peak_gib <= _MAX_GIB
            text = (
                f"Ten times the readings of the {what} took {ratio:.1f} times as long to fit, in "
                f"{long.peak_gib:.2f} GiB: {'within' if kept else 'beyond'} the limits of {_MAX_RATIO} times "
                f"and {_MAX_GIB} GiB."
            )
            verdicts[text] = kept
        if long and long.fit_seconds:
            overhead = long.seconds / long.fit_seconds
            kept = overhead <= _MAX_OVERHEAD
            text = (
                f"The whole command on the longer {what} took {overhead:.1f} times as long as its fit: "
                f"{'within' if kept else 'beyond'} the limit of {_MAX_OVERHEAD} times."
            )
            verdicts[text] = kept
    return verdicts


def tabulate(results: dict[str, Measurement]) -> Sheet:
    rows, data = [], []
    for name, result in results.items():
        outcome = scientific(result.error) if result.succeeded else f"failed: {result.ending}"
        outcome += f" (failed solves: {result.failed_solves})" * bool(result.failed_solves)
        fit = "–" if result.fit_seconds is None else f"{result.fit_seconds:.1f}"
        rows.append([name, f"{result.seconds:.1f}", fit, f"{result.peak_gib:.2f}", outcome])
        fields: dict[str, Any] = {"case": name} | asdict(result)
        data.append({key: value for key, value in fields.items() if key != "ending"})
    note = (
        "Whole commands, with start-up, data and figures "
        f"({platform.system()}, {platform.machine()}, "
        f"{os.cpu_count()} cores, Python {platform.python_version()})."
    )
    header = ["Case", "Seconds", "Of it the fit (s)", "Peak GiB", "Relative error"]
    passed_limits = [text for text, kept in scaling(results).items() if not kept]
    return Sheet(header, rows, data, [note, *passed_limits])


def whole_commands(names: list[str]) -> bool:
    """Print and write their table. False if a case or a solve failed, or a limit was passed."""
    results = {}
    for name in names:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            results[name] = CASES[name](Path(folder))
    _publish(tabulate(results), "bench", _DOCUMENT if len(names) == len(CASES) else None)
    solved = [result.succeeded and not result.failed_solves for result in results.values()]
    return all([*solved, *scaling(results).values()])


def side_by_side(names: list[str]) -> bool:
    """Print and write their table. False if a case failed."""
    found, failures = [], []
    for name in names:
        print(name, file=sys.stderr)
        argument, read = peers.CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            result = measure(Path(folder), "scripts.benchmarks.side_by_side", argument)
        if result.succeeded:
            found += read(json.loads(result.ending))
        else:
            failures.append(f"{name}, failed: {result.ending}")
    whole = len(names) == len(peers.CASES)
    _publish(peers.tabulate(found, failures), "peers", _DOCUMENT if whole else None)
    return not failures


def batches(names: list[str]) -> bool:
    """Print and write their table and figure. False if a case failed."""
    found, failures = {}, []
    for name in names:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            result = measure(Path(folder), "scripts.benchmarks.predictions", _BATCHES[name])
        if result.succeeded:
            found[_BATCHES[name]] = [predictions.Timing(**timing) for timing in json.loads(result.ending)]
        else:
            failures.append(f"{name}, failed: {result.ending}")
    whole = len(found) == len(_BATCHES)
    _publish(work_precision.tabulate(found, failures), "predictions", _DOCUMENT if whole else None)
    if found:
        work_precision.draw(found, _FIGURE if whole else Path("outputs") / _FIGURE.name)
    return not failures


def _publish(table: Sheet, name: str, document: Path | None) -> None:
    print(f"\n{table.plain()}\n", *table.notes, sep="\n")
    table.write(Path("outputs"), name)
    if document:
        refresh(document, name, table)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    parser.add_argument("text", nargs="?", default="", help="run only the cases whose name has this text")
    text = parser.parse_args().text
    kinds = {whole_commands: list(CASES), side_by_side: list(peers.CASES), batches: list(_BATCHES)}
    chosen = {run: [name for name in names if text.lower() in name.lower()] for run, names in kinds.items()}
    if not any(chosen.values()):
        known = "; ".join(name for names in kinds.values() for name in names)
        parser.error(f"No case has '{text}' in its name. The cases are: {known}.")
    passed = [run(names) for run, names in chosen.items() if names]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
