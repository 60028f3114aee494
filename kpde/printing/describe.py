"""A learned equation as text, in the user's own names and units."""

from collections.abc import Iterator, Sequence

import numpy as np

from kpde.law.combinations import open_combinations, unconstrained
from kpde.model.constants import correlations
from kpde.model.fitted import Fitted
from kpde.numerics.linalg import rms
from kpde.printing.alternatives import by_size
from kpde.printing.anatomy import free_names
from kpde.printing.curves import coefficient_curves, relevance
from kpde.printing.monomials import as_tree
from kpde.printing.noise import on_noise
from kpde.printing.notation import plain
from kpde.printing.printout import Printout
from kpde.printing.rounding import SUPPORTED, Expansion, Quote
from kpde.problem.expression import Expr, variable
from kpde.problem.structure import Relation

_CORRELATED = 0.9


def describe(fitted: Fitted) -> str:
    """The equations and conditions, which a problem file accepts, then the `details`."""
    printout, problem = Printout(fitted), fitted.problem
    lines = list(map(_line, printout.filled(problem.relations)))
    lines += [f"{event.left} += {plain(event.right)}" for event in printout.filled(problem.events)]
    lines += [f"periodic in {list(problem.axes)[axis]}" for axis in problem.periodic]
    return "\n\n".join(["\n".join(lines), *details(printout)])


def learned_lines(fitted: Fitted) -> list[str]:
    """The equations, and those conditions in which something was learned."""
    return list(map(_line, Printout(fitted).filled(fitted.problem.statement)))


def details(printout: Printout) -> Iterator[str]:
    """Paragraphs: each number with its standard error, and how far to trust the whole."""
    fitted = printout.fitted
    yield from ("\n".join(_function(formula)) for formula in printout.formulas.values())
    if printout.constants:
        used = [(name, quote) for name, quote in printout.constants.items() if name not in printout.unused]
        yield "\n".join(["Constants:", *_aligned(used), *(f"  {text}" for text in on_constants(printout))])
    if noise := on_noise(fitted):
        yield "\n".join(["Noise:", *(f"  {text}" for text in noise)])
    if method := on_method(fitted):
        yield "\n".join(method)
    lines = [str(fitted.verdict)] if fitted.verdict else []
    if fitted.held_out_error is not None:
        error = error_text(fitted.held_out_error)
        lines.append(f"Held-out error, relative to the size of the readings and with their noise: {error}")
    lines += _next_simpler(fitted)
    judged = fitted.verdict.warnings if fitted.verdict else ()
    lines += [f"Warning: {warning}" for warning in fitted.warnings if warning not in judged]
    if lines := lines + [f"Note: {note}" for note in fitted.notes]:
        yield "\n".join(lines)


def on_constants(printout: Printout) -> Iterator[str]:
    """Sentences on those that are unused, fixed only in combination, different between runs or correlated."""
    fitted, unused = printout.fitted, printout.unused
    yield from (f"{name} is not used by the law." for name in unused)
    said = " ".join([str(fitted.verdict), *map(unconstrained, unused)])
    combinations = [] if fitted.cut_short else open_combinations(fitted.law, fitted.covariance_root)
    yield from (text for text in combinations if text not in said)
    yield from _between_runs(fitted)
    yield from _correlated(fitted)


def on_method(fitted: Fitted) -> list[str]:
    """Sentences on the likelihood, and on what the standard errors leave out."""
    if likelihood := fitted.likelihood:
        figures = (
            f"Log likelihood {likelihood.log:.6g}, AIC {likelihood.aic:.6g}, BIC {likelihood.bic:.6g}, from "
            f"{likelihood.readings:,} readings and {likelihood.parameters} parameters."
        )
        return [figures, likelihood.method]
    if fitted.problem.holes and not (fitted.refined or fitted.cut_short):
        return ["Without refinement the standard errors ignore errors in the derivatives, and are too small."]
    return []


