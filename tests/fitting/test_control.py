"""The budget, Ctrl-C, progress, kpde's own failures, and the number of cores."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
from problems import CROSSED, PROBLEMS, TERMS, fit_on, growth, noisy, terms

import kpde
from kpde import parallel, progress
from kpde.fitting import candidates, estimate, identification, search
from kpde.fitting.constants.search import Optima, Search
from kpde.fitting.transcriptions import choice
from kpde.report.scores import score
from kpde.runner.settings import compose, settings_of
from kpde.runner.store import run_once


def grown(level=0.003, **settings):
    problem, arrays = growth()
    return kpde.fit(problem, kpde.make_pairs(problem, t=arrays["t"], u=noisy(arrays["u"], level)), **settings)


@pytest.mark.parametrize(("name", "kind"), CROSSED)
@pytest.mark.parametrize("budget", [1, 30, 120])
def test_a_budget_gives_the_best_model_so_far(monkeypatch, tmp_path, name, kind, budget):
    """The clock ticks a second each time that it is read."""
    problem, arrays = PROBLEMS[name]()
    monkeypatch.setattr("time.monotonic", count().__next__)
    model = fit_on(monkeypatch, kind, problem, arrays | {"u": noisy(arrays["u"], 0.003)}, budget=budget)
    assert "budget" in model.verdict.causes and "cut short by its budget" in str(model)
    model.save(tmp_path / "model.npz")
    assert str(kpde.load_model(tmp_path / "model.npz")) == str(model)


@pytest.mark.parametrize("budget", [1, 60])
def test_a_fit_that_was_cut_short_has_unknown_errors_and_bands(monkeypatch, tmp_path, budget):
    problem, arrays = growth("u_t = a*u*(1 - u/b)*c", constants={"a": None, "b": None, "c": {"value": 1}})
    pairs = kpde.make_pairs(problem, t=arrays["t"], u=noisy(arrays["u"], 0.003))
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", count().__next__)
        fitted = kpde.fit(problem, pairs, budget=budget)
    fitted.save(tmp_path / "model.npz")
    for model in (fitted, kpde.load_model(tmp_path / "model.npz")):
        np.testing.assert_array_equal(model.coefficients()["std"], [np.nan, np.nan, 0])
        assert str(model).count("+- unknown") == model.latex(symbols=True).count("unknown") == 2
        assert np.isnan(model.derived("a/b")[1]) and model.correlations().isna().all(axis=None)
        assert not model.statistics()
        with pytest.warns(UserWarning, match="bands are unknown"):
            result = model.with_constants(a=0.8).solve(t=arrays["t"], u=0.3)
        assert np.isfinite(result["u"]).all() and np.isnan(result["u_std"]).all()
        assert "coverage_90" not in score(pairs, model.predict(pairs))[0]
        with pytest.raises(kpde.InputError, match="cut short"):
            model.intervals()


def test_a_budget_that_is_not_reached_changes_nothing():
    assert str(grown(budget=1e4)) == str(grown())


@pytest.mark.parametrize("budget", [0, -1, "soon", True, np.nan])
def test_a_budget_must_be_a_time(budget):
    with pytest.raises(kpde.InputError, match="budget"):
        grown(budget=budget)


def test_ctrl_c_keeps_the_law_so_far(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(identification, "search", interrupted)
    model = grown()
    assert terms(model) == pytest.approx(TERMS["growth"], rel=0.02)
    assert "cut short by Ctrl-C" in str(model.verdict)


def test_ctrl_c_in_a_sweep_stops_the_sweep_and_stores_nothing(monkeypatch, tmp_path):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(identification, "search", interrupted)
    settings = settings_of(compose(["pde=pendulum", "data.n_train=2", "data.n_test=1"]))
    with pytest.raises(KeyboardInterrupt):
        run_once(settings, tmp_path)
    assert not list(tmp_path.glob("*/metrics.json"))


def test_a_terminal_is_told_what_was_assumed_and_the_best_law_so_far(monkeypatch, capsys):
    tqdm = progress.tqdm
    monkeypatch.setattr(progress, "tqdm", lambda *a, **k: tqdm(*a, **k | {"delay": 0, "ncols": 200}))
    t = np.linspace(0, 5, 30)
    kpde.discover({"t": t, "u": np.exp(-t)})
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    kpde.discover({"t": t, "u": np.exp(-t)})
    shown = capsys.readouterr().err
    assert shown.index("Fields: u") < shown.index("smoothing") < shown.index("choosing terms: u_t = -u")


def test_a_pipe_gets_whole_lines_of_progress_once_they_are_due(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PAUSE", 0.0)
    t = np.linspace(0, 5, 30)
    kpde.discover({"t": t, "u": np.exp(-t)}).solve(t=t, u=2.0)
    shown = capsys.readouterr()
    assert not shown.out and "\r" not in shown.err and all(line[0] == "[" for line in shown.err.splitlines())
    assert "] choosing terms: u_t = -u\n" in shown.err and "] solving: 0 of 1 are done\n" in shown.err


def test_a_search_that_runs_out_of_rounds_says_so_and_keeps_its_alternatives(monkeypatch):
    """From a linear start, one round cannot settle."""
    first_laws = identification.first_laws
    monkeypatch.setattr(
        identification, "first_laws", lambda result, linear: (first_laws(result, linear)[0], linear)
    )
    monkeypatch.setattr(identification, "libraries_of", only_quadratics(identification.libraries_of))
    monkeypatch.setattr(search, "_ROUNDS", 1)
    model = grown(0.7)
    assert any("ran out of rounds" in note for note in model.notes)
    assert model.alternatives()


def only_quadratics(libraries):
    def plain(*arguments):
        return {name: type(own)(own.terms[:3]) for name, own in libraries(*arguments).items()}

    return plain


def test_a_minimisation_that_fails_is_not_blamed_on_the_equation(monkeypatch):
    minimise = estimate.minimise
    problem, arrays = growth("u_t = a*u*(1 - u/b)", constants={"a": 0.05, "b": 9})
    monkeypatch.setattr(
        Search, "optima", lambda self, shoot: Optima([self._first.at(np.array([0.05, 9]))], (), 3, 12, {})
    )
    monkeypatch.setattr(choice, "_elements", choice._trajectories)
    monkeypatch.setattr(
        estimate, "minimise", lambda *a, **k: stalled(minimise(*a[:4], np.array([a[2], a[2]]), **k))
    )
    verdict = kpde.fit(problem, kpde.make_pairs(problem, **arrays)).verdict
    assert "search" in verdict.causes and "found no step that lowers its cost" in str(verdict)
    assert "missing" not in str(verdict) and "sensor" not in str(verdict)


def stalled(minimum):
    return type(minimum)(**vars(minimum) | {"status": type(minimum.status).STALLED})


def test_the_laws_of_pure_noise_are_not_ranked_by_forecasts(monkeypatch):
    monkeypatch.setattr(candidates, "is_flexible", lambda result: True)
    monkeypatch.setattr(candidates, "chosen_by_forecasts", lambda *_: pytest.fail("ranked"))
    values = np.random.default_rng(0).standard_normal((200, 8)).T
    assert kpde.discover({"t": np.arange(200.0)} | dict(zip("abcdefgh", values))).verdict.grade == "poor"


def test_pure_noise_is_given_up_before_any_search(monkeypatch):
    monkeypatch.setattr(search, "propose", lambda *_: pytest.fail("The search has begun."))
    values = np.random.default_rng(0).standard_normal((3, 200))
    assert kpde.discover({"t": np.arange(200.0)} | dict(zip("abc", values))).verdict.causes == ("noise",)


@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_number_of_cores_changes_nothing(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_FORKING", 0.0)
    models = []
    for cores in (1, 3):
        monkeypatch.setattr(parallel, "cores", lambda cores=cores: cores)
        assert len(set(parallel.parallel_map(lambda _: parallel.os.getpid(), range(7)))) == cores
        models.append(grown(0.05))
    assert models[0].coefficients().equals(models[1].coefficients())
    assert models[0].candidates().iloc[:, :4].equals(models[1].candidates().iloc[:, :4])
    assert [a.weight for a in models[0].alternatives()] == [a.weight for a in models[1].alternatives()]


def test_a_model_that_has_solved_can_be_pickled():
    model, t = grown(), np.linspace(0, 3, 7)
    before = model.solve(t=t, u=0.2)["u"]
    again = pickle.loads(pickle.dumps(model))
    assert np.array_equal(again.solve(t=t, u=0.2)["u"], before) and str(again) == str(model)


@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked.")
@pytest.mark.parametrize("work", ["bytes(10**7)", "time.sleep(100)"])
def test_a_worker_ends_with_a_parent_that_is_killed(work):
    """The worker holds the parent's output open, so that ends only when both have."""
    script = f"""
import os, signal, time
from kpde import parallel
parallel.cores = lambda: 2
parallel.parallel_map(lambda k: {work} if k else os.kill(os.getpid(), signal.SIGKILL), range(2), seconds=1)
"""
    parent = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, start_new_session=True)
    try:
        parent.communicate(timeout=30)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(parent.pid, signal.SIGKILL)
    assert parent.returncode == -signal.SIGKILL
