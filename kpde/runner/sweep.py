"""Sweeps: a plan of the jobs, a folder and a record for each, and a table at the end.

Hydra tells nobody when a sweep dies, so the plan is written first. A job without a record then shows in
the table as unfinished.
"""

import hashlib
import re
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, ListConfig

from kpde.errors import InputError
from kpde.files import write_text
from kpde.report.ownership import (
    PLAN,
    RECORD,
    digests,
    files_of_sweep,
    own_record,
    refuse_others,
    sweep_files,
)
from kpde.report.records import METRICS, Record, read_record, write_record
from kpde.report.sweep import report_sweep
from kpde.runner.folder import clear_dead_stages, staged
from kpde.runner.refit import PROBLEM, command_of, moved
from kpde.runner.settings import settings_of
from kpde.runner.store import failure, run_once

_planned: list[Path] = []


class Planner(Callback):
    """Writes the plan when Hydra starts a sweep."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
        loader = GlobalHydra.instance().config_loader()
        values = _values([*preset, *config.hydra.overrides.task], loader)
        swept = {key: options for key, options in values.items() if len(options) > 1}
        if "null" not in values.get("baseline", ["null"]):
            swept.pop("learner", None)  # A baseline takes its place, and must not appear under its name.
        jobs = [dict(zip(swept, choice)) for choice in product(*swept.values())]
        fixed = {key: options[0] for key, options in values.items()}
        jobs = [job for job in jobs if not _is_skipped(fixed | job, config.skip)]
        if not jobs:
            sys.exit(f"Error: skip={list(config.skip)} leaves no job. Add 'skip=[]' to run it all the same.")
        folder = Path(config.hydra.sweep.dir)
        names = [_folder_name(job) for job in jobs]
        # Hydra turns a callback's exceptions into warnings, but lets an exit through.
        if "out" in swept:
            sys.exit("Error: out cannot be swept. Each job gets a folder of its own inside it.")
        try:
            written = sweep_files(folder)
            refuse_others(folder, (PLAN, *files_of_sweep(swept)), written)
            refuse_others(folder, ["multirun.yaml"] * (PLAN not in written), ())  # Hydra writes it.
            for name in names:
                refuse_others(folder / name, [RECORD], [RECORD] if own_record(folder / name / RECORD) else [])
            kept = digests(folder / name for name in written - {PLAN})
            write_record(
                folder / PLAN, {"swept": list(swept), "jobs": dict(zip(names, jobs)), "digests": kept}
            )
            for name in names:
                (folder / name / RECORD).unlink(missing_ok=True)
            clear_dead_stages(folder)
        except InputError as error:
            sys.exit(f"Error: {error}")
        except OSError as error:
            sys.exit(f"Error: {folder} cannot be the sweep's folder: {error.strerror}. Give another out.")
        _planned.append(folder)


@contextmanager
def summarised() -> Iterator[None]:
    """End any sweep that ran in the block with its table, and exit with an error if a job failed."""
    try:
        yield
    except BaseException:
        if _planned and any((folder := _planned.pop()).glob(f"*/{RECORD}")):
            print(report_sweep(folder)[0])
        raise
    if _planned:
        text, failed = report_sweep(_planned.pop())
        print(text)
        if failed:
            sys.exit(f"Error: {failed} of the jobs failed. The table says why.")


def run_member(config: DictConfig, sweep: Path, overrides: Sequence[str]) -> None:
    """Run one job of a sweep, or copy it from the store, and record how it ended."""
    values = _values(overrides)
    plan = read_record(sweep / PLAN)
    name = _folder_name({key: values[key][0] for key in plan["swept"]})
    if name not in plan["jobs"]:
        return
    try:
        store = Path(str(config.store)).expanduser()
        record = run_once(settings_of(config, overrides), store, command_of(overrides))
        if record["status"] == "finished":
            with staged(sweep / name) as folder:
                _copy_job(Path(record["folder"]), record["metrics"], folder, sweep / name)
    except Exception as error:
        record = failure(error)
    write_record(sweep / name / RECORD, record | {"overrides": list(overrides)})
    for warning in record.get("metrics", {}).get("warnings", ()):
        print(f"Warning: {name}: {warning}", file=sys.stderr)


def _copy_job(stored: Path, metrics: Record, stage: Path, out: Path) -> None:
    """Copy a job from the store. The command in its problem file then names the copy."""
    for name in set(metrics["files"]) - {METRICS}:
        shutil.copy(stored / name, stage)
    if digests(stage.iterdir()) != metrics["digests"]:
        raise InputError(f"{stored} changed while it was copied. Run the sweep again.")
    if PROBLEM in metrics["files"]:
        write_text(stage / PROBLEM, moved((stage / PROBLEM).read_text(encoding="utf-8"), out))
    write_record(stage / METRICS, metrics | {"digests": digests(stage.iterdir())})


def _values(overrides: Sequence[str], loader: ConfigLoader | None = None) -> dict[str, list[str]]:
    """The values of each key without Hydra's quotes and escapes; the last override of a key holds."""
    values = {}
    for override in OverridesParser.create(loader).parse_overrides(list(overrides)):
        if override.is_discrete_sweep():
            texts = list(override.sweep_string_iterator())
        else:
            texts = [override.get_value_element_as_str()]
        values[override.key_or_group] = [re.sub(r"\\(\W)", r"\1", text.strip("'\"")) for text in texts]
    return values


def _is_skipped(job: Mapping[str, str], skip: object) -> bool:
    """Whether it has all the overrides of one of the texts in `skip`."""
    if not (isinstance(skip, ListConfig) and all(isinstance(text, str) and "=" in text for text in skip)):
        sys.exit(f"Error: skip={skip} is no list of overrides. Write it like 'skip=[\"pde=darcy seed=1\"]'.")
    overrides = {f"{key}={value}" for key, value in job.items()}
    return any(set(text.split()) <= overrides for text in skip)


def _folder_name(job: Mapping[str, str]) -> str:
    """Such as `learner=ard,seed=1`. Where that is no safe name, a digest keeps jobs apart."""
    text = ",".join(f"{key}={value}" for key, value in job.items()) or "job"
    safe = re.sub(r"[^a-z0-9_.,=+-]", "_", text.lower())[-120:].strip(".")
    return text if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
