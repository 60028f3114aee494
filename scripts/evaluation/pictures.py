"""Figures of forcings, solutions, bands and learned functions."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from kpde.pairs.data import Legend, Points, Samples
from kpde.problem.expression import evaluate, parse
from kpde.report.drawing import FieldLayout, draw_map, span
from kpde.report.learned_figure import draw_curve, draw_weights
from kpde.report.prediction_figure import median_pair
from kpde.report.scores import BAND
from kpde.report.style import COLOURS, FIELD_MAP, figure
from scripts.evaluation.curves import legend
from scripts.evaluation.protocol import ARD, AUTO, METHODS, NOISE, PAPER_ARD, PAPER_EQUATIONS, Case, Job, jobs
from scripts.evaluation.results import FigurePlan, Results

_NOISY = jobs([AUTO], [Case(pde, noise=NOISE) for pde in PAPER_EQUATIONS], [0])
_DARCY = jobs([AUTO], [Case("darcy", 3), Case("darcy", noise=NOISE)], [0])
_ARD = jobs([ARD], [Case("pendulum"), Case("darcy")], [0])


def plans() -> dict[str, FigurePlan]:
    return {
        "forcings": FigurePlan([], _forcings),
        **{
            pde: FigurePlan(jobs(METHODS, [Case(pde)], [0]), partial(_solutions, Case(pde)))
            for pde in PAPER_EQUATIONS
        },
        "bands": FigurePlan(_NOISY, _bands),
        "learned": FigurePlan(_DARCY + _ARD, _learned),
    }


def _forcings(results: Results, path: Path) -> None:
    """The three equations draw from one process, so the pendulum stands for all."""
    _, train, test = results.data(Job(AUTO.overrides, Case("pendulum", shifted=True)))
    sets = {
        "The training forcings": train,
        "Shifted test forcings: rougher, and three times as large": test[:5],
    }
    with figure(path, 1, len(sets), (4.8, 3.2), share_y=True) as panels:
        for panel, (title, pairs) in zip(panels.flat, sets.items()):
            for forcing in (pair.fields["f"] for pair in pairs):
                panel.plot(
                    forcing.points.columns[0], forcing.values, color=COLOURS[0], alpha=0.6, linewidth=1
                )
            panel.set(title=title, xlabel="t")
        panels[0, 0].set_ylabel("f")


def _typical_pair(results: Results, job: Job) -> int:
    """The test pair on which the job has its median error."""
    done = results.pooled([job]).metrics
    return median_pair(np.array(done[0]["rel_l2"], dtype=float)) if done else 0


def _solutions(case: Case, results: Results, path: Path) -> None:
    """Every method on one test pair, with its error at each point."""
    chooser = Job(PAPER_ARD.overrides, case)
    which = _typical_pair(results, chooser)
    problem, _, test = results.data(chooser)
    truth = {name: test[which].fields[name] for name in problem.solution}
    methods, predicted = list(filter(case.admits, METHODS)), {}
    for method in methods:
        if folder := results.folder(Job(method.overrides, case)):
            with np.load(folder / "predictions.npz") as arrays:
                predicted[method] = {name: arrays[name][which].ravel() for name in truth}
    failed = "".join(f"; {method.label} failed" for method in methods if method not in predicted)
    title = f"{case}: the test pair of median ARD error{failed}"

    if len(problem.axes) == 1:
        with figure(path, 2, len(truth), (5.2, 3.3)) as panels:
            for (above, below), (name, true) in zip(panels.T, truth.items()):
                x = true.points.columns[0]
                above.plot(x, true.values, color="#DDDDDD", linewidth=7, label="truth")
                for method, solution in predicted.items():
                    style = {"color": method.colour, "marker": method.marker, "markersize": 4, "linewidth": 1}
                    above.plot(x, solution[name], label=method.label, markevery=4, **style)
                    below.semilogy(x[1:], np.abs(solution[name] - true.values)[1:], markevery=4, **style)
                above.set_ylabel(name)
                below.set(xlabel=next(iter(problem.axes)), ylabel=f"|error| of {name}")
            legend(panels)
            panels[0, 0].figure.suptitle(title)
        return

    [(name, true)] = truth.items()
    layout = FieldLayout(name, problem.solution[name], problem.time, Legend())
    fields = {"Truth": true.values} | {method.label: values[name] for method, values in predicted.items()}
    fields = {label: layout.arrange(Samples(true.points, values)).values for label, values in fields.items()}
    true = layout.arrange(true)
    limits, size = span(true.values), np.abs(true.values).max()
    columns = -(-len(fields) // 2)
    with figure(path, 4, columns, (2.1, 1.9)) as panels:
        for i, (label, values) in enumerate(fields.items()):
            above, below = panels[2 * (i // columns) :, i % columns][:2]
            field = draw_map(above, true.points, values, limits, FIELD_MAP)
            above.set_title(label)
            if i:
                miss = np.maximum(np.abs(values - true.values) / size, 1e-7)
                error = draw_map(below, true.points, miss, (1e-7, 1.0), "magma_r")
                error.set_norm(LogNorm(1e-7, 1.0))
                below.set_title(
                    f"error {np.linalg.norm(values - true.values) / np.linalg.norm(true.values):.1e}"
                )
        for panel in panels.flat:
            panel.set(visible=panel.has_data(), xticks=[], yticks=[])
        across, up = (layout.axes[a] for a in layout.order)
        panels[0, 0].set(xlabel=across, ylabel=up)
        canvas = panels[0, 0].figure
        canvas.colorbar(field, ax=panels[:2], label=name)
        if predicted:
            canvas.colorbar(error, ax=panels[2:], label=f"|error| / max |{name}|")
        canvas.suptitle(title)


def _bands(results: Results, path: Path) -> None:
    """The last solution field along its first axis, at the middle of the other."""
    with figure(path, 2, len(_NOISY), (3.8, 2.7)) as panels:
        for (above, below), job in zip(panels.T, _NOISY):
            model = results.model(job)
            if not model:
                above.set_title(f"{job.case}: the job failed")
                continue
            problem, _, test = results.data(job)
            which = _typical_pair(results, job)
            prediction = model.predict(test[which : which + 1])
            assert prediction.std
            name, axes = list(problem.solution.items())[-1]
            samples = test[which].fields[name]
            x, *others = samples.points.columns
            true, mean, std = (
                values.reshape(len(x), -1)[:, samples.points.size // len(x) // 2]
                for values in (samples.values, prediction.values[0][name], prediction.std[0][name])
            )
            for panel, base in ((above, 0.0), (below, mean)):
                low, high = mean - base - BAND * std, mean - base + BAND * std
                panel.fill_between(x, low, high, color=AUTO.colour, alpha=0.2, linewidth=0, label="90% band")
                panel.plot(x, mean - base, color=AUTO.colour, linewidth=1, label=AUTO.label)
                panel.plot(x, true - base, "o", color=COLOURS[1], markersize=3, label="truth")
            cut = "".join(f", {axis} = {line[len(line) // 2]:.2g}" for axis, line in zip(axes[1:], others))
            above.set_title(f"{job.case}{cut}", pad=14)
            above.set_ylabel(name)
            below.set(xlabel=axes[0], ylabel=f"{name} − prediction")
        legend(panels)


def _learned(results: Results, path: Path) -> None:
    """Darcy's coefficient as auto learns it, and what ARD shows of the pendulum and of Darcy."""
    line = np.linspace(0, 1, 41)
    points = Points((line, line))
    a = parse(_DARCY[0].settings(results.quick)["pde"]["benchmark"]["parameters"]["a"])
    true = np.asarray(evaluate(a, dict(zip(("x1", "x2"), points.array.T))))
    with figure(path, 2, 3) as panels:
        colours = draw_map(panels[0, 0], points, true, span(true), FIELD_MAP)
        panels[0, 0].figure.colorbar(colours, ax=panels[0], label="a, the coefficient of −Δu")
        panels[0, 0].set_title("Darcy, the true a(x)")
        for panel, job in zip(panels[0, 1:], _DARCY):
            _coefficient(panel, results, job, points, true)
        for panel in panels[0]:
            panel.set(xlabel="x1", ylabel="x2")

        pendulum, darcy = map(results.model, _ARD)
        slices = [curve for curve in pendulum.curves() if "P2" in curve.title] if pendulum else []
        for panel, curve in zip(panels[1, :2], slices):
            draw_curve(panel, curve)
            panel.set_title(f"Pendulum, our ARD: {panel.get_title()}", pad=14)
        if darcy:
            draw_weights(panels[1, 2], darcy.relevance()["P"])
            panels[1, 2].set_title("Darcy, our ARD: inputs of P")
        for panel in panels[1]:
            if not panel.has_data():
                panel.set_title("nothing to show")


def _coefficient(panel: Axes, results: Results, job: Job, points: Points, true: np.ndarray) -> None:
    """−∂P/∂Δu at u = 0, by a central difference."""
    model = results.model(job)
    if not model:
        panel.set_title(f"{job.case.setting}: the job failed")
        return
    step = 1e-3
    low, high = (
        model.evaluate("P", np.c_[points.array, np.tile([0.0, 0.0, 0.0, laplacian], (points.size, 1))])
        for laplacian in (-step, step)
    )
    learned = (low - high) / (2 * step)
    draw_map(panel, points, learned, span(true), FIELD_MAP)
    error = np.linalg.norm(learned - true) / np.linalg.norm(true)
    panel.set_title(f"auto, {job.case.setting}: error {error:.1e}")
