"""The table and the figure of a sweep, built from the records in its folder."""

from pathlib import Path

from kpde.errors import InputError
from kpde.report.ownership import PLAN, RECORD, SWEEP_FILES, digests, refuse_others, sweep_files
from kpde.report.records import Record, read_record, write_record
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
    refuse_others(folder, SWEEP_FILES, sweep_files(folder))
    try:
        table.write(folder, "table")
        draw_sweep(folder / "errors.png", plan["swept"], jobs)
    finally:
        write_record(folder / PLAN, plan | {"digests": digests(folder / name for name in SWEEP_FILES)})
    text = f"\n{table.plain()}\n\nResults: {folder} (table.md, table.csv, table.tex, errors.png)"
    return text, sum(job["status"] != "finished" for job in jobs)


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
