"""The formulas that `auto` composes: a monomial times functions of one or two arguments.

A function is offered only where the data lies in its domain, and its inner constants start on a grid that
spans the data. Its prior comes from its size. `growth.py` nests those that are chosen.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, combinations_with_replacement, product
from math import comb, log, log1p
from typing import NamedTuple

import numpy as np

from kpde.library.prior import formula_prior, monomial_prior
from kpde.library.terms import Arguments, Atom, Bounds, Candidate, shape_of

FAMILIES = ("powers", "trig", "exp", "log", "rational", "kinks")
SOFTNESS = 3e-3
"""While it is fitted, sign(a) turns over this share of a's size."""
_PLACE = log(5)
"""A kink fits something wherever it is put, and has about five places to choose from."""
_INNER = 2.5
"""What an inner constant is reckoned to cost when only the likeliest candidates can be offered."""


def monomial_terms(unknown: str, orders: Sequence[int], degree: int, most: int) -> list[Candidate]:
    """Up to this degree, but for the degrees above the second that have `most` monomials or more."""
    count = len(orders)
    return [
        Candidate(unknown, factors, (), monomial_prior(factors, orders))
        for d in range(degree + 1)
        if d < 3 or comb(count + d - 1, d) < most
        for factors in combinations_with_replacement(range(count), d)
    ]


