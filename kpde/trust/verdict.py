"""What kpde thinks of a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

Grade = Literal["good", "doubtful", "poor"]
GRADES: tuple[Grade, ...] = ("good", "doubtful", "poor")


@dataclass(frozen=True)
class Finding:
    """One piece of evidence. `cause` is a fixed word for programs; `reason` and `advice` are sentences."""

    grade: Grade
    cause: str
    reason: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.reason} {self.advice}".strip()


@dataclass(frozen=True)
class Verdict:
    """Whether a fit is good, doubtful or poor, why, and what to try.

    Attributes:
        findings: The evidence, the gravest first.
        misfit: For each measured field, the model's distance from the readings, over their spread.
        noise: The same for the readings' noise, as their roughness shows it.
        model_error: The part of the misfit that no noise explains. A band has it, or process noise.
        spread: The standard deviation of the field's readings, in its own units.
    """

    findings: tuple[Finding, ...] = ()
    misfit: dict[str, float] = field(default_factory=dict)
    noise: dict[str, float] = field(default_factory=dict)
    model_error: dict[str, float] = field(default_factory=dict)
    spread: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, findings: Iterable[Finding], **figures: dict[str, float]) -> "Verdict":
        return cls(tuple(sorted(findings, key=lambda finding: -GRADES.index(finding.grade))), **figures)

    @property
    def grade(self) -> Grade:
        return max((finding.grade for finding in self.findings), key=GRADES.index, default="good")

    @property
    def causes(self) -> tuple[str, ...]:
        """What keeps the fit from being good."""
        return tuple(dict.fromkeys(f.cause for f in self.findings if f.grade != "good"))

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each doubt. The first has the grade."""
        doubts = [str(finding) for finding in self.findings if finding.grade != "good"]
        return (f"The fit is {self.grade}. {doubts[0]}", *doubts[1:]) if doubts else ()

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` reads."""
        return {"grade": self.grade} | asdict(self) | {"findings": list(map(asdict, self.findings))}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "Verdict":
        findings = tuple(Finding(**finding) for finding in plain["findings"])
        if strange := [finding.grade for finding in findings if finding.grade not in GRADES]:
            raise ValueError(f"{strange[0]!r} is no grade")
        keys = ("misfit", "noise", "model_error", "spread")
        return cls(findings, *({name: float(value) for name, value in plain[key].items()} for key in keys))

    def __str__(self) -> str:
        return "\n".join([f"Verdict: {self.grade}", *(f"  {finding}" for finding in self.findings)])
