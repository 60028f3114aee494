"""protocol=paper, and the labels that tell kpde's own variants from it."""

import numpy as np
import pytest
from manufactured import Waves, cubic, fit_and_score, problem, split

import kpde

X = np.linspace(0, 1, 30)


def linear():
    w = Waves(0, 10)
    task = problem(["P(u, u_xx) = f"], ["u = data at boundary"])
    return task, {"x": X, "u": w([X]), "f": w([X]) - w([X], 2)}


@pytest.mark.parametrize(
    "learner", [None, kpde.Poly(), kpde.SINDy({"P": ["u", "u**3", "u_xx"]})], ids=["ard", "poly", "sindy"]
)
def test_each_of_the_papers_learners_solves_new_pairs_in_the_gaussian_space(learner):
    model, error = fit_and_score(*cubic(11), 8, learner=learner, protocol="paper")
    assert error < 5e-3
    assert model.hyperparameters["solver"]["space"] == "gaussian"


def test_the_papers_protocol_leaves_the_resolution_to_each_solve():
    model, _ = fit_and_score(*linear(), 8, protocol="paper")
    assert model._fitted.solver.points is None


def test_as_written_regresses_on_every_point_and_keeps_the_cross_validated_smoothing():
    task, arrays = linear()
    written, paper = (fit_and_score(task, arrays, 8, 0.05, protocol=name) for name in ("as_written", "paper"))
    smoothing = [model.hyperparameters["smoother"] for model, _ in (written, paper)]
    assert smoothing[0]["margin"] == 0 < smoothing[1]["margin"]
    assert smoothing[0]["u"]["length"] <= smoothing[1]["u"]["length"]
    assert fit_and_score(task, arrays, 8, protocol="as_written")[1] < 5e-3


def test_plain_ard_says_when_it_is_linear_and_the_papers_never_is():
    plain, paper = (
        fit_and_score(*linear(), 8, 0.05, learner=kpde.ARD(), protocol=name)[0] for name in ("kpde", "paper")
    )
    assert "linear limit" in plain.notes[0]
    assert plain.hyperparameters["P"]["rank"] == 3
    assert not paper.notes
    assert paper.hyperparameters["P"]["rank"] > 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"protocol": "paper", "learner": kpde.Auto()}, "use ard, poly or sindy"),
        ({"protocol": "paper", "refine": True}, "leave out refine"),
        ({"protocol": "papers"}, "protocol is 'papers'"),
    ],
)
def test_what_the_paper_lacks_is_refused(settings, message):
    task, arrays = linear()
    with pytest.raises(kpde.InputError, match=message):
        kpde.fit(task, split(task, arrays, 3)[0], **settings)


def test_the_divergence_form_can_be_switched_off():
    w = Waves(4, 6)
    arrays = {"x": X, "u": w([X]), "f": -np.exp(np.sin(2 * X)) * (w([X], 2) + 2 * np.cos(2 * X) * w([X], 1))}
    task = problem(["P(x, u, u_x, u_xx) = f"], ["u = data at boundary"])
    model, error = fit_and_score(task, arrays, 4, learner=kpde.Auto(flux=False))
    assert error < 1e-5
    assert len(model.curves()) == 2
