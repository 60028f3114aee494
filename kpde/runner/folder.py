"""Replacing the results in a run's folder all at once, and touching no other file there."""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from kpde.errors import InputError
from kpde.report.ownership import is_intact, own_record, refuse_others, run_files
from kpde.report.records import METRICS

_STAGE = ".unfinished-"


@contextmanager
def staged(
    out: Path, keep: Iterable[Path] = (), certain: Iterable[str] = (), carried: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield an empty folder, whose files replace the earlier run's in `out` if the block succeeds.

    A file that kpde did not write, or that is in `keep`, is never replaced or removed. Such a file
    under one of the `certain` names stops the run at once, and under another new name at its end.
    The earlier run's files that are `carried` over stay, unless there is a new one of the same name.
    """
    made, kept = not out.exists(), {path.resolve() for path in keep}
    stage = out / f"{_STAGE}{uuid.uuid4().hex[:8]}"
    try:
        with ExitStack() as held:
            try:
                out.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(_lock(stage)))  # It tells other runs that this one lives.
                stage.mkdir()
            except OSError as error:
                raise InputError(
                    f"{out} cannot be the run's folder: {error.strerror}. Give another out."
                ) from None
            clear_dead_stages(out)
            refuse_others(out, certain, _replaceable(out, kept))
            yield stage
            _publish(stage, out, _replaceable(out, kept), set(carried))
    finally:
        _remove(stage)
        # Other runs may be about to use the parents, so only `out` itself is taken back.
        with suppress(OSError):
            if made:
                out.rmdir()


def clear_dead_stages(out: Path) -> None:
    """Finish or remove what runs that were killed have left. A run that lives holds its stage's lock."""
    for stage in out.glob(f"{_STAGE}*"):
        if stage.is_dir() and re.fullmatch(r"\w+", stage.name.removeprefix(_STAGE)):
            with suppress(OSError):  # A held lock raises TimeoutError.
                if not any(entry.is_dir() for entry in stage.iterdir()):
                    with FileLock(_lock(stage), timeout=0):
                        _recover(stage, out)
                    _remove(stage)


def _recover(stage: Path, out: Path) -> None:
    """Move the remaining files of a run that was killed while it replaced the earlier one.

    The metrics are written last and moved last, so a stage that has them holds a finished run.
    """
    metrics, earlier = own_record(stage / METRICS), own_record(out / METRICS)
    if metrics is None or (is_intact(stage, metrics) and earlier and is_intact(out, earlier)):
        return
    replaceable = run_files(out)
    for file in _metrics_last(stage):
        if file.name in replaceable or not os.path.lexists(out / file.name):
            file.replace(out / file.name)


def _metrics_last(stage: Path) -> list[Path]:
    return sorted(stage.iterdir(), key=lambda file: file.name == METRICS)


def _lock(stage: Path) -> Path:
    return stage.with_name(f"{stage.name}.lock")


def _remove(stage: Path) -> None:
    shutil.rmtree(stage, ignore_errors=True)
    with suppress(OSError):
        _lock(stage).unlink()


def _replaceable(out: Path, kept: set[Path]) -> set[str]:
    return {name for name in run_files(out) if (out / name).resolve() not in kept}


def _publish(stage: Path, out: Path, earlier: set[str], carried: set[str]) -> None:
    new = {file.name for file in stage.iterdir()}
    refuse_others(out, sorted(new), earlier)

    def swap() -> None:
        for name in earlier - new - carried:
            (out / name).unlink(missing_ok=True)
        for file in _metrics_last(stage):
            file.replace(out / file.name)

    try:
        swap()
    except KeyboardInterrupt:
        swap()  # Too late to stop: half a swap would mix two runs.
