"""The table of calibration counts what its header says."""

from kpde.trust.texts import CONTRADICTED
from scripts.evaluation.calibration import plans
from scripts.evaluation.results import Results


def test_false_alarms_and_silent_errors_are_counted_without_the_answer():
    def record(error, *warnings):
        metrics = {"rel_l2_mean": error, "coverage_90": 0.9, "failed_solves": 0, "warnings": warnings}
        return {"status": "finished", "metrics": metrics}

    plan = plans()["calibration"]
    special = [
        record(0.01, "A wide band."),
        record(0.01),
        record(0.01),
        record(0.5, f"In 1 of 2 pairs {CONTRADICTED}."),
        record(None, "A solve failed."),
    ]
    records = dict.fromkeys(plan.jobs, record(0.1)) | dict(zip(plan.jobs, special))
    rows = plan.build(Results(records, quick=False)).rows
    assert rows[0][2:] == rows[-4][2:] == ["1 of 3", "1 of 2", "90% ± 0%"]
    assert rows[1][2:4] == rows[-1][2:4] == ["–", "–"]
