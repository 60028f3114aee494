"""Running jobs in a few long-lived processes, and pooling their records."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import kpde
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.report.records import Record
from kpde.report.scores import mean_and_sem
from kpde.report.table import Sheet, scientific
from kpde.runner.fingerprint import job_key
from kpde.runner.inputs import pairs_of, problem_of
from kpde.runner.store import finished, run_once
from scripts.evaluation.protocol import Job


@dataclass(frozen=True)
class Pooled:
    """Jobs that differ in their seed alone. `metrics` are those of the jobs that finished."""

    metrics: list[Record]
    failed_jobs: int

    @property
    def error(self) -> tuple[float, float]:
        """The mean of the seeds' mean errors, failed solves included, and its standard error between seeds.

        The test pairs of one seed share one fit, so they are no independent trials of a method.
        """
        return mean_and_sem(np.array(self.each("rel_l2_mean"))) if self.metrics else (np.nan, np.nan)

    def leads(self, other: "Pooled") -> bool:
        """Whether its error is lower by more than the two standard errors, added in quadrature."""
        if self.failed_jobs or not other.metrics:  # A mean that lacks a seed wins nothing.
            return not self.failed_jobs
        (own, own_error), (alternative, alternative_error) = self.error, other.error
        return bool(alternative == np.inf > own or alternative - own > np.hypot(own_error, alternative_error))

    def each(self, key: str) -> list[float]:
        return [np.inf if job[key] is None else job[key] for job in self.metrics]

    def total(self, key: str) -> float:
        return sum(self.each(key))

    def mean(self, key: str) -> float:
        return self.total(key) / len(self.metrics) if self.metrics else np.nan

    def median(self, key: str) -> float:
        return float(np.median(self.each(key))) if self.metrics else np.nan

    def text(self, value: str) -> str:
        """`value`, with any failure beside it."""
        if not self.metrics:
            return "job failed"
        counts = {"solves": self.total("failed_solves"), "jobs": self.failed_jobs}
        failures = [
            f"{count} {what[: -1 if count == 1 else None]}" for what, count in counts.items() if count
        ]
        return value + (f" ({' and '.join(failures)} failed)" if failures else "")


@dataclass(frozen=True)
class Results:
    records: Mapping[Job, Record]
    quick: bool

    def pooled(self, jobs: Iterable[Job]) -> Pooled:
        records = [self.records[job] for job in jobs]
        metrics = [record["metrics"] for record in records if record["status"] == "finished"]
        return Pooled(metrics, len(records) - len(metrics))

    def folder(self, job: Job) -> Path | None:
        """None if the job failed."""
        record = self.records[job]
        return Path(record["folder"]) if record["status"] == "finished" else None

    def model(self, job: Job) -> kpde.Model | None:
        """None if the job failed, or is a baseline's."""
        folder = self.folder(job)
        return kpde.load_model(folder / "model.npz") if folder and (folder / "model.npz").exists() else None

    def data(self, job: Job, **options: float) -> tuple[Problem, Pairs, Pairs]:
        return data_of(job, self.quick, **options)


def data_of(job: Job, quick: bool, **options: float) -> tuple[Problem, Pairs, Pairs]:
    """The job's problem, training pairs and test pairs, with the data's `options` changed."""
    settings = job.settings(quick)
    settings["data"] |= options
    problem = problem_of(settings)
    train, test = pairs_of(settings, problem)
    assert train and test
    return problem, train, test


@dataclass(frozen=True)
class TablePlan:
    jobs: list[Job]
    build: Callable[[Results], Sheet]


@dataclass(frozen=True)
class FigurePlan:
    jobs: list[Job]
    draw: Callable[[Results, Path], None]


def run(jobs: Iterable[Job], store: Path, workers: int, quick: bool) -> Results:
    """Run the jobs that the store lacks, each on one thread."""
    settings = {job: job.settings(quick) for job in jobs}
    keys = {job: job_key(options) for job, options in settings.items()}
    distinct = {key: job for job, key in reversed(keys.items())}
    records: dict[str, Record] = {
        key: {"status": "finished", "folder": str(store / key), "metrics": metrics}
        for key in distinct
        if (metrics := finished(store / key))
    }
    pending = [key for key in dict.fromkeys(keys.values()) if key not in records]
    print(f"{len(distinct)} jobs, of which {len(pending)} are still to run", flush=True)

    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    os.environ["TQDM_DISABLE"] = "1"
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(run_once, settings[distinct[key]], store): key for key in pending}
        for count, future in enumerate(as_completed(futures), 1):
            key = futures[future]
            records[key] = future.result()
            label = "A tiny stand-in for " * quick + str(distinct[key])
            print(f"[{count}/{len(pending)}] {label}: {_outcome(records[key])}", flush=True)
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    return Results({job: records[key] for job, key in keys.items()}, quick)


def _outcome(record: Record) -> str:
    if record["status"] != "finished":
        return f"FAILED: {record.get('traceback', record['error'])}"
    metrics = record["metrics"]
    error, seconds = scientific(metrics["rel_l2_mean"]), metrics["fit_cpu_seconds"]
    return f"{error} after {seconds:.1f} s of fit, {metrics['failed_solves']} failed solves"
