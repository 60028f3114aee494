"""The table and the figure of a sweep, built from the records in its folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kpde.errors import InputError
from kpde.report.ownership import PLAN, RECORD, digests, files_of_sweep, refuse_others, sweep_files
from kpde.report.records import Record, read_record, write_record
from kpde.report.scores import mean_and_sem
from kpde.report.table import Sheet, scientific

_NUMBERS = ("rel_l2_mean", "rel_l2_sem", "held_out_error", "failed_solves", "fit_seconds", "predict_seconds")


def report_sweep(folder: Path) -> tuple[str, int]:
    """Write the table and the figure. Return a text to print, and how many jobs failed or never finished."""
    from kpde.report.sweep_figure import draw_sweep

    if not (folder / PLAN).is_file():
        raise InputError(f"{folder} has no {PLAN}. Give the folder of a sweep, a run with -m.")
    plan = read_record(folder / PLAN)
    jobs = [swept | _outcome(folder / name) | {"folder": name} for name, swept in plan["jobs"].items()]
    header = [
        *plan["swept"],
        "Test error",
        "Held-out error",
        "Failed solves",
        "Fit (s)",
        "Predict (s)",
        "Status",
    ]
    table = Sheet(header, [[*(job[key] for key in plan["swept"]), *_cells(job)] for job in jobs], jobs)
    names, earlier = files_of_sweep(plan["swept"]), sweep_files(folder)
    refuse_others(folder, names, earlier)
    text = table.plain()
    try:
        for name in earlier - {PLAN, *names}:
            (folder / name).unlink()
        table.write(folder, "table")
        if "seed" in plan["swept"]:
            means = _means([key for key in plan["swept"] if key != "seed"], jobs)
            means.write(folder, "means")
            text += f"\n\n{means.plain()}\n{means.notes[0]}"
        draw_sweep(folder / "errors.png", plan["swept"], jobs)
    finally:
        write_record(folder / PLAN, plan | {"digests": digests(folder / name for name in names)})
    return f"\n{text}\n\nResults: {folder} ({', '.join(names)})", sum(
        job["status"] != "finished" for job in jobs
    )


def _means(keys: Sequence[str], jobs: Sequence[Record]) -> Sheet:
    """A row for each set of jobs that differ in their seed alone."""
    groups: dict[tuple[str, ...], list[Record]] = {}
    for job in jobs:
        groups.setdefault(tuple(job[key] for key in keys), []).append(job)
    rows, data = [], []
    for values, group in groups.items():
        scored = [job for job in group if job["scored"]]
        errors = np.array([np.inf if job["rel_l2_mean"] is None else job["rel_l2_mean"] for job in scored])
        mean, sem = mean_and_sem(errors) if scored else (None, None)
        failed = sum(job["failed_solves"] or 0 for job in group)
        error = f"{scientific(mean)} ± {scientific(sem)}" if scored else "not scored"
        rows.append([*values, error, f"{len(scored)} of {len(group)}", str(failed)])
        numbers = {
            "rel_l2_mean": mean,
            "sem_between_seeds": sem,
            "seeds": len(scored),
            "failed_solves": failed,
        }
        data.append(dict(zip(keys, values)) | numbers)
    note = "The mean over the seeds, failed solves included, ± its standard error between them."
    return Sheet([*keys, "Test error", "Seeds scored", "Failed solves"], rows, data, [note])


def _outcome(folder: Path) -> Record:
    record: Record
    try:
        record = read_record(folder / RECORD) if (folder / RECORD).exists() else {"status": "unfinished"}
    except InputError as error:
        record = {"status": "failed", "error": str(error)}
    metrics = record.get("metrics", {})
    numbers = {key: metrics.get(key) for key in _NUMBERS}
    notes = {"scored": "rel_l2_mean" in metrics, "reused": record.get("reused"), "error": record.get("error")}
    return {"status": record["status"]} | numbers | notes


def _cells(job: Record) -> list[str]:
    if job["status"] != "finished":
        return ["", "", "", "", "", job["status"] + (f": {job['error']}" if job["error"] else "")]
    return [
        f"{scientific(job['rel_l2_mean'])} ± {scientific(job['rel_l2_sem'])}"
        if job["scored"]
        else "not scored",
        "" if job["held_out_error"] is None else scientific(job["held_out_error"]),
        str(job["failed_solves"]),
        f"{job['fit_seconds']:.1f}",
        f"{job['predict_seconds']:.2f}",
        "finished earlier" if job["reused"] else "finished",
    ]
