"""A model structure: the terms and groups that a search has chosen, and the one table of their parameters."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kpde.law import Block, Dictionary, Effects, Factor, Law, Part, Product, Term, Variance
from kpde.library.prior import REPEATED, bic_penalty, group_penalty
from kpde.library.terms import Candidate
from kpde.numerics.search import Point
from kpde.problem import Problem

_MOST_NUMBERS = 8


class GroupKey(NamedTuple):
    """A monomial with these `powers` times a function of the axes ("varying"), or times a "kernel" of this
    `length` in the arguments `of`. Or div(c grad u) for the field `of` ("flux"). Or a learner's "own"."""

    unknown: str
    kind: str
    powers: tuple[int, ...] = ()
    of: tuple[int, ...] = ()
    length: float = 0.0


@dataclass(frozen=True, eq=False)
class Group:
    """Features that enter together, with the prior amplitude × shape(point) for a point within `bounds`."""

    key: GroupKey
    block: Block
    shape: Callable[[Point], np.ndarray]
    starts: Sequence[Point] = ((),)
    bounds: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True, eq=False)
class FittedGroup:
    """A group in a law, with the hyperparameters of its prior. `point` is None if no search has set them."""

    key: GroupKey
    part: Part
    point: Point | None = None
    amplitude: float = 1.0


@dataclass(frozen=True, eq=False)
class Structure:
    """θ is each term's coefficient and inner constants, then the groups' parameters, then the `constants`.
    Those include any effects of runs, and a filter's variances.

    Terms of a `shared` form are one rate, as a reaction's is in each of its species.
    """

    problem: Problem
    terms: tuple[Candidate, ...] = ()
    coefficients: tuple[float, ...] = ()
    groups: tuple[FittedGroup, ...] = ()
    constants: tuple[Part, ...] = ()
    shared: frozenset[tuple] = frozenset()

    @classmethod
    def of(cls, problem: Problem, law: Law) -> "Structure":
        """A learner's own features, and the named constants."""
        groups = [
            FittedGroup(GroupKey(name, "own", of=(k,)), part)
            for name in problem.unknowns
            for k, part in enumerate(part for part in law.parts if part.unknown == name)
        ]
        return cls(problem, groups=tuple(groups), constants=law.only_constants().parts)

    @cached_property
    def law(self) -> Law:
        parts = []
        for (name, formulas), run in groupby(zip(self.terms, self.coefficients), lambda pair: _run(pair[0])):
            terms, coefficients = zip(*run)
            if formulas:
                for term, coefficient in zip(terms, coefficients):
                    parts.append(_free(name, Term(term.shape, len(term.inner)), [coefficient, *term.inner]))
            else:
                parts.append(_free(name, _monomials(self.problem, terms), coefficients))
        return Law((*parts, *(group.part for group in self.groups), *self.constants))

    @cached_property
    def bounds(self) -> np.ndarray:
        """Of shape (2, parameters)."""
        free = (-np.inf, np.inf)
        bounds = [bound for term in self.terms for bound in (free, *term.bounds)]
        bounds += [free] * sum(group.part.block.size for group in self.groups)
        for part in self.constants:
            if isinstance(part.block, Variance):
                bounds.append((part.block.least, np.inf))
                continue
            known = self.problem.constants[part.unknown]
            if not isinstance(part.block, Effects):
                bounds.append((known.low, known.high))
            else:  # Without a population, the centre is the first run's value.
                bounds += [free if known.per_run == "pooled" else (0, 0), *[free] * (part.block.size - 1)]
        return np.reshape(bounds, (-1, 2)).T

    @property
    def in_kernels(self) -> np.ndarray:
        """Which parameters belong to a kernel."""
        first = sum(1 + len(term.inner) for term in self.terms)
        of_groups = [group.key.kind == "kernel" for group in self.groups for _ in group.part.theta]
        return np.array([False] * first + of_groups + [False] * len(self.law.named), dtype=bool)

    @cached_property
    def keys(self) -> frozenset:
        """What stays the same while the parameters move."""
        return frozenset(
            [*(term.key for term in self.terms), *(group.key for group in self.groups), *self.shared]
        )

    @cached_property
    def _followers(self) -> dict[int, int]:
        """The terms that take their inner constants from an earlier one, and that one's place."""
        forms = [self._form(term) for term in self.terms]
        return {
            k: forms.index(form) for k, form in enumerate(forms) if form in self.shared and form in forms[:k]
        }

    @cached_property
    def ties(self) -> np.ndarray:
        """For each parameter, the first one that it must equal."""
        ties, starts = np.arange(len(self.law.theta)), np.cumsum([1, *(1 + len(t.inner) for t in self.terms)])
        for k, first in self._followers.items():
            ties[starts[k] : starts[k + 1] - 1] = ties[starts[first] : starts[first + 1] - 1]
        return ties

    def repeated_forms(self) -> list[tuple]:
        """Those of the formulas with inner constants that several functions have."""
        counts = Counter(self._form(term) for term in self.terms if term.inner)
        return [form for form, count in counts.items() if count > 1]

    def sharing(self, form: tuple) -> "Structure":
        """With the mean inner constants for all terms of this form, which then stay equal."""
        inner = np.mean([term.inner for term in self.terms if self._form(term) == form], axis=0).tolist()
        terms = tuple(term.with_inner(inner) if self._form(term) == form else term for term in self.terms)
        return replace(self, terms=terms, shared=self.shared | {form})

    @property
    def size(self) -> int:
        """The numbers that a reader sees, with a group as one."""
        return sum(1 + len(term.inner) for term in self.terms) + len(self.groups) + len(self.law.constants)

    @property
    def is_long(self) -> bool:
        """Whether some function has more numbers than a reader takes in, or than laws of nature
        often have."""
        return any(self.only([name]).size > _MOST_NUMBERS for name in self.problem.unknowns)

    def at(self, theta: np.ndarray) -> "Structure":
        rest, terms, coefficients = theta.tolist(), [], []
        for term in self.terms:
            coefficients.append(rest[0])
            terms.append(term.with_inner(rest[1 : 1 + len(term.inner)]) if term.inner else term)
            rest = rest[1 + len(term.inner) :]
        others = (*(group.part for group in self.groups), *self.constants)
        parts = Law(others).with_theta(np.array(rest)).parts
        groups = tuple(replace(group, part=part) for group, part in zip(self.groups, parts))
        return Structure(
            self.problem, tuple(terms), tuple(coefficients), groups, parts[len(groups) :], self.shared
        )

    def only(self, names: Collection[str]) -> "Structure":
        """The named functions alone."""
        kept = [k for k, term in enumerate(self.terms) if term.unknown in names]
        return Structure(
            self.problem,
            tuple(self.terms[k] for k in kept),
            tuple(self.coefficients[k] for k in kept),
            tuple(group for group in self.groups if group.key.unknown in names),
        )

    def with_functions(self, names: Collection[str], new: "Structure") -> "Structure":
        """With the terms and groups of `new` in place of all that the named functions had."""
        order = list(self.problem.unknowns)
        old = self.only([name for name in order if name not in names])
        pairs = sorted(
            zip(old.terms + new.terms, old.coefficients + new.coefficients),
            key=lambda p: (order.index(p[0].unknown), bool(p[0].atoms), len(p[0].factors), p[0].key),
        )
        terms, coefficients = tuple(term for term, _ in pairs), tuple(float(c) for _, c in pairs)
        return Structure(self.problem, terms, coefficients, old.groups + new.groups, self.constants)

    def extended(self, terms: Iterable[Candidate]) -> "Structure":
        """With those of the terms that it lacks, at zero."""
        new = tuple(term for term in terms if term.key not in self.keys)
        return self.with_functions((), Structure(self.problem, new, (0.0,) * len(new)))

    def _form(self, term: Candidate) -> tuple:
        """What a term has in common with the same term in another function."""
        return self.problem.unknowns[term.unknown], *term.key[1:]

    def term_penalties(self, terms: Iterable[Candidate], per_parameter: float) -> np.ndarray:
        """What each term would add to this structure's `penalty`."""
        known = {self._form(term) for term in self.terms}
        return np.array(
            [_penalty(term, per_parameter, bool(known) and self._form(term) in known) for term in terms]
        )

    def penalty(self, count: float, correlation: float, occam: float) -> float:
        """The negative log prior, and for each parameter of a term the BIC penalty and `occam`."""
        seen, total = set(), sum(group_penalty(group.key.kind, count, correlation) for group in self.groups)
        for k, term in enumerate(self.terms):
            total += _penalty(
                term, bic_penalty(count) + occam, self._form(term) in seen, k in self._followers
            )
            seen.add(self._form(term))
        return total


