"""Choosing the terms: propose on the linearised objective, confirm on the objective itself, and repeat."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.trajectory.drafts import Draft
from kpde.fitting.trajectory.rows import groups_of, lines_of, rows_of
from kpde.learners.auto import Auto
from kpde.learners.candidate import Candidate
from kpde.learners.formulas import Rows, search_formulas
from kpde.learners.grammar import extensions
from kpde.paths.estimate import Estimate, Solved
from kpde.paths.ladder import settle
from kpde.problem.expression import variable

_ROUNDS = 6
_WORK = 4e6
"""The most entries in a regression. Past it, an equation is searched by itself, and among fewer terms."""
_TRIALS = 8
"""The most laws that are fitted in a round. Large systems get fewer."""
_AMBITION = {True: 1e-2, False: 1e-3}
"""The share of the misfit that a round aims for, from smoothed states and from fitted ones. Below it the
linearisation's own error shows, which a heap of terms would fit."""
_LOOSEST = 24
"""The independent readings that a field is worth on the lowest rung."""
_PATTERNED = 400
"""The most that it is worth while its misfit has a pattern. A term must then explain a few percent of that,
or a long enough record of any real system would support every term."""
_HOPELESS = 10.0
"""A law whose log evidence is forecast to be this far below the present one's is not fitted."""


@dataclass(frozen=True, eq=False)
class Trial:
    draft: Draft
    solved: Solved

    @classmethod
    def of(cls, draft: Draft, solved: Solved) -> "Trial":
        return cls(draft.at(solved.estimate.law), solved)

    @property
    def estimate(self) -> Estimate:
        return self.solved.estimate

    def score(self, worth: float) -> float:
        """Minus the log of its probability, if a reading is worth this share of an independent one."""
        count, prior = worth * sum(self.estimate.counts.values()), self.estimate.law.prior
        score = worth * self.solved.cost + self.draft.price(count)
        if np.isfinite(score) and (bounded := np.isfinite(prior)).any():
            # Features under a prior pay for the degrees of freedom that the readings take from it.
            kept = np.sum((self.solved.minimum.factor()[bounded] / prior[bounded, None]) ** 2)
            score += (bounded.sum() - kept) * (1 + np.log(max(count, 2)) / 2)
        # Hurvich and Tsai's correction keeps a law from being rewarded for interpolating a few readings.
        grid, free = self.estimate.grid, int(np.isinf(prior).sum())
        starts = len(grid.mesh.records) * (grid.mesh.state - len(grid.records.lines.known))
        return score + free * (free + 1) / max(sum(self.estimate.counts.values()) - starts - free - 1, 0.01)


