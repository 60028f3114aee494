"""The few lines that end a run."""

from pathlib import Path

from kpde.report.records import Record


def summary(metrics: Record, out: Path) -> str:
    rows = {}
    if metrics["n_train"]:
        rows["Fit"] = f"{_pairs(metrics['n_train'])} in {metrics['fit_seconds']:.1f} s"
    if verdict := metrics.get("verdict"):  # An equation's text has its reasons.
        rows["Verdict"] = verdict["grade"] + " (see fit.png)" * ("fit.png" in metrics["files"])
    if metrics["held_out_error"] is not None and "equation" not in metrics:  # An equation's text has it.
        rows["Held-out error"] = f"{metrics['held_out_error']:.2e}, from training pairs"
    if metrics["n_test"]:
        rows["Predicted"] = (
            f"{_pairs(metrics['n_test'])} in {metrics['predict_seconds']:.1f} s, "
            f"{metrics['failed_solves']} failed"
        )
        rows["Test error"] = _test_error(metrics)
    rows["Results"] = f"{out} ({', '.join(metrics['files'])})"
    table = "\n".join(f"{label:15} {text}" for label, text in rows.items())
    return f"{metrics['equation'].rstrip()}\n\n{table}" if "equation" in metrics else table


def _test_error(metrics: Record) -> str:
    if "rel_l2_mean" not in metrics:
        return "not scored, since the test data does not hold the whole solution"
    if metrics["n_test"] == 1:
        return f"{metrics['rel_l2_mean']:.2e} (relative L2)"
    return f"{metrics['rel_l2_mean']:.2e} +/- {metrics['rel_l2_sem']:.1e} (mean relative L2, standard error)"


def _pairs(count: int) -> str:
    return f"{count} pair{'s' * (count != 1)}"
