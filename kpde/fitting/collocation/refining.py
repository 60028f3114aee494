"""Refinement of what step (ii) learned, with a second start where the first leads nowhere."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpde.fitting.collocation.learning import JUDGED_PAIRS, Evidence, Learned, pilot_law
from kpde.fitting.collocation.loop import Refined, refine, rough_start
from kpde.fitting.collocation.validation import roughness, solve_error
from kpde.learners import Learner, Table
from kpde.learners.selection import Choice, Menu
from kpde.smoothing.cases import Case
from kpde.solvers.collocation import Engine, windows

_ACCURATE = 1e-5
_UNEXPLAINED = 0.02
_TIMES_THE_NOISE = 1.6


def refine_learned(
    engine: Engine,
    cases: Sequence[Case],
    tables: list[Table],
    learner: Learner,
    learned: Learned,
    evidence: Evidence,
) -> tuple[Refined, float | None]:
    """The refined law, and its error on held-out pairs if there are any.

    Solutions may be so sensitive that they are nearly linear in θ only close to the right law. If the
    error stays well above the noise, a rough start is tried, on short windows where the problem marches.
    A coefficient that has crossed zero seldom returns, so a degenerate law is tried again from a linear one.
    """

    def menu(choice: Choice) -> Menu:
        return [
            item
            for table, start in zip(tables, learned.proposals)
            for item in learner.menu(table, engine.problem, start, own_choice(choice, table))
        ]

    def error_of(refined: Refined) -> float:
        return solve_error(engine, cases[:JUDGED_PAIRS], refined.held_out or [refined.law])

    choice = {key: value for proposal in learned.proposals for key, value in proposal.choice.items()}
    best = refine(engine, cases, learned.law, evidence.pilot, choice, menu)
    error = error_of(best)
    if best.degenerate and error > _ACCURATE:
        linear = pilot_law(evidence.tables, flexible=False)
        second = refine(engine, cases, linear, linear, choice, menu)
        if second.choice and (lower := error_of(second)) < error:
            best, error = second, lower
    noise = float(np.mean([roughness(case) for case in cases[:JUDGED_PAIRS]]))
    if error > max(_UNEXPLAINED, _TIMES_THE_NOISE * noise):
        local, pieces = engine, cases
        if windows.marches(engine.problem):
            local = Engine(windows.continued(engine.problem), engine.solver, engine.levels)
            pieces = windows.shortened(local.problem, cases)
        if start := rough_start(local, pieces, learned.law, choice, menu):
            law, chosen = start
            second = refine(engine, cases, law, best.law, chosen, menu)
            if (lower := error_of(second)) < error:
                best, error = replace(second, choice=second.choice or chosen), lower
    return best, error if best.held_out else None


def own_choice(choice: Choice, table: Table) -> Choice:
    """The part of a choice that concerns this table's unknown function."""
    return {key: setting for key, setting in choice.items() if key[0] == table.unknown}
