"""A learned equation as text, in the user's own names and units."""

import re

from kpde.model.fitted import Fitted
from kpde.numerics.linalg import rms
from kpde.printing.anatomy import Anatomy, plain
from kpde.printing.curves import coefficient_curves, relevance
from kpde.problem.expression import variable
from kpde.problem.structure import Relation

_SUPPORTED = 2.0
"""A term is printed if it is this many standard errors from zero."""
_HOLE = "§"


def describe(fitted: Fitted) -> str:
    problem = fitted.problem
    functions = {name: Anatomy(fitted, name) for name in problem.unknowns}
    lines = [_filled(relation, functions) for relation in problem.relations]
    lines += [f"periodic in {list(problem.axes)[axis]}" for axis in problem.periodic]
    for function in functions.values():
        lines += ["", *_notes(function)]
    if functions and not fitted.refined:
        lines += [
            "",
            "Without refinement the standard errors ignore errors in the derivatives, and are too small.",
        ]
    if fitted.held_out_error is not None:
        lines += [
            "",
            f"Relative error on held-out training pairs, with their noise: {fitted.held_out_error:.2g}",
        ]
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in fitted.warnings)])


def _filled(relation: Relation, functions: dict[str, Anatomy]) -> str:
    call = relation.unknown
    if call is None or call.args != functions[call.name].labels:
        return plain(relation)
    left, right = (side.replace({call: variable(_HOLE)}) for side in (relation.left, relation.right))
    line, text = plain(Relation(left, right, None, relation.where)), _sum(functions[call.name])
    added = re.search(rf"(^|[=+] ){_HOLE}($| [=+-] | at )", line)
    return line.replace(_HOLE, text if added else f"({text})").replace("+ -", "- ")


def _supported(function: Anatomy) -> list[tuple[str, float, float]]:
    return [(text, value, error) for text, value, error in function.terms if abs(value) > _SUPPORTED * error]


def _sum(function: Anatomy) -> str:
    """The plain terms by degree, then those without a formula, then the constant."""
    terms = {}
    for text, value, error in _supported(function):
        number = _rounded(abs(value), error)
        terms[text] = ("- " if value < 0 else "+ ") + (text if number == "1" and text else f"{number} {text}")
    constant = [terms.pop("")] if "" in terms else []
    others = [f"+ {text}" for text in [*(c.term for c in function.coefficients), *function.smooth_terms]]
    line = " ".join(piece.strip() for piece in [*terms.values(), *others, *constant]) or "+ 0"
    return line[2:] if line[0] == "+" else "-" + line[2:]


def _rounded(value: float, error: float) -> str:
    """The shortest decimal that half a standard error, or the fourth digit, cannot tell from `value`."""
    texts = (f"{float(f'{value:.{digits}g}'):.6g}" for digits in range(1, 7))
    return next(text for text in texts if abs(float(text) - value) <= max(error / 2, 5e-4 * value))


def _notes(function: Anatomy) -> list[str]:
    shown = _supported(function)
    width = max((len(text) for text, _, _ in shown), default=0)
    lines = [f"  {text or '1':{width}}  {value: .7g} +- {error:.2g}" for text, value, error in shown]
    for coefficient, curve in zip(function.coefficients, coefficient_curves(function)):
        span = f"{curve.values.min():.4g} to {curve.values.max():.4g}"
        lines.append(f"  {coefficient.name} runs from {span}, +- {rms(curve.std):.2g}")
    if hidden := len(function.terms) - len(shown):
        lines.append(f"  Not shown: {hidden} term(s) within {_SUPPORTED:g} standard errors of zero.")
    if shares := relevance(function):
        listed = ", ".join(f"{label} {share:.2f}" for label, share in shares.items())
        lines.append(f"  ARD is a smooth function with no formula. Relevance: {listed}")
    return [f"{function.call(function.name, range(len(function.labels)))}:", *lines]
