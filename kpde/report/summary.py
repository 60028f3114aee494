"""The few lines that end a run."""

from pathlib import Path

from kpde.report.records import Record

NO_EQUATION = "A baseline learns no equation."


def summary(metrics: Record, out: Path) -> str:
    rows = {}
    if metrics["n_train"]:
        rows["Fit"] = f"{_pairs(metrics['n_train'])} in {metrics['fit_seconds']:.1f} s"
    if verdict := metrics.get("verdict"):  # An equation's text has its reasons.
        rows["Verdict"] = verdict["grade"]
    if metrics["held_out_error"] is not None and "equation" not in metrics:  # An equation's text has it.
        rows["Held-out error"] = f"{metrics['held_out_error']:.2e}, from training pairs"
    if metrics["n_test"]:
        rows["Predicted"] = (
            f"{_pairs(metrics['n_test'])} in {metrics['predict_seconds']:.1f} s, "
            f"{metrics['failed_solves']} failed"
        )
        rows["Test error"] = test_error(metrics)
        if errors := rms_errors(metrics):
            rows["RMS error"] = ", ".join(errors)
    rows["Results"] = f"{out} ({', '.join(metrics['files'])})"
    if "report.html" in metrics["files"]:
        rows["Open first"] = str(out / "report.html")
    table = "\n".join(f"{label:15} {text}" for label, text in rows.items())
    return f"{metrics['equation'].rstrip()}\n\n{table}" if "equation" in metrics else table


def test_error(metrics: Record) -> str:
    if "rel_l2_mean" not in metrics:
        return "not scored, since the test data has no readings beyond those that a solve starts from"
    if metrics["n_test"] == 1:
        return f"{metrics['rel_l2_mean']:.2e} (relative L2, at {metrics['test_readings']:,} readings)"
    return f"{metrics['rel_l2_mean']:.2e} +/- {metrics['rel_l2_sem']:.1e} (mean relative L2, standard error)"


def rms_errors(metrics: Record) -> list[str]:
    """Of each field, in its own unit."""
    units, errors = metrics.get("units", {}), metrics.get("rms_error", {})
    return [
        " ".join(f"{error:.3g} {units.get(name, '')} in {name}".split()) for name, error in errors.items()
    ]


def _pairs(count: int) -> str:
    return f"{count} pair{'s' * (count != 1)}"
