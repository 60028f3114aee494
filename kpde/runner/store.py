"""Finished jobs, each in a folder named by its key, so that none is done twice."""

import traceback
from pathlib import Path

from filelock import FileLock

from kpde.budget import in_batch
from kpde.report.ownership import is_intact, own_record
from kpde.report.records import METRICS, Record, read_record
from kpde.runner.arguments import explain
from kpde.runner.fingerprint import job_key
from kpde.runner.job import run_job
from kpde.runner.settings import Settings


def finished(folder: Path) -> Record | None:
    """The metrics of the job in `folder`, unless one of its files is missing or damaged."""
    metrics = own_record(folder / METRICS)
    return metrics if metrics and is_intact(folder, metrics) else None


def run_once(settings: Settings, store: Path, command: str = "") -> Record:
    """The record of a job, which is run unless `store` has it. A failure is recorded, and never stored.

    The record's `status` is "finished", with `metrics`, `folder` and `reused`, or "failed", with `error`.
    """
    try:
        folder = store / job_key(settings)
        store.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")), in_batch():
            reused = finished(folder) is not None
            if not reused:
                for file in folder.glob("[!.]*"):  # what is left of a damaged job, under a name of kpde's
                    file.unlink()
                run_job(settings, folder, command=command)
        metrics = read_record(folder / METRICS)
        return {"status": "finished", "reused": reused, "folder": str(folder), "metrics": metrics}
    except Exception as error:
        return failure(error)


def failure(error: Exception) -> Record:
    """The record of a job that raised `error`, with the traceback if it is a bug."""
    if message := explain(error):
        return {"status": "failed", "error": message}
    trace = "".join(traceback.format_exception(error))
    return {"status": "failed", "error": f"{type(error).__name__}: {error}", "traceback": trace}
