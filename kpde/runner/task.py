"""The function that Hydra calls once for each job."""

import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from kpde.report.summary import summary
from kpde.runner import sweep
from kpde.runner.arguments import explain
from kpde.runner.job import run_job
from kpde.runner.refit import command_of
from kpde.runner.settings import settings_of


def task(config: DictConfig) -> None:
    hydra = HydraConfig.get()
    overrides = list(hydra.overrides.task)
    if hydra.mode == RunMode.MULTIRUN:
        sweep.run_member(config, Path(hydra.sweep.dir), overrides)
        return
    out = Path(str(config.out)).expanduser()
    try:
        metrics = run_job(settings_of(config, overrides), out, alone=True, command=command_of(overrides))
    except Exception as error:
        # Hydra prints a line of its own above any exception that reaches it, but lets an exit through.
        if message := explain(error):
            sys.exit(f"Error: {message}")
        raise
    print(summary(metrics, out))
    for note in metrics.get("test_notes", ()):
        print(f"Note on the test file: {note}")
    for warning in metrics["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