def features_of(problem: Problem, terms: Sequence[Candidate], groups: Sequence[Group]) -> Law:
    """A column for each term, with its inner constants as they stand, then the groups' columns."""
    blocks: list[tuple[str, Block]] = []
    for (name, formulas), run in groupby(terms, _run):
        alike = list(run)
        blocks.append(
            (name, Dictionary(tuple(t.frozen for t in alike)) if formulas else _monomials(problem, alike))
        )
    blocks += [(group.key.unknown, group.block) for group in groups]
    return Law(tuple(_free(name, block, np.zeros(block.size)) for name, block in blocks))


def _penalty(term: Candidate, per_parameter: float, repeated: bool, shared: bool = False) -> float:
    """A `shared` term has the inner constants of the one that it repeats."""
    inner = 0.0 if shared else term.inner_neg_log_prior + len(term.inner) * per_parameter
    return term.neg_log_prior * (REPEATED if repeated else 1) + per_parameter + inner


def _run(term: Candidate) -> tuple[str, bool]:
    return term.unknown, bool(term.atoms)


def _monomials(problem: Problem, terms: Sequence[Candidate]) -> Product:
    count = len(problem.unknowns[terms[0].unknown])
    return Product((Factor("power", 0.0, 1.0),) * count, np.array([term.powers(count) for term in terms]))


def _free(name: str, block: Block | Term, theta: Sequence[float] | np.ndarray) -> Part:
    return Part(name, block, np.array(theta, dtype=float), np.full(block.size, np.inf))