def _between_runs(fitted: Fitted) -> Iterator[str]:
    for name, constant in fitted.by_run.items():
        if np.isnan(constant.spread_std):
            centre = f"the {'geometric mean' if constant.logarithmic else 'mean'} of the runs"
        else:
            centre = "the population's median"
        spread = f"{constant.spread:.3g}{' in its logarithm' if constant.logarithmic else ''}"
        spread = "unknown" if fitted.cut_short else spread
        yield f"{name} is {centre}. Its standard deviation between runs is {spread}."


def _correlated(fitted: Fitted) -> list[str]:
    names, matrix = correlations(fitted)
    close = [(a, b) for a, b in zip(*np.triu_indices(len(names), 1)) if abs(matrix[a, b]) > _CORRELATED]
    close.sort(key=lambda pair: -abs(matrix[pair]))
    listed = ", ".join(f"{names[a]} and {names[b]} ({matrix[a, b]:.3f})" for a, b in close[:5])
    return [f"Most correlated: {listed}"] if close else []


def _next_simpler(fitted: Fitted) -> list[str]:
    laws = [model for _, model in by_size(fitted)] if fitted.candidates or fitted.rivals else [fitted]
    if not (place := laws.index(fitted)):
        return []
    simpler, heading = laws[place - 1], "The next simpler law"
    if (error := simpler.held_out_error) is not None:
        if error < min(fitted.held_out_error or 0.0, 1.0):
            heading += f", which lost on other tests than its held-out error of {error_text(error)}"
        else:
            heading += f", whose held-out error is {error_text(error)}"
    return [f"{heading}:", *(f"  {line}" for line in learned_lines(simpler))]


def error_text(error: float) -> str:
    """A failed solve counts as 1, and so does a prediction of zero."""
    return f"{error:.2g}" if error < 1 else "1 or more (no forecast at all)"


def _std(std: float) -> str:
    return "unknown" if np.isnan(std) else f"{std:.2g}"


def _line(relation: Relation) -> str:
    return f"{plain(relation.left)} = {plain(relation.right)}" + f" at {relation.where}" * bool(
        relation.where
    )


def _aligned(rows: Sequence[tuple[str, Quote]]) -> list[str]:
    width = max((len(text) for text, _ in rows), default=0)
    return [f"  {text:{width}}  {estimate.value: .7g} +- {_std(estimate.std)}" for text, estimate in rows]


def _function(formula: Expansion) -> list[str]:
    anatomy, (shown, hidden) = formula.anatomy, formula.briefest
    unlisted = dict(zip(formula.inner, free_names(anatomy.fitted, "k")))
    names = {variable(name): variable(public) for name, public in unlisted.items()}
    rows = []
    for term, estimate in formula.estimates(shown).items():
        tree = as_tree(term)
        rows.append((plain(anatomy.written(tree.replace(names))), estimate))
        rows += [(f"  {unlisted.pop(n)}", formula.inner[n]) for n in tree.names() if n in unlisted]
    lines = _aligned(rows)
    for shape, curve in zip(anatomy.shapes, coefficient_curves(anatomy)):
        span = f"{curve.values.min():.4g} to {curve.values.max():.4g}"
        lines.append(f"  {plain(anatomy.written(shape.call))} runs from {span}, +- {_std(rms(curve.std))}")
    if hidden:
        why = (
            "that barely matter"
            if anatomy.fitted.cut_short
            else f"within {SUPPORTED:g} standard errors of zero"
        )
        lines.append(f"  Not shown: {hidden} term(s) {why}.")
    if shares := relevance(anatomy):
        listed = ", ".join(f"{label} {share:.2f}" for label, share in shares.items())
        lines.append(f"  ARD is a smooth function with no formula. Relevance: {listed}")
    return [f"{plain(Expr('unknown', anatomy.labels, anatomy.name))}:", *(lines or ["  No term was chosen."])]
