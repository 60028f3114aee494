"""Nested formulas, which are too many to list, and so grow from those that a search has chosen.

A denominator takes one more monomial, or a function takes a product or a short sum as its argument.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations_with_replacement
from math import prod

import numpy as np

from kpde.library.grammar import forms_of_one, varies
from kpde.library.prior import formula_prior, monomial_prior
from kpde.library.terms import INNER, Arguments, Atom, Candidate, shape_of
from kpde.numerics.linalg import rms

Factors = tuple[int, ...]

_RATIONAL = re.compile(r"(1|a|a\*\*2)/\(p \+ (a|a\*\*2)\)")
_POWERS = {"1": 0, "a": 1, "a**2": 2}
_SHARES = (0.3, 3.0)
"""The sizes at which a new summand starts, relative to the sum that it joins."""
_TAKE_SUMS = (
    "exp(p*a)",
    "sin(p*a)",
    "cos(p*a)",
    "tanh(p*a)",
    "1/(1 + exp(p*(a - q)))",
    "max(a - p, 0)",
    "abs(a)",
)


def grown(
    parents: Sequence[Candidate], arguments: Arguments, families: Collection[str], orders: Sequence[int]
) -> Iterator[Candidate]:
    """The children of these terms of one function. Derivatives stay outside of nested formulas."""
    values = [a for a, s in enumerate(arguments) if not orders[a] and varies(s)]
    products: dict[tuple[Factors, Factors], str] = {}
    fractions: dict[tuple[Factors, Factors], tuple[str, float]] = {}
    for term in parents:
        if len(term.atoms) > 1 or term.is_users:
            continue
        children: Iterator[tuple[Factors, Atom]] = iter(())
        if fraction := _as_fraction(term):
            children = _wider_denominators(*fraction, arguments, values)
        elif term.atoms and len(of := term.atoms[0].of) == 1 and of[0] in values:
            children = ((term.factors, atom) for atom in _sums(term.atoms[0], arguments, values))
            if "rational" in families and (knee := float(np.median(arguments[of[0]]))) > 0:
                # A fraction may have been chosen in disguise, as a·exp(−a) stands in for a/(1 + a + a²).
                fractions[term.factors, of] = term.unknown, knee
            pairs = [tuple(sorted((*of, b))) for b in values if b != of[0]]
            products |= {(pair, carrier): term.unknown for pair in pairs for carrier in ((), term.factors)}
        elif len(term.factors) > 2 and len(pair := tuple(sorted({*term.factors} & {*values}))) == 2:
            products[pair, ()] = term.unknown  # A high power of a product may be a term of its series.
        yield from (_candidate(term.unknown, *child, orders) for child in children)
    for (factors, of), (unknown, knee) in fractions.items():
        children = _wider_denominators(factors, {(): knee, of: 1.0}, arguments, values)
        yield from (_candidate(unknown, *child, orders) for child in children)
    for (pair, factors), unknown in products.items():
        yield from (
            _candidate(unknown, factors, atom, orders) for atom in _of_product(pair, arguments, families)
        )


def _candidate(unknown: str, factors: Factors, atom: Atom, orders: Sequence[int]) -> Candidate:
    carrier = monomial_prior(factors, orders) if factors else 0.0
    if atom.below and not set(factors).isdisjoint(atom.of):
        carrier -= 1 + np.log(len(orders))  # One of its factors is named already, as in a/(p + a).
    return Candidate(unknown, factors, (atom,), atom.neg_log_prior + max(carrier, 0.0))


def _as_fraction(term: Candidate) -> tuple[Factors, dict[Factors, float]] | None:
    """The factors above the line, and the coefficient of each monomial below it."""
    if not term.atoms:
        return None
    atom = term.atoms[0]
    if atom.below:
        return term.factors, dict(zip(((), *atom.below), (atom.inner[0], 1.0, *atom.inner[1:])))
    if found := _RATIONAL.fullmatch(atom.form):
        above, below = (atom.of * _POWERS[text] for text in found.groups())
        return tuple(sorted(term.factors + above)), {(): atom.inner[0], below: 1.0}
    return None


def _wider_denominators(
    above: Factors, below: dict[Factors, float], arguments: Arguments, values: Sequence[int]
) -> Iterator[tuple[Factors, Atom]]:
    """With one more monomial that is not negative on the data, with one less, or with one for another."""

    def monomial(factors: Factors) -> np.ndarray:
        return prod((arguments[a] for a in factors), start=np.ones(len(arguments[0])))

    named = {a for factors in (above, *below) for a in factors}
    squares = (m for m in combinations_with_replacement(values, 2) if named & {*m})
    size = float(np.median(sum(c * monomial(m) for m, c in below.items())))
    numerators = {above, *(tuple(sorted((*above, a))) for a in values if len(above) < 2)}
    numerators |= {above[:k] + above[k + 1 :] for k in range(len(above))}
    for old in (old for old in below if old and len(below) > 3):
        yield above, _denominator({m: c for m, c in below.items() if m != old}, arguments)
    for new in (*((a,) for a in values), *squares):
        if new in below or (added := monomial(new)).min() < -0.02 * added.max() or not size > 0:
            continue
        for share in _SHARES:
            wider = below | {new: share * size / rms(added)}
            options = [wider] * (len(wider) <= len(INNER) + 1)
            options += [
                {m: c for m, c in wider.items() if m != old} for old in below if old and len(below) > 2
            ]
            options += [{(): wider[()], new: wider[new]}] * (len(set(new)) == 2)
            for atom in (_denominator(option, arguments) for option in options):
                yield from ((factors, atom) for factors in sorted(numerators))


def _denominator(coefficients: dict[Factors, float], arguments: Arguments) -> Atom:
    """1/(p + m₁ + q m₂ + …), with the monomials in a fixed order."""
    monomials = sorted((m for m in coefficients if m), key=lambda m: (len(m), m))
    texts = [f"_{m[0]}**2" if len(m) > len({*m}) else "*".join(f"_{a}" for a in m) for m in monomials]
    form = f"1/({' + '.join(['p', texts[0], *(f'{c}*{text}' for c, text in zip(INNER[1:], texts[1:]))])})"
    others, of = [(), *monomials[1:]], tuple(sorted({a for m in monomials for a in m}))
    sizes = {m: prod(float(abs(arguments[a]).max()) for a in m) for m in coefficients}
    # Each constant at which its summand is as large as the first monomial.
    even = [sizes[monomials[0]] / sizes[m] for m in others]
    bounds = tuple((1e-5 * value, 1e4 * value) for value in even)
    inner = tuple(
        float(np.clip(coefficients[m] / coefficients[monomials[0]], *b)) for m, b in zip(others, bounds)
    )
    usual = tuple((value / 30, 30 * value) for value in even)
    prior = formula_prior(shape_of(form, ()), len(arguments))
    return Atom(form, of, prior, inner, bounds, 0.0, usual, tuple(monomials))


def _sums(atom: Atom, arguments: Arguments, values: Sequence[int]) -> Iterator[Atom]:
    """With a + c·b in place of its argument a."""
    for b in (b for b in values if b != atom.of[0] and atom.form in _TAKE_SUMS):
        form, of = re.sub(r"\ba\b", f"(a + {INNER[len(atom.inner)]}*b)", atom.form), (*atom.of, b)
        even = float(np.ptp(arguments[atom.of[0]]) / np.ptp(arguments[b]))
        more = formula_prior(shape_of(form, of), len(arguments)) - formula_prior(atom.shape(), len(arguments))
        for share in (sign * share for share in (0.3, 1.0) for sign in (1, -1)):
            bounds, usual = (*atom.bounds, (-100 * even, 100 * even)), (*atom.usual, (-even, even))
            yield Atom(form, of, atom.neg_log_prior + more, (*atom.inner, share * even), bounds, 0.0, usual)


def _of_product(pair: Factors, arguments: Arguments, families: Collection[str]) -> Iterator[Atom]:
    """Exponentials and waves. Powers and logarithms of a product are the grammar's already."""
    product = arguments[pair[0]] * arguments[pair[1]]
    for form in forms_of_one(float(product.min()), float(product.max())) if varies(product) else ():
        if form.family in {"exp", "trig"} & set(families) and len(form.grids) < 2:
            yield from form._replace(text=re.sub(r"\ba\b", "(a*b)", form.text)).atoms(pair, len(arguments))
