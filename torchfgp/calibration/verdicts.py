"""The three verdicts on a posterior, as values that a summary, a command and a report can all show."""

import dataclasses
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Limit: TypeAlias = Literal["noise", "emulator", "discrepancy", "prior", "unknown"]
_WRAPPER = textwrap.TextWrapper(100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)


@dataclass(frozen=True, repr=False)
class Verdict:
    """The answer to one question about a posterior.

    Attributes:
        question: What was asked.
        good: Whether all is well; None if that could not be judged.
        headline: The answer in a few words.
        findings: The evidence, a sentence each.
        advice: What to try, a sentence each.
    """

    question: str
    good: bool | None
    headline: str
    findings: list[str]
    advice: list[str]

    def __repr__(self) -> str:
        paragraphs = [" ".join(sentences) for sentences in (self.findings, self.advice) if sentences]
        indented = [_WRAPPER.fill(text) for text in paragraphs]
        return "\n".join([f"{self.question} {self.headline}.", *indented])


@dataclass(frozen=True)
class Miss:
    """One measured value beside the calibrated model's, both in the user's units.

    Attributes:
        label: Where it lies, in words.
        emulator: Which emulator it belongs to, counted from 0.
        experiment: Its row among that emulator's measurements, counted from 0.
        measured: The value.
        predicted: The simulator's plus the discrepancy's posterior mean.
        deviations: Measured less predicted, in standard deviations.
    """

    label: str
    emulator: int
    experiment: int
    measured: float
    predicted: float
    deviations: float

    def __str__(self) -> str:
        return f"{self.label} ({self.measured:.4g} against {self.predicted:.4g}, {abs(self.deviations):,.1f} sd)"


@dataclass(frozen=True, repr=False)
class FitVerdict(Verdict):
    """Whether the calibrated model fits the measurements.

    Attributes:
        chi_square: The residuals' squared distance under the likelihood; about `count` for a model that fits.
        count: How many values were measured.
        gross: Whether the misfit is large enough to be among `Posterior.problems`.
        worst: The values that are missed by most, the worst first.
    """

    chi_square: float
    count: int
    gross: bool
    worst: list[Miss]


@dataclass(frozen=True, repr=False)
class LimitVerdict(Verdict):
    """What sets the posterior's width. It is not `good` where more runs of the simulator would narrow it.

    Attributes:
        by: "noise", "emulator", "discrepancy" or "prior"; "unknown" if there are no draws.
        narrowing: For each parameter, how many times narrower a perfect emulator would make it, to first order.
    """

    by: Limit
    narrowing: dict[str, float]


@dataclass(frozen=True, repr=False)
class Verdicts:
    """What `Posterior.verdicts` holds. It prints as text, and iterates over its three members.

    Attributes:
        sampling: Did sampling converge?
        fit: Does the calibrated model fit the measurements?
        limit: What limits the answer?

    Example:
        >>> if posterior.verdicts.limit.by == "emulator":
        ...     runs = torchfgp.suggest(emulator, n=20, integration=posterior)
    """

    sampling: Verdict
    fit: FitVerdict
    limit: LimitVerdict

    def __iter__(self) -> Iterator[Verdict]:
        return iter((self.sampling, self.fit, self.limit))

    def to_dict(self) -> dict[str, Any]:
        """Nested dicts and lists of text and numbers."""
        return dataclasses.asdict(self)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self))


def sentence(clause: str) -> str:
    """A clause with a capital and a full stop."""
    return clause[:1].upper() + clause[1:].removesuffix(".") + "."
