"""What kpde thinks of a fit."""

from collections.abc import Mapping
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
        noise: The same for the readings' noise, as estimated without the law.
    """

    findings: tuple[Finding, ...] = ()
    misfit: dict[str, float] = field(default_factory=dict)
    noise: dict[str, float] = field(default_factory=dict)

    @property
    def grade(self) -> Grade:
        return max((finding.grade for finding in self.findings), key=GRADES.index, default="good")

    @property
    def causes(self) -> tuple[str, ...]:
        """What keeps the fit from being good."""
        return tuple(dict.fromkeys(f.cause for f in self.findings if f.grade != "good"))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"The fit is {f.grade}. {f}" for f in self.findings if f.grade != "good")

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` reads."""
        findings = [asdict(finding) for finding in self.findings]
        return {"grade": self.grade, "findings": findings, "misfit": self.misfit, "noise": self.noise}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "Verdict":
        findings = tuple(Finding(**finding) for finding in plain["findings"])
        if strange := [finding.grade for finding in findings if finding.grade not in GRADES]:
            raise ValueError(f"{strange[0]!r} is no grade")
        misfit, noise = ({n: float(v) for n, v in plain[key].items()} for key in ("misfit", "noise"))
        return cls(findings, misfit, noise)

    def __str__(self) -> str:
        return "\n".join([f"Verdict: {self.grade}", *(f"  {finding}" for finding in self.findings)])
