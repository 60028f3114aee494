"""The verdict on a law with process noise, from the errors of its forecasts one reading ahead."""

from collections.abc import Mapping
from dataclasses import dataclass

from kpde.numerics.noise import PATTERNED
from kpde.problem.structure import DATA, Problem
from kpde.trust.texts import percent
from kpde.trust.verdict import Finding


@dataclass(frozen=True)
class Dependence:
    """What predicts the innovations best, and the `share` of their variance that its kind explains."""

    on: str
    share: float


@dataclass(frozen=True)
class InnovationTest:
    """Of one field's innovations.

    Attributes:
        size: Their root mean square, in the field's units.
        ratio: That of the innovations over their stated deviations.
        on_the_past: Their dependence on earlier innovations or inputs, if chance does not explain it.
        on_the_state: The same for a product of the states and inputs.
    """

    count: int
    size: float
    ratio: float
    on_the_past: Dependence | None
    on_the_state: Dependence | None

    @property
    def share(self) -> float:
        return max((one.share for one in (self.on_the_past, self.on_the_state) if one), default=0.0)


def are_white(tests: Mapping[str, InnovationTest]) -> bool:
    return not any(test.share for test in tests.values())


def are_nearly_white(tests: Mapping[str, InnovationTest]) -> bool:
    """Whether no field's innovations depend on anything so much that the eye would see it."""
    return all(test.share < PATTERNED**2 for test in tests.values())


def innovation_findings(problem: Problem, tests: Mapping[str, InnovationTest]) -> list[Finding]:
    """Of the field whose innovations are the least white, and of each whose are of the wrong size."""
    findings, kinds = [], (*problem.noise.values(), *(problem.process_noise or {}).values())
    stated = any(isinstance(kind, float) or kind in (DATA, "poisson") for kind in kinds)
    for name, test in tests.items() if stated else ():
        allowed = 1.2 + 3 / (2 * max(test.count, 1)) ** 0.5
        if test.count and not 1 / allowed < test.ratio < allowed:
            reason = f"The one-step errors of {name} are {test.ratio:.2g} times what the stated noise gives."
            advice = (
                "The standard errors and bands are then wrong too. Check the sizes, or let kpde fit them."
            )
            findings.append(Finding("doubtful", "stated_noise", reason, advice))
    name = max(tests, key=lambda name: tests[name].share)
    if tests[name].share:
        return [_not_white(name, tests[name]), *findings]
    sizes = ", ".join(f"{test.size:.2g} in {name}" for name, test in list(tests.items())[:5])
    return [Finding("good", "misfit", f"The one-step errors are white, and about {sizes}."), *findings]


def _not_white(name: str, test: InnovationTest) -> Finding:
    """A missing term also makes each error like the last. So it is named if it explains nearly as much."""
    lead = f"The one-step errors of {name} are not white:"
    if (term := test.on_the_state) and term.share > 0.9 * test.share:
        reason = (
            f"{lead} terms that the law lacks, such as {term.on}, explain {percent(term.share)} of their "
            "variance. The disturbance is hiding them."
        )
        return Finding("doubtful", "missing_term", reason, "Add such a term, or an unknown function.")
    assert test.on_the_past
    reason = (
        f"{lead} {test.on_the_past.on} predict {percent(test.share)} of their variance. So a state or a dead "
        "time is missing, or the disturbance has a memory of its own."
    )
    return Finding(
        "doubtful", "missing_state", reason, "Add a hidden field, or process noise on another field."
    )
