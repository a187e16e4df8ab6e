"""Held-out predictions beside the truth: residuals, scores and a verdict."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchfgp import scores
from torchfgp._checks import as_numpy, require_fraction
from torchfgp._support import listing
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.predictions import HeldOut
from torchfgp.analysis.runs import RunTable
from torchfgp.analysis.text import json_number, percent, text_table
from torchfgp.emulators.evidence import nan_variance
from torchfgp.ensemble.inputs import InputSpace

ACCURATE = 0.9  # the share of variance that a good emulator explains
_SLACK = 0.02  # coverage may fall short by this, and by some standard errors:
_ERRORS = 2  # overall
_ERRORS_AT_A_LEVEL = 3  # and at one level of a categorical input, of which many may be tested
_CAUTIOUS = 0.4  # standardised residuals this small mean that the intervals are wider than they need be
_LEAST_SIGNAL = 0.05  # the share of the variance that must be left once noise is taken out, for Q² to mean anything
_FEW_RUNS = 20
_FEW_AT_A_LEVEL = 8


class LevelScores(NamedTuple):
    """The held-out runs at one level of a categorical input."""

    name: str
    runs: int
    rmse: float
    coverage: float
    coverage_error: float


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
    _runs: RunTable
    _predicted: HeldOut
    _shape: tuple[int, ...]
    _domain: Domain
    _noise_sd: float = 0.0
    _baseline: Tensor | float = 0.0  # what is known of each run without an emulator: its site's mean
    _inputs: InputSpace | None = None
    _measured_noise: Tensor | None = None  # each output's variance (D,) between repeats, on the emulator's scale
    _advice: str = ""  # what came of trying another transform

    @property
    def rows(self) -> list[int]:
        """Each run's row in the arrays that it came from."""
        return self._runs.rows.tolist()

    @property
    def ids(self) -> list[str] | None:
        """Each run's id, if the runs have any."""
        ids = self._runs.ids
        return None if ids is None else [ids[row] for row in self.rows]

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
        sd = self._predicted.sd
        known = (sd == 0) & (self._errors.abs() <= 1e-12 * self._scaled.abs())
        return (self._errors / sd).masked_fill(known | (not self._has_intervals), math.nan)

    @cached_property
    def _has_intervals(self) -> bool:
        return bool((self._predicted.sd > 0).any())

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
        return _share(*self._covered(self.level if level is None else require_fraction(level, "level")))

    @cached_property
    def explained(self) -> float:
        """Q²: one less the squared error over the variance between runs, on the emulator's scale.

        Variances are summed along a curve or a field. The outputs of a vector count equally.
        """
        return self._explained(self._errors, self._variance)

    def _explained(self, errors: Tensor, variance: Tensor, noise: Tensor | float = 0.0) -> float:
        """Q² from errors (T, D) and variances (D,), of the part of those that is not `noise`."""
        weights = self._domain.pooling(variance)
        missed = (weights * (errors.square().nanmean(0).nan_to_num(0, math.inf) - noise)).nansum()
        total = float(weights @ (variance - noise))
        return 1 - max(0.0, float(missed)) / total if total > _LEAST_SIGNAL * float(weights @ variance) else math.nan

    @cached_property
    def _explained_in_own_units(self) -> float:
        truth = self._runs.y
        return self._explained(self._predicted.mean - truth, nan_variance(truth - self._baseline))

    @cached_property
    def _explained_signal(self) -> float:
        """Q² of the mean response, where the noise was measured; otherwise NaN."""
        noise = self._measured_noise
        return math.nan if noise is None else self._explained(self._errors, self._variance, noise)

    @cached_property
    def scores(self) -> dict[str, float]:
        """The scores by name. `rmse`, `output_sd`, `crps` and `interval_score` are in the user's units."""
        predicted = self._predicted
        truth = self._runs.y
        coverage, error = self.coverage()
        spread = nan_variance(truth - self._baseline)[~truth.isnan().all(0)]
        return {
            "rmse": float(scores.rmse(predicted, truth)),
            "output_sd": float(spread.mean().sqrt()),
            "explained": self.explained,
            "coverage": coverage,
            "coverage_error": error,
            "residual_rms": float(self._residuals.square().nanmean().sqrt()),
            "crps": float(scores.crps(predicted, truth)),
            "interval_score": float(scores.interval_score(self._interval, truth, level=self.level)),
            "proper_score": float(scores.proper_score(predicted, truth)),
        }

    @cached_property
    def _levels(self) -> list[LevelScores]:
        """The scores at each level of each categorical input."""
        inputs = self._inputs
        if inputs is None:
            return []
        inside, counted = self._covered(self.level)
        squares = (self._predicted.mean - self._runs.y).square()
        found = []
        for column in inputs.categorical.nonzero()[:, 0].tolist():
            for value in self.x[:, column].unique().tolist():
                own = self.x[:, column] == value
                name = f"{self.labels[column]} = {inputs.label_of(column, value)}"
                rmse = float(squares[own].nanmean().sqrt())
                found.append(LevelScores(name, int(own.sum()), rmse, *_share(inside[own], counted[own])))
        return found

    def _falls_short(self, coverage: float, error: float, errors: float) -> bool:
        """Whether a coverage is too low by more than so many standard errors."""
        return coverage + errors * (0.0 if math.isnan(error) else error) < self.level - _SLACK

    @cached_property
    def _uncovered_levels(self) -> list[LevelScores]:
        judged = [one for one in self._levels if one.runs >= _FEW_AT_A_LEVEL]
        return [one for one in judged if self._falls_short(one.coverage, one.coverage_error, _ERRORS_AT_A_LEVEL)]

    @cached_property
    def _too_narrow(self) -> bool:
        return self._falls_short(*self.coverage(), _ERRORS)

    @property
    def _overconfident(self) -> bool:
        return self._too_narrow or bool(self._uncovered_levels)

    @property
    def _dominant_run(self) -> int | None:
        """The position of a run that holds most of the squared error of an inaccurate emulator, if one does."""
        squares = self._run_errors.square().nan_to_num()
        dominates = len(squares) >= _FEW_RUNS and squares.max() > squares.sum() / 2
        return int(squares.argmax()) if dominates and self._inaccurate else None

    @property
    def _lost_in_transform(self) -> bool:
        """Whether the means, mapped back to the user's units, are worse than the mean run."""
        return self._predicted.transform is not None and self._explained_in_own_units < 0

    @property
    def _inaccurate(self) -> bool:
        return not (self.explained >= ACCURATE or self._explained_signal >= ACCURATE) or self._lost_in_transform

    @property
    def good(self) -> bool:
        """Whether 90% of the variance, less any measured noise, is explained, and intervals are not too narrow."""
        return not (self._inaccurate or self._overconfident)

    @property
    def _judgement(self) -> str:
        if math.isnan(self.explained):
            return "cannot be judged"
        faults = ["inaccurate"] * self._inaccurate + ["overconfident"] * self._overconfident
        return f"is {' and '.join(faults) or 'good'}"

    @property
    def _reasons(self) -> str:
        if math.isnan(self.explained):
            return "The held-out outputs do not vary. Score more runs."
        few = [f"With {len(self.x)} runs these figures are rough."] * (len(self.x) < _FEW_RUNS)
        return " ".join([*self._on_accuracy(), self._on_coverage(), *few])

    @property
    def headline(self) -> str:
        """The verdict in a few words."""
        return f"The emulator {self._judgement}"

    @property
    def verdict(self) -> str:
        """`good` in a few sentences, with the reasons and the remedies."""
        return f"{self.headline}. {self._reasons}"

    def _on_accuracy(self) -> list[str]:
        said = [f"It explains {percent(max(0.0, self.explained))} of the variance between held-out runs."]
        if self._predicted.transform is not None:
            own = percent(max(0.0, self._explained_in_own_units))
            said = [f"{said[0][:-1]} on the transformed scale, and {own} in your units."]
        if self._domain.kind == "vector":
            noise = 0.0 if self._measured_noise is None else self._measured_noise
            signal = self._variance - noise
            poor = (self._errors.square().nanmean(0) - noise > (1 - ACCURATE) * signal) & (signal > 0)
            if names := [self._domain.label(output) for output in poor.nonzero()[:, 0].tolist()]:
                said.append(f"Less than {ACCURATE:.0%} is explained for {listing(names, 5)}.")
        if not math.isnan(self._explained_signal):
            signal_share = max(0.0, self._explained_signal)
            share = "over 99%" if signal_share > 0.99 else f"{signal_share:.0%}"  # the noise is itself an estimate
            said.append(f"Of the variance that is not the simulator's measured noise, it explains {share}.")
        elif self._noise_sd:
            said.append(
                f"The fit takes part of the error, with sd {self._noise_sd:.3g}, for the simulator's own noise."
            )
        if self._lost_in_transform:
            said.append("Mapped back to your units, its means are worse than the mean run.")
        if (worst := self._dominant_run) is not None:
            said.append(f"Most of the error is in {self._name(worst)}; check that it is not corrupt.")
        if self._advice:
            said.append(self._advice)
        if self._inaccurate:
            unmeasured_noise = self._noise_sd and self._measured_noise is None
            repeat = " Repeat some runs to measure the noise." if unmeasured_noise else ""
            said.append(f"Add runs, or narrow the inputs' ranges.{repeat}")
        return said

    def _on_coverage(self) -> str:
        if not self._has_intervals:
            return "It states no uncertainty, so only its accuracy is judged."
        said = f"Its {100 * self.level:.4g}% intervals cover {self.coverage()[0]:.1%} of the held-out values"
        if self._too_narrow:
            return f"{said}, so they are too narrow: expect larger errors than they state."
        if self._uncovered_levels:
            where = listing([f"{one.coverage:.0%} where {one.name}" for one in self._uncovered_levels], 5)
            return f"{said}, but only {where}; add runs there."
        if self._residuals.square().nanmean() < _CAUTIOUS**2 and self.coverage()[0] > self.level:
            return f"{said}, and are wider than they need be."
        return f"{said}."

    def to_dict(self) -> dict[str, Any]:
        """The verdict and the scores as plain values that JSON can hold; an undefined score is None."""
        words = {"method": self.method, "good": self.good, "verdict": self.verdict, "caveat": self.caveat}
        numbers = {name: json_number(value) for name, value in self.scores.items()}
        return words | {"runs": len(self.x), "level": self.level} | numbers

    def to_pandas(self) -> Any:
        """A data frame with each run's inputs, RMSE, coverage and largest residual, indexed by its id or its row."""
        import pandas

        inside, counted = self._covered(self.level)
        largest = self._residuals.abs().nan_to_num(0, math.inf).amax(1)
        rmse = scores.rmse(self._predicted, self._runs.y, per_run=True)
        inputs = pandas.DataFrame(as_numpy(self.x), columns=self.labels)
        own = {"rmse": as_numpy(rmse), "coverage": as_numpy(inside / counted), "largest_residual": as_numpy(largest)}
        table = pandas.concat(
            [self._inputs.to_frame(self.x) if self._inputs else inputs, pandas.DataFrame(own)], axis=1
        )
        return table.set_axis(pandas.Index(self.ids or self.rows, name="run" if self.ids else "row"))

    def _name(self, position: int) -> str:
        """One of the T runs, in words."""
        return f"run {self.ids[position]}" if self.ids else f"row {self.rows[position]}"

    def _table(self) -> list[list[str]]:
        found = self.scores
        rows = [
            ["Held out", f"{len(self.x):,} runs, {self.method}"],
            ["RMSE", f"{found['rmse']:.3g}"],
            ["Sd between runs", f"{found['output_sd']:.3g}"],
            ["Variance explained", percent(self.explained)],
        ]
        if self._noise_sd:
            scale = "" if self._predicted.transform is None else ", transformed"
            rows.append(
                [
                    f"Noise sd ({'estimated' if self._measured_noise is None else 'measured'}{scale})",
                    f"{self._noise_sd:.3g}",
                ]
            )
        if not self._has_intervals:
            return rows
        coverage = f"{found['coverage']:.1%} +/- {found['coverage_error']:.1%}"
        return [
            *rows,
            [f"Coverage of {100 * self.level:.4g}% intervals", coverage],
            ["RMS standardised residual", f"{found['residual_rms']:.3g}"],
            ["CRPS", f"{found['crps']:.3g}"],
            ["Interval score", f"{found['interval_score']:.3g}"],
        ]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [text_table(self._table()), self.verdict, self.caveat]))


def _share(inside: Tensor, counted: Tensor) -> tuple[float, float]:
    """The share of cells that are inside, from each run's counts (T,), and its standard error between runs."""
    share = inside.sum() / counted.sum()
    runs = len(inside)
    error = ((inside - share * counted).square().sum() * runs / (runs - 1 or math.nan)).sqrt() / counted.sum()
    return float(share), float(error)
