"""Between the terms that a search chooses and the law that a fit moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.law import Factor, Law, Part, Product, Term
from kpde.learners.candidate import Candidate
from kpde.problem import Problem

_REPEAT = 0.5
"""The share of its price that a term pays where another function has it too, as a flow between two states."""


@dataclass(frozen=True, eq=False)
class Draft:
    """Terms with their coefficients, and the `others` parts of the law: named constants and kernel terms."""

    problem: Problem
    terms: tuple[Candidate, ...] = ()
    coefficients: tuple[float, ...] = ()
    others: tuple[Part, ...] = ()

    def changed(
        self, names: Sequence[str], terms: Sequence[Candidate], coefficients: Sequence[float] | np.ndarray
    ) -> "Draft":
        """With these terms in place of all that the named functions had."""
        kept = [(term, c) for term, c in zip(self.terms, self.coefficients) if term.unknown not in names]
        order = list(self.problem.unknowns)
        every = sorted(
            [*kept, *zip(terms, coefficients)],
            key=lambda pair: (
                order.index(pair[0].unknown),
                bool(pair[0].atoms),
                len(pair[0].factors),
                pair[0].key,
            ),
        )
        others = tuple(part for part in self.others if part.unknown not in names)
        return Draft(
            self.problem, tuple(term for term, _ in every), tuple(float(c) for _, c in every), others
        )

    def at(self, law: Law) -> "Draft":
        """With the parameters of a law that `law()` gave."""
        ends = np.cumsum([0, *(1 + len(term.inner) for term in self.terms)])
        terms = tuple(
            term.with_inner(law.theta[a + 1 : b].tolist()) for term, a, b in zip(self.terms, ends, ends[1:])
        )
        others = law.parts[len(law.parts) - len(self.others) :]
        return replace(self, terms=terms, coefficients=tuple(law.theta[ends[:-1]].tolist()), others=others)

    def law(self) -> Law:
        parts = []
        for name, labels in self.problem.unknowns.items():
            own = [(term, c) for term, c in zip(self.terms, self.coefficients) if term.unknown == name]
            if plain := [
                (np.bincount(term.factors, minlength=len(labels)), c) for term, c in own if not term.atoms
            ]:
                index, theta = map(np.array, zip(*plain))
                parts.append(
                    Part(
                        name,
                        Product((Factor("power", 0.0, 1.0),) * len(labels), index),
                        theta,
                        np.full(len(theta), np.inf),
                    )
                )
            for term, c in own[len(plain) :]:
                theta = np.array([c, *term.inner])
                parts.append(
                    Part(name, Term(term.shape, len(term.inner)), theta, np.full(len(theta), np.inf))
                )
        return Law((*parts, *self.others))

    def bounds(self) -> np.ndarray:
        free, known = (-np.inf, np.inf), self.problem.constants
        bounds = [bound for term in self.terms for bound in (free, *term.bounds)]
        for part in self.others:
            bounds += (
                [(known[part.unknown].low, known[part.unknown].high)]
                if part.unknown in known
                else [free] * part.block.size
            )
        return np.reshape(bounds, (-1, 2)).T

    @property
    def keys(self) -> tuple:
        return tuple(sorted(term.key for term in self.terms))

    def shared(self, term: Candidate) -> tuple:
        """What a term has in common with the same term in another function."""
        return self.problem.unknowns[term.unknown], *term.key[1:]

    def priced(self, offered: Sequence[Candidate], names: Sequence[str]) -> list[Candidate]:
        """The terms of the named functions at the price that they would add to the others'."""
        labels = {name: self.problem.unknowns[name] for name in self.problem.unknowns}
        taken = {
            name: {
                t.key[1:] for t in self.terms if t.unknown not in names and labels[t.unknown] == labels[name]
            }
            for name in names
        }
        return [replace(t, price=_REPEAT * t.price) if t.key[1:] in taken[t.unknown] else t for t in offered]

    def price(self, count: float) -> float:
        """Minus the log prior of the terms, and Schwarz's Occam factor for `count` independent readings."""
        seen, total = set(), 0.0
        for term in self.terms:
            total += (
                term.price * (_REPEAT if self.shared(term) in seen else 1)
                + (1 + len(term.inner)) * np.log(max(count, 2)) / 2
            )
            seen.add(self.shared(term))
        return total