def candidates(
    unknown: str,
    arguments: Arguments,
    *,
    degree: int = 5,
    families: Collection[str] = FAMILIES,
    axes: Collection[int] = (),
    periods: Mapping[int, float] | None = None,
    orders: Sequence[int] = (),
    most: int = 1500,
    friction: bool = True,
) -> list[Candidate]:
    """The `most` likeliest terms. In the arguments that are `axes`, a wave may have many periods.
    In those that have `periods`, it has a whole number.

    `orders` has each argument's order as a derivative. A rate is no angle and is added to none, and
    where there may be `friction` a kink at its zero is likelier. A higher derivative has no kinks.
    """
    orders = orders or [0] * len(arguments)
    monomials = monomial_terms(unknown, orders, degree, most)
    atoms = list(_atoms(arguments, families, axes, orders, degree, friction))
    atoms = list(dict.fromkeys(_harmonic(atom, periods or {}) for atom in atoms))
    turns = [atom for atom in atoms if atom.form in ("sin(a)", "cos(a)", "tan(a)", "1/tan(a)")]
    groups: list[tuple[tuple[Atom, ...], float]] = [((atom,), atom.neg_log_prior) for atom in atoms]
    groups += [
        ((a, b), a.neg_log_prior + b.neg_log_prior - 2)
        for a, b in combinations_with_replacement(turns, 2)
        if a.of != b.of or "tan" not in a.form + b.form
    ]
    carriers = [m for m in monomials if len(m.factors) <= min(degree, 2)]
    extra = np.array([m.neg_log_prior if m.factors else 0.0 for m in carriers])
    of_atoms = np.array([cost + _INNER * sum(len(atom.inner) for atom in group) for group, cost in groups])
    ranks = np.concatenate([[m.neg_log_prior - 3 for m in monomials], (of_atoms[:, None] + extra).ravel()])
    found = []
    for k in np.argsort(ranks, kind="stable")[:most].tolist():
        if k < len(monomials):
            found.append(monomials[k])
            continue
        (group, cost), carrier = (
            groups[(k - len(monomials)) // len(carriers)],
            (k - len(monomials)) % len(carriers),
        )
        if not _cancels(carriers[carrier].factors, group[0]):
            found.append(Candidate(unknown, carriers[carrier].factors, group, cost + float(extra[carrier])))
    return found


def _harmonic(atom: Atom, periods: Mapping[int, float]) -> Atom:
    """A wave along a periodic axis gets the nearest frequency that fits the period, and has none to fit."""
    if atom.form not in ("sin(p*a)", "cos(p*a)") or atom.of[0] not in periods:
        return atom
    lowest = 2 * np.pi / periods[atom.of[0]]
    turns = max(round(atom.inner[0] / lowest), 1)
    form = atom.form.replace("p", f"{lowest * turns:.12g}")
    return Atom(form, atom.of, atom.neg_log_prior + 1 + log(turns))


def extensions(term: Candidate, offered: Sequence[Candidate]) -> Iterator[Candidate]:
    """A chosen formula times one more argument or function, or with a function in place of an argument.

    These functions have no inner constants.
    """
    for other in offered if term.atoms else ():
        if (
            len(other.factors) + len(other.atoms) == 1
            and not other.inner
            and not _cancels(other.factors, term.atoms[0])
            and not _are_kinks(other.atoms, term.atoms)
        ):
            atoms = tuple(sorted((*term.atoms, *other.atoms), key=lambda atom: (atom.of, atom.form)))
            factors = tuple(sorted(term.factors + other.factors))
            yield Candidate(term.unknown, factors, atoms, term.neg_log_prior + other.neg_log_prior)
            for a in {*factors} & {a for atom in other.atoms for a in atom.of[:1]}:
                fewer = factors[: factors.index(a)] + factors[factors.index(a) + 1 :]
                yield Candidate(term.unknown, fewer, atoms, term.neg_log_prior + other.neg_log_prior - 1)


def _are_kinks(*groups: Sequence[Atom]) -> bool:
    """Whether each group has a kink in one and the same argument, so that their product has none."""
    kinks = [{atom.of for atom in group if atom.form in ("sign(a)", "abs(a)")} for group in groups]
    return bool(set.intersection(*kinks))


def _cancels(factors: tuple[int, ...], atom: Atom) -> bool:
    """Whether the product is another term of the grammar in disguise."""
    return not set(atom.of[:1]).isdisjoint(factors) and (
        atom.form in ("1/a", "1/a**2", "a**p", "sign(a)", "1/(p + a)", "1/(p + a**2)")
        or "(a - " in atom.form[:5]
    )


def _atoms(
    arguments: Arguments,
    families: Collection[str],
    axes: Collection[int],
    orders: Sequence[int],
    degree: int,
    friction: bool,
) -> Iterator[Atom]:
    count = len(arguments)
    ranges = {a: (float(s.min()), float(s.max())) for a, s in enumerate(arguments) if varies(s)}
    for a, (low, high) in ranges.items():
        for form in forms_of_one(low, high, a in axes, orders[a] > 0, friction):
            if form.family in families and not (form.family == "kinks" and orders[a] > 1):
                yield from form.atoms((a,), count, SOFTNESS * max(-low, high) * (form.text == "sign(a)"))
        if low * high > 0 and min(abs(low), abs(high)) > 3 * (high - low):
            # Far from zero, powers about zero differ too little to be told apart.
            centre = round((low + high) / 2, -int(np.floor(np.log10(high - low))))
            for d in range(1, min(degree, 3) + 1):
                yield Atom(
                    f"(a {'-' if centre > 0 else '+'} {abs(centre)!r})" + f"**{d}" * (d > 1),
                    (a,),
                    monomial_prior((a,) * d, orders) + 2,
                )
    for (a, first), (b, second) in combinations(ranges.items(), 2):
        for form in _forms_of_two(first, second, orders[a] > 0) if orders[a] == orders[b] else ():
            if form.family in families:
                yield from form.atoms((a, b), count)


def varies(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > 1e-9 * abs(values).max())


class Form(NamedTuple):
    """A function, with a grid of starting values and the bounds for each of its inner constants.

    `unusual` adds to its negative log prior where it does not suit its argument's range or role.
    """

    family: str
    text: str
    grids: Sequence[tuple[np.ndarray, Bounds]] = ()
    unusual: float = 0.0

    def atoms(self, of: tuple[int, ...], choices: int, softness: float = 0.0) -> Iterator[Atom]:
        prior = formula_prior(shape_of(self.text, of), choices) + self.unusual
        bounds = tuple(bound for _, bound in self.grids)
        usual = tuple((float(min(grid)), float(max(grid))) for grid, _ in self.grids if len(grid))
        for inner in product(*(np.asarray(grid).tolist() for grid, _ in self.grids)):
            yield Atom(self.text, of, prior, inner, bounds, softness, usual)


def _is_angle(low: float, high: float) -> bool:
    """Whether the argument could be in radians, and turns far enough for that to show."""
    return high - low > 0.2 and max(-low, high) < 1000


def _unlike_an_angle(span: float) -> float:
    """Over a small angle a sine is a costly way to write a power, and over many turns it can fit noise."""
    return 2 * max(log(2 / span), log(span / 10), 0)


def _near_a_pole(low: float, high: float) -> float:
    """A pole at zero is the less likely, the nearer it lies to the range beside the range's own width."""
    return 2 * log1p((high - low) / min(abs(low), abs(high)))


def _forms_of_two(first: Bounds, second: Bounds, are_rates: bool) -> Iterator[Form]:
    """Those that need no constant to add their arguments, which must then have one unit."""
    if not are_rates and _is_angle(*first) and _is_angle(*second):
        unusual = _unlike_an_angle(max(np.ptp(first), np.ptp(second)))
        yield from (Form("trig", f"{f}(a {sign} b)", (), unusual) for sign in "-+" for f in ("sin", "cos"))
    if min(first[0], second[0]) > 0:
        yield Form("rational", "1/(a + b)")
    if 0.1 < max(map(abs, first)) / max(map(abs, second)) < 10:
        yield Form("powers", "sqrt(a**2 + b**2)")
        yield Form("powers", "(a**2 + b**2)**p", [(np.array([-1.5, -0.6]), (-4, 4))])


def forms_of_one(
    low: float, high: float, is_axis: bool = False, is_rate: bool = False, friction: bool = False
) -> Iterator[Form]:
    """The functions that suit an argument of this range."""
    span, size = high - low, max(-low, high)
    inside = (low + span * np.linspace(0.1, 0.9, 5), (low, high))
    if low * high > 0:
        yield from (Form("powers", text, (), _near_a_pole(low, high)) for text in ("1/a", "1/a**2"))
    if low >= 0:
        powers = np.array([-1.5, -0.5, 0.3, 0.7, 1.3, 1.7, 2.5])
        yield Form("powers", "sqrt(a)")
        yield Form("powers", "a**p", [(powers, (-8, 12)) if low else (powers[2:], (0.1, 12))])
    if low > 0:
        yield Form("log", "log(a)")
        yield Form("exp", "exp(-p/a)", [(low * high / span * np.array([0.7, 2, 6]), (0, 300 * low))])
    if _is_angle(low, high) and not is_rate:
        yield from (Form("trig", text, (), _unlike_an_angle(span)) for text in ("sin(a)", "cos(a)"))
        for text, shift in (("tan(a)", 0.5), ("1/tan(a)", 0.0)):
            if np.floor(low / np.pi + shift) == np.floor(high / np.pi + shift):
                yield Form("trig", text, (), _unlike_an_angle(span))
    # A wave along an axis is ordinary. One in a field is not, and in a rate still less.
    rates = (np.pi / span * np.arange(0.5, 60 if is_axis else 4, 0.5), (0.1 / span, np.inf))
    yield from (
        Form("trig", f"{f}(p*a)", [rates], -1 if is_axis else 1 + 3 * is_rate) for f in ("sin", "cos")
    )
    if size < 30 and span > 0.2:
        yield from (Form("exp", text, (), max(log(2 / span), 0)) for text in ("exp(-a)", "exp(a)"))
    steep = np.array([1, 2.5, 6, 15]) / span
    steep = steep[steep * size < 300]
    yield Form("exp", "exp(p*a)", [(np.r_[-steep, steep], (-300 / size, 300 / size))])
    yield Form("exp", "exp(-p*a**2)", [(np.array([1, 4, 16]) / size**2, (0, np.inf))])
    slopes = (np.array([-20, -6, -2, 2, 6, 20]) / span, (-300 / span, 300 / span))
    yield Form("exp", "1/(1 + exp(p*(a - q)))", [slopes, (inside[0][::2], (low - 3 * span, high + 3 * span))])
    knees = np.geomspace(max(low / 3, size / 100), 3 * size, 7)
    if low > -0.02 * high:
        half = (knees[knees > -3 * low], (max(-2 * low, 1e-6 * high), 1e3 * high))
        yield from (Form("rational", text, [half]) for text in ("a/(p + a)", "1/(p + a)"))
    if low >= 0:
        hill = [(knees[1:-1], (1e-3 * knees[0], 1e3 * high)), (np.array([3.0, 5.0]), (0.3, 20))]
        yield from (Form("rational", text, hill) for text in ("a**q/(p**q + a**q)", "1/(1 + (a/p)**q)"))
    # Where the argument reaches zero, a narrower peak would be a spike for one reading.
    squares = (knees**2, ((1e-8 if low * high > 0 else 1e-4) * size**2, 1e4 * size**2))
    yield from (Form("rational", f"{above}/(p + a**2)", [squares]) for above in ("a**2", "1", "a"))
    widths = (np.array([1, 2.5, 6, 15]) / size, (0.01 / size, 0.1 / (SOFTNESS * size)))
    yield Form("rational", "tanh(p*a)", [widths])
    if low < 0 < high:
        yield from (
            Form("kinks", text, (), -1 if is_rate and friction else 0) for text in ("sign(a)", "abs(a)")
        )
        limits = (min(-low, high) * np.array([0.2, 0.4, 0.7]), (1e-2 * size, size))
        yield Form("kinks", "min(max(a, -p), p)", [limits])
    yield from (Form("kinks", f"{f}(a - p, 0)", [inside], _PLACE) for f in ("max", "min"))
