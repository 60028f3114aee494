"""Telling the files that kpde wrote from a user's, which it never replaces."""

import hashlib
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from kpde.errors import InputError
from kpde.report.records import METRICS, Record, read_record

PLAN = "sweep.json"
RECORD = "record.json"
SWEEP_FILES = ("table.md", "table.csv", "table.tex", "errors.png")
MEANS_FILES = ("means.md", "means.csv", "means.tex")
"""Of a sweep over seeds."""
_KEYS = {METRICS: {"files", "settings"}, PLAN: {"swept", "jobs"}, RECORD: {"status"}}


def digests(files: Iterable[Path]) -> dict[str, str]:
    """What a record keeps of its files, so that a later run can tell whether they were edited."""
    found = {}
    for file in files:
        with suppress(OSError), file.open("rb") as stream:
            found[file.name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


def own_record(path: Path) -> Record | None:
    """The record at `path`, if it is the kind that kpde writes under that name."""
    with suppress(InputError, RecursionError):
        if _KEYS[path.name] <= (record := read_record(path)).keys():
            return record
    return None


def run_files(folder: Path) -> set[str]:
    """The files of the last run in a folder that are as it left them. Version 0.1.0 kept only their names."""
    if (metrics := own_record(folder / METRICS)) is None:
        return set()
    listed = {file.name for file in folder.iterdir() if file.name in metrics["files"]}
    return {METRICS} | (_unchanged(folder, metrics["digests"]) & listed if "digests" in metrics else listed)


def is_intact(folder: Path, metrics: Record) -> bool:
    """Whether a folder has all the files of a run, as it wrote them."""
    kept = metrics.get("digests", {})
    present = all((folder / name).is_file() for name in metrics["files"])
    return present and _unchanged(folder, kept) == kept.keys()


def sweep_files(folder: Path) -> set[str]:
    """The same for the last sweep. Version 0.1.0 kept no list, so its tables are known by their headers."""
    if (plan := own_record(folder / PLAN)) is None:
        return set()
    if "digests" in plan:
        return {PLAN} | _unchanged(folder, plan["digests"])
    marks = {
        "table.md": b"| Held-out error |",
        "table.tex": b"& Held-out error &",
        "table.csv": b",rel_l2_sem,",
    }
    tables = set()
    for name, mark in marks.items():
        with suppress(OSError), (folder / name).open("rb") as stream:
            tables |= {name} if mark in stream.read(10_000) else set()
    return {PLAN, *tables, *["errors.png"] * bool(tables)}


def files_of_sweep(swept: Collection[str]) -> tuple[str, ...]:
    """What a sweep over these keys ends with."""
    return (*SWEEP_FILES, *MEANS_FILES) if "seed" in swept else SWEEP_FILES


def refuse_others(folder: Path, names: Iterable[str], written: Collection[str]) -> None:
    """Refuse to go on if one of the `names` is taken by a file that is not among kpde's `own`."""
    for name in names:
        if os.path.lexists(folder / name) and (name not in written or (folder / name).is_dir()):
            raise InputError(
                f"The results would replace {folder / name}, which is yours. Give another out, or move it."
            )


def _unchanged(folder: Path, kept: dict[str, str]) -> set[str]:
    found = digests(file for file in folder.iterdir() if file.name in kept)
    return {name for name, digest in found.items() if digest == kept[name]}
