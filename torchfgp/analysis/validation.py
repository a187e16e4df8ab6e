"""Held-out predictions beside the truth: residuals, scores and a verdict."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgp import scores
from torchfgp._checks import as_numpy, require_fraction
from torchfgp._support import listing
from torchfgp.analysis._ensemble import Domain, Ensemble, json_number, nan_variance, text_table
from torchfgp.emulators.prediction import student_quantile

ACCURATE = 0.9  # the share of variance that a good emulator explains
_SLACK = 0.02  # coverage may fall short by this and two standard errors
_CAUTIOUS = 0.4  # standardised residuals this small mean that the intervals are wider than they need be
_FEW_RUNS = 20


class HeldOut(NamedTuple):
    """Predictions (T, D) of T runs, perhaps by several emulators, in the form that `scores` takes."""

    mean: Tensor  # in the user's units
    variance: Tensor
    centre: Tensor  # on the emulator's scale
    sd: Tensor
    dof: Tensor  # (T,)
    transform: Any

    @classmethod
    def of(cls, prediction: Any) -> "HeldOut":
        """Expand an emulator's prediction."""
        outputs, plain = prediction.outputs, prediction
        if outputs.transform is not None:
            plain = copy.copy(prediction)
            plain.outputs = dataclasses.replace(outputs, transform=None)
        parts = (prediction.mean, prediction.variance, plain.mean, plain.sd)
        mean, variance, centre, sd = (part.detach().reshape(len(part), -1) for part in parts)
        return cls(mean, variance, centre, sd, torch.full_like(mean[:, 0], outputs.dof), outputs.transform)

    @classmethod
    def joined(cls, parts: list["HeldOut"], order: Tensor) -> "HeldOut":
        """Several, end to end and then reordered."""
        mean, variance, centre, sd, dof = (torch.cat([part[i] for part in parts])[order] for i in range(5))
        return cls(mean, variance, centre, sd, dof, parts[0].transform)

    def reach(self, level: float) -> Tensor:
        """How many standard deviations (T, 1) a central interval extends."""
        values, which = self.dof.unique(return_inverse=True)
        return self.dof.new_tensor([student_quantile(dof, 0.5 + level / 2) for dof in values.tolist()])[which, None]

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """The ends (T, D) of the central intervals."""
        half = self.reach(level) * self.sd
        if self.transform is None:
            return self.centre - half, self.centre + half
        one, other = self.transform.inverse(self.centre - half), self.transform.inverse(self.centre + half)
        return torch.minimum(one, other), torch.maximum(one, other)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """T runs, each predicted without it. It prints as a short report. Arrays over outputs have shape (T, *shape).

    Attributes:
        method: How the runs were held out, such as "leave-one-out".
        caveat: What the predictions still owe to the runs that they are scored on; empty if nothing.
        level: The probability of the intervals.
        labels: The inputs' names.
    """

    method: str
    caveat: str
    level: float
    labels: list[str]
    _runs: Ensemble
    _predicted: HeldOut
    _shape: tuple[int, ...]
    _domain: Domain
    _noise_sd: float = 0.0
    _baseline: Tensor | float = 0.0  # what is known of each run without an emulator: its site's mean

    @property
    def rows(self) -> list[int]:
        """Each run's row in the arrays that it came from."""
        return self._runs.rows.tolist()

    @property
    def x(self) -> Tensor:
        """The runs' inputs (T, d)."""
        return self._runs.x

    @property
    def truth(self) -> Tensor:
        """The simulator's outputs, with NaN where they are missing."""
        return self._runs.y.reshape(-1, *self._shape)

    @property
    def mean(self) -> Tensor:
        """The predicted outputs."""
        return self._predicted.mean.reshape(-1, *self._shape)

    @property
    def low(self) -> Tensor:
        """The lower ends of the intervals."""
        return self._interval[0].reshape(-1, *self._shape)

    @property
    def high(self) -> Tensor:
        """The upper ends of the intervals."""
        return self._interval[1].reshape(-1, *self._shape)

    @property
    def residuals(self) -> Tensor:
        """(truth - prediction) / sd on the emulator's scale; NaN where the truth is missing or a known constant."""
        return self._residuals.reshape(-1, *self._shape)

    @cached_property
    def _interval(self) -> tuple[Tensor, Tensor]:
        return self._predicted.interval(self.level)

    @cached_property
    def _scaled(self) -> Tensor:
        transform = self._predicted.transform
        return self._runs.y if transform is None else transform.forward(self._runs.y)

    @cached_property
    def _errors(self) -> Tensor:
        return self._scaled - self._predicted.centre

    @cached_property
    def _variance(self) -> Tensor:
        return nan_variance(self._scaled - self._baseline)

    @cached_property
    def _residuals(self) -> Tensor:
        known = (self._predicted.sd == 0) & (self._errors.abs() <= 1e-12 * self._scaled.abs())
        return (self._errors / self._predicted.sd).masked_fill(known, math.nan)

    @cached_property
    def _run_errors(self) -> Tensor:
        """Each run's root mean square error (T,), with the outputs pooled as for `explained`."""
        return (self._errors.square() * self._domain.pooling(self._variance)).nanmean(1).sqrt()

    def _covered(self, level: float) -> tuple[Tensor, Tensor]:
        """How many of each run's cells (T,) lie inside the intervals, and how many count."""
        inside = self._residuals.abs() <= self._predicted.reach(level)
        return inside.sum(1).double(), (~self._residuals.isnan()).sum(1).double()

    def coverage(self, level: float | None = None) -> tuple[float, float]:
        """The share of the truth inside the intervals, and its standard error, for which a run counts only once."""
        inside, counted = self._covered(self.level if level is None else require_fraction(level, "level"))
        share, runs = inside.sum() / counted.sum(), len(inside)
        error = ((inside - share * counted).square().sum() * runs / (runs - 1 or math.nan)).sqrt() / counted.sum()
        return float(share), float(error)

    @cached_property
    def explained(self) -> float:
        """Q²: one less the squared error over the variance between runs, on the emulator's scale.

        Variances are summed along a curve or a field. The outputs of a vector count equally.
        """
        weights = self._domain.pooling(self._variance)
        total = float(weights @ self._variance)
        return 1 - float(weights @ self._errors.square().nanmean(0).nan_to_num()) / total if total else math.nan

    @cached_property
    def scores(self) -> dict[str, float]:
        """The scores by name. `rmse`, `output_sd`, `crps` and `interval_score` are in the user's units."""
        predicted, truth, (coverage, error) = self._predicted, self._runs.y, self.coverage()
        return {
            "rmse": float(scores.rmse(predicted, truth)),
            "output_sd": float(nan_variance(truth - self._baseline).mean().sqrt()),
            "explained": self.explained,
            "coverage": coverage,
            "coverage_error": error,
            "residual_rms": float(self._residuals.square().nanmean().sqrt()),
            "crps": float(scores.crps(predicted, truth)),
            "interval_score": float(scores.interval_score(self._interval, truth, level=self.level)),
            "proper_score": float(scores.proper_score(predicted, truth)),
        }

    @cached_property
    def _overconfident(self) -> bool:
        coverage, error = self.coverage()
        return coverage + 2 * (0.0 if math.isnan(error) else error) < self.level - _SLACK

    @cached_property
    def _lost_in_transform(self) -> bool:
        """Whether the means, mapped back to the user's units, are worse than the mean run."""
        if self._predicted.transform is None:
            return False
        truth = self._runs.y
        squares = (self._predicted.mean - truth).square().nanmean(0).nan_to_num(0, math.inf)
        variance = nan_variance(truth)
        return bool((squares - variance) @ self._domain.pooling(variance) > 0)

    @property
    def _inaccurate(self) -> bool:
        return not self.explained >= ACCURATE or self._lost_in_transform

    @property
    def good(self) -> bool:
        """Whether at least 90% of the variance is explained, and the intervals are not clearly too narrow."""
        return not (self._inaccurate or self._overconfident)

    @property
    def headline(self) -> str:
        """The verdict in a few words."""
        if math.isnan(self.explained):
            return "The emulator cannot be judged"
        faults = ["inaccurate"] * self._inaccurate + ["overconfident"] * self._overconfident
        return f"The emulator is {' and '.join(faults) or 'good'}"

    @property
    def verdict(self) -> str:
        """`good` in a few sentences, with the reasons and the remedies."""
        if math.isnan(self.explained):
            return f"{self.headline}: the held-out outputs do not vary. Score more runs."
        few = [f"With {len(self.x)} runs these figures are rough."] * (len(self.x) < _FEW_RUNS)
        return " ".join([f"{self.headline}.", *self._on_accuracy(), self._on_coverage(), *few])

    def _on_accuracy(self) -> list[str]:
        scale = "" if self._predicted.transform is None else ", on the transformed scale"
        said = [f"It explains {percent(max(0.0, self.explained))} of the variance between held-out runs{scale}."]
        if self._domain.kind == "vector":
            poor = (self._errors.square().nanmean(0) > (1 - ACCURATE) * self._variance) & (self._variance > 0)
            if names := [self._domain.label(output) for output in poor.nonzero()[:, 0].tolist()]:
                said.append(f"Less than {ACCURATE:.0%} is explained for {listing(names, 5)}.")
        if self._noise_sd:
            said.append(
                f"The fit takes part of the error, with sd {self._noise_sd:.3g}, for the simulator's own noise."
            )
        if self._lost_in_transform:
            said.append("Mapped back to your units, its means are worse than the mean run.")
        if self._inaccurate:
            which = "a" if self._predicted.transform is None else "another"
            said.append(f"Add runs, narrow the inputs' ranges, or try {which} transform of the outputs.")
        return said

    def _on_coverage(self) -> str:
        said = f"Its {100 * self.level:.4g}% intervals cover {self.coverage()[0]:.1%} of the held-out values"
        if self._overconfident:
            return f"{said}, so they are too narrow: expect larger errors than they state."
        if self._residuals.square().nanmean() < _CAUTIOUS**2 and self.coverage()[0] > self.level:
            return f"{said}, and are wider than they need be."
        return f"{said}."

    def to_dict(self) -> dict[str, Any]:
        """The verdict and the scores as plain values that JSON can hold; an undefined score is None."""
        words = {"method": self.method, "good": self.good, "verdict": self.verdict, "caveat": self.caveat}
        numbers = {name: json_number(value) for name, value in self.scores.items()}
        return words | {"runs": len(self.x), "level": self.level} | numbers

    def to_pandas(self) -> Any:
        """A data frame with each run's inputs, RMSE, coverage and largest residual, indexed by its row."""
        import pandas

        inside, counted = self._covered(self.level)
        largest = self._residuals.abs().nan_to_num(0, math.inf).amax(1)
        rmse = scores.rmse(self._predicted, self._runs.y, per_run=True)
        table = as_numpy(torch.column_stack([self.x, rmse, inside / counted, largest]))
        columns = [*self.labels, "rmse", "coverage", "largest_residual"]
        return pandas.DataFrame(table, index=pandas.Index(self.rows, name="row"), columns=columns)

    def _table(self) -> list[list[str]]:
        found = self.scores
        coverage = f"{found['coverage']:.1%} +/- {found['coverage_error']:.1%}"
        return [
            ["Held out", f"{len(self.x):,} runs, {self.method}"],
            ["RMSE", f"{found['rmse']:.3g}"],
            ["Sd between runs", f"{found['output_sd']:.3g}"],
            ["Variance explained", percent(self.explained)],
            [f"Coverage of {100 * self.level:.4g}% intervals", coverage],
            ["RMS standardised residual", f"{found['residual_rms']:.3g}"],
            ["CRPS", f"{found['crps']:.3g}"],
            ["Interval score", f"{found['interval_score']:.3g}"],
        ]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [text_table(self._table()), self.verdict, self.caveat]))


def percent(share: float) -> str:
    """A share with enough digits to tell it from 100%."""
    if share > 0.99999:
        return "over 99.999%"
    return f"{share:.{max(1, math.ceil(-math.log10(1 - share)) - 1) if share > 0 else 1}%}"
