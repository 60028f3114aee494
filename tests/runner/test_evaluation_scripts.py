"""The tables under results/, from made-up records, and the data of `make bench`."""

import numpy as np
import pytest

from kpde.problem import parse_problem
from kpde.report.table import Bold
from scripts.benchmarks import manufactured
from scripts.evaluate import plans
from scripts.evaluation.protocol import ARD, AUTO, LINEAR, POLY, Case, Job, printed
from scripts.evaluation.results import Results, TablePlan

TABLES = {name: plan for name, plan in plans().items() if isinstance(plan, TablePlan)}
FAILED = {"status": "failed", "error": "It broke."}


def record(error, failed_solves=0):
    metrics = dict.fromkeys(
        ("rel_l2_mean", "held_out_error", "coverage_90", "fit_seconds", "predict_seconds"), error
    )
    metrics |= {"rel_l2": [error] * 2, "n_test": 2, "failed_solves": failed_solves}
    return {"status": "finished", "metrics": metrics | {"hyperparameters": {"width": 64, "depth": 1}}}


def test_a_table_shows_losses_and_failures():
    plan, case = TABLES["table-darcy"], Case("darcy", 10)
    records = dict.fromkeys(plan.jobs, record(0.1))
    records |= {Job(LINEAR.overrides, case, seed): record(0.01) for seed in range(5)}
    records |= {Job(POLY.overrides, case, seed): FAILED for seed in range(5)}
    records |= {Job(ARD.overrides, case, 0): record(0.4, 2), Job(AUTO.overrides, case, 1): FAILED}
    table = plan.build(Results(records, quick=False))
    rows = {row[0]: row[1:] for row in table.rows}
    assert [label for label, row in rows.items() if isinstance(row[0], Bold)] == [LINEAR.label]
    assert rows["ARD"][:2] == ["1.6e-1 ± 4.0e-2 (2 solves failed)", "1.4e-2 ± 1.5e-3"]
    assert rows[AUTO.label][0].endswith("(1 job failed)")
    assert (rows["Polynomial"][0], rows["SINDy"][0]) == ("job failed", "no dictionary")
    assert "width 64" in table.notes[-1]


@pytest.mark.parametrize("outcome", [record(0.1), FAILED], ids=["finished", "failed"])
@pytest.mark.parametrize("name", TABLES)
def test_a_table_needs_only_the_jobs_that_it_names(name, outcome):
    table = TABLES[name].build(Results(dict.fromkeys(TABLES[name].jobs, outcome), quick=False))
    assert {len(row) for row in table.rows} == {len(table.header)}
    assert ("job failed" in table.markdown().replace(" = ", " ")) == (outcome is FAILED)


def test_the_paper_is_quoted_only_for_its_own_cases():
    assert printed(Case("darcy", noise=0.1))["pod_deeponet_large"][0] == 7.2e-2
    for case in (Case("darcy", 3), Case("darcy", shifted=True), Case("darcy", noise=0.01), Case("burgers")):
        assert not printed(case)


def test_manufactured_pairs_satisfy_their_equations():
    for problem in (manufactured.SQUARE, manufactured.HEAT, manufactured.CHEN, manufactured.CIRCUIT):
        parse_problem(problem)
    pairs = manufactured.reaction_pairs("xyt", 41, 1, seed=0)
    u, h = pairs["u"][0], 1 / 40
    laplacian = sum(np.gradient(np.gradient(u, h, axis=axis), h, axis=axis) for axis in (0, 1))
    miss = np.gradient(u, h, axis=2) - 0.1 * laplacian + u**3 - pairs["f"][0]
    assert np.abs(miss[2:-2, 2:-2, 2:-2]).max() < 2e-2