@dataclass(frozen=True, eq=False)
class Search:
    """The penalty stays on the `lowest` rung or above, whatever the evidence for that."""

    learner: Auto
    lowest: int = 0
    shortlist: Sequence[Candidate] = ()

    def worth(self, estimate: Estimate) -> float:
        """The looser the states, the more of the misfit is the law's own error, which is not random."""
        count = max(estimate.counts.values())
        worth = estimate.worth if estimate.worth > 0.5 else min(estimate.worth, _PATTERNED / count)
        return worth if estimate.rung >= estimate.top else min(_LOOSEST * 4**estimate.rung / count, worth)

    def improved(self, best: Trial) -> tuple[Trial, list[Trial]]:
        """The best law that the rounds lead to, and the others that were fitted beside it."""
        tried: set[tuple] = set()
        for _ in range(_ROUNDS):
            if (screened := best.estimate.screened()) is not best.estimate:
                best, tried = Trial.of(best.draft, self.settled(screened)), set()
            worth, estimate = self.worth(best.estimate), best.estimate
            bar, trials = Trial.of(best.draft, estimate.solved()).score(worth), []
            for draft in self.proposals(best.draft, estimate):
                trials.append(Trial.of(draft, estimate.solved(draft.law(), draft.bounds(), 12)))
                if trials[-1].score(worth) < bar - _HOPELESS:
                    break
            trials.sort(key=lambda trial: trial.score(worth))
            if not trials or not trials[0].score(worth) < bar - 0.1 or trials[0].draft.keys in tried:
                return best, trials
            tried.add(best.draft.keys)
            later = Trial.of(trials[0].draft, self.settled(trials[0].estimate))
            if not later.score(worth) < bar:
                return best, trials[1:]
            best = later
        return best, []

    def settled(self, estimate: Estimate) -> Solved:
        return settle(estimate, self.lowest)

    def proposals(self, draft: Draft, estimate: Estimate, apart: bool = False) -> Iterator[Draft]:
        """Each function's best change, all at once. Then single changes, by the gain forecast for them."""
        singles, together, changes, made = [], draft, 0, dict[tuple, list[Candidate]]()
        for names, rows in self.regressions(draft, estimate, apart):
            present = [term for term in draft.terms if term.unknown in names]
            offered = {term.key: term.price for term in present}
            terms = [
                term
                for term in self._offered(draft, names, rows, estimate, made)
                if not (apart and term.inner)
            ]
            offered |= {term.key: term.price for term in terms}
            options = search_formulas(rows, draft.priced(terms, names), draft.priced(present, names))
            own = tuple(sorted(term.key for term in present))
            bar = min((option.cost for option in options if option.keys == own), default=np.inf)
            for rank, option in enumerate(options):
                chosen = [replace(term, price=offered[term.key]) for term in option.terms]
                if option.keys != own and option.cost < bar + _HOPELESS:
                    singles.append(
                        (rank, option.cost - bar, draft.changed(names, chosen, option.coefficients))
                    )
                    if not rank:
                        together, changes = together.changed(names, chosen, option.coefficients), changes + 1
        if changes > 1:
            yield together
        mesh = estimate.grid.mesh
        affordable = int(
            np.clip(100 * _WORK / (mesh.size * mesh.stride**2), 0 if changes > 1 else 1, _TRIALS)
        )
        yield from (changed for *_, changed in sorted(singles, key=lambda single: single[1])[:affordable])

    def regressions(
        self, draft: Draft, estimate: Estimate, apart: bool = False
    ) -> Iterator[tuple[list[str], Rows]]:
        """One for each group of functions. An equation taken `apart` has the other states given."""
        problem, whole = draft.problem, None
        coupled = len(estimate.counts) < len(problem.solution) or (
            not apart and estimate.grid.mesh.size < _WORK / 1000
        )
        for names in groups_of(problem):
            if (lines := lines_of(problem, names)) and not coupled:
                linear = estimate.linearised(lines)
            else:
                linear = whole = whole or estimate.linearised()
            if np.isfinite(linear.undamped).all():
                yield names, rows_of(estimate, linear, names, self.worth(estimate), _AMBITION[apart])

    def _offered(
        self,
        draft: Draft,
        names: Sequence[str],
        rows: Rows,
        estimate: Estimate,
        made: dict[tuple, list[Candidate]],
    ) -> list[Candidate]:
        """`made` keeps the grammar's terms, for other functions of the same arguments."""
        problem, found = draft.problem, list[Candidate]()
        most = int(np.clip(_WORK / len(rows.target) / len(names), 40 if self.shortlist else 400, 1500))
        records, fields = estimate.grid.records, list(problem.solution)
        starts = {variable(*problem.axes): records.ends[:, 0]}
        for k, seen in records.readings.items():
            firsts = np.array([span.start for span in seen.records if span.stop > span.start])
            starts[variable(fields[k])] = seen.values[firsts[~estimate.wild[k][firsts]]]
        for name in names:
            # No collocation point lies at a start, where a formula must be finite too.
            reach = [
                np.r_[s, starts.get(a, [])] for a, s in zip(problem.unknowns[name], rows.arguments[name])
            ]
            if (key := (problem.unknowns[name], len(reach[0]), most)) not in made:
                made[key] = self.learner.candidates(problem, name, reach, most)
            own = [Candidate(name, term.factors, term.atoms, term.price) for term in made[key]]
            alike = [
                t for t in draft.terms if t.atoms and problem.unknowns[t.unknown] == problem.unknowns[name]
            ]
            grown = [more for term in alike if term.unknown == name for more in extensions(term, own)]
            listed = [term for term in self.shortlist if term.unknown == name]
            every = [*(replace(term, unknown=name) for term in alike), *own, *grown[: most // 4], *listed]
            # A term may come twice with kinks of different softness, which must not pass for two terms.
            found += {(term.key, term.inner): term for term in reversed(every)}.values()
        return found
