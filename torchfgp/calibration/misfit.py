"""The second verdict: does the calibrated model fit the measurements?

Four tests look at each emulator's residuals: their size, single outliers, a pattern, and an inferred noise or
discrepancy that has swallowed the misfit. An emulator's errors have heavier tails than a normal's and are correlated,
so every test allows them several standard deviations: a false alarm would teach users to ignore a true one.

Letters: N measured values, Q posterior draws.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree

from torchfgp._checks import as_numpy
from torchfgp._support import listing
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.likelihood.measurements import Measurements, joined
from torchfgp.calibration.likelihood.term import Residuals
from torchfgp.calibration.problem import Problem
from torchfgp.calibration.verdicts import FitVerdict, Miss, sentence

QUESTION = "Does the calibrated model fit the measurements?"
_ALLOWANCE = 3.0  # the emulator's standard deviation counts this many times over
_CHANCE = 1e-4  # that one test finds fault with clean data
_DOUBTFUL_RATIO = 1.5  # of a chi-square to its expectation, however significant
_GROSS_RATIO = 3.0
_GROSS_DEVIATIONS = 8.0  # of one value
_SWAMPED = 10.0  # an inferred noise or discrepancy over the ensemble's whole spread
_PATTERN = 0.7  # the variance between neighbouring residuals over their own, below which they are not noise
_TRIMMED = 0.2  # the share of the values that may be outliers at once
_LEAST_FREEDOM = 3
_WORST = 5  # values that a verdict holds
_NAMED = 3  # and that a sentence names

_CHECK_VALUES = "check those values for typing errors and fill values, and set bad ones to NaN"
_ROBUST = "if such outliers are real, use noise='student'"
_CHECK_UNITS = "check the units of the measurements, their controls and their coords"
_CHECK_SD = "check sd, or leave it out so that the noise is inferred"


class Fault(NamedTuple):
    """What one test found: whether it is gross, a clause that describes it, and clauses of advice."""

    gross: bool
    finding: str
    advice: tuple[str, ...]


@dataclass(frozen=True)
class Assessment:
    """The verdict, and a clause with its remedy for each gross misfit."""

    verdict: FitVerdict
    problems: list[str]


def assess_fit(problem: Problem, values: np.ndarray) -> Assessment:
    """Judge the residuals at (Q, P + K) posterior draws."""
    if not len(values):
        return Assessment(FitVerdict(QUESTION, None, "Not judged", ["There are no draws."], [], 0.0, 0, False, []), [])
    checks = [_Check(problem, index, found) for index, found in enumerate(problem._residuals(values))]
    faults = [fault for check in checks for fault in check.faults()]
    gross = any(fault.gross for fault in faults)
    chi_square = sum(check.chi_square for check in checks)
    count = sum(len(check.miss) for check in checks)
    misses = [check.describe(row) for check in checks for row in check.ranked[:_WORST]]
    worst = sorted(misses, key=lambda miss: -abs(miss.deviations))[:_WORST]

    findings = [sentence(fault.finding) for fault in faults]
    if not faults:
        findings = [f"The chi-square is {chi_square:,.1f} on {count:,} value(s); the worst is {worst[0]}."]
        findings += [sentence(note) for check in checks for note in check.notes()]
    remedies = dict.fromkeys(clause for fault in faults for clause in fault.advice)
    headline = "No" if gross else "Not quite" if faults else "Yes"
    advice = [sentence(clause) for clause in remedies]
    verdict = FitVerdict(QUESTION, not faults, headline, findings, advice, chi_square, count, gross, worst)
    return Assessment(verdict, [f"{fault.finding}; {fault.advice[0]}" for fault in faults if fault.gross])


class _Check:
    """The residuals of one emulator, on the scale of its transform.

    Attributes:
        miss: (N,) measured less predicted, the discrepancy included.
        noise: (N,) the noise's variance.
        slack: (N,) the variance allowed to the emulator.
        scores: (N,) each miss in standard deviations of both and of the prediction's own uncertainty.
    """

    def __init__(self, problem: Problem, index: int, residuals: Residuals) -> None:
        plan, term = problem._plan, problem._terms[index]
        self.index = index
        self.residuals = residuals
        self.data: Measurements = term.data
        self.spread: np.ndarray = term.spread
        self.parameters = len(problem.names)
        self.prefix = f"emulator {index}, " if len(problem._terms) > 1 else ""
        self.has_discrepancy = plan.discrepancies[index] is not None
        self.freedom = problem._noise_freedom
        self.widening = problem.widenings[index]
        self.block = joined(self.data.experiments, "block")
        self.correlated = np.array([e.covariance is not None for e in self.data.experiments])[residuals.experiment]

        self.left = residuals.residual - residuals.discrepancy
        self.miss = self.left.mean(0)
        self.noise = (residuals.noise_sd**2).mean(0)
        error = (residuals.emulator_sd**2).mean(0)
        self.slack = _ALLOWANCE**2 * error
        self.scores = self.miss / np.sqrt(self.noise + self.slack + self.left.var(0))
        self.chi_square = float(np.median(residuals.chi_square))
        self.deviations = self.miss / np.sqrt(self.noise + error)
        self.outliers = self._find_outliers()
        self.ranked = np.lexsort([-np.abs(self.deviations), ~self.outliers])

    @property
    def robust(self) -> bool:
        """Whether the noise is Student-t, so that outliers are expected."""
        return math.isfinite(self.freedom)

    def faults(self) -> list[Fault]:
        """What the tests find. An outlier spoils the others' statistics, so a gross one is reported alone."""
        outliers = self._test_outliers()
        if outliers is not None and outliers.gross and self.outliers.mean() <= _TRIMMED:
            return [outliers]
        tests = (self._test_size(), self._test_swamping(), self._test_pattern())
        return [fault for fault in tests if fault is not None] or ([] if outliers is None else [outliers])

    def notes(self) -> list[str]:
        """What is worth knowing about a fit that passed."""
        notes = []
        if self.robust and self.outliers.any():
            notes.append(f"the Student-t noise discounts {self._named(self.ranked[: self.outliers.sum()])}")
        if (self.block >= 0).any():
            notes.append("an inferred noise absorbs any misfit that looks like noise, so check that it is plausible")
        if self.widening is not None and self.widening.white_factor > 1:
            times = self.widening.white_factor**0.5
            notes.append(
                f"the emulator's error was taken {times:.2g} times as large, so only a gross misfit could show"
            )
        return notes

    def describe(self, row: int) -> Miss:
        """One value, in the user's units."""
        outputs = self.data.outputs
        pair = self.residuals.measured[row] - np.array([0.0, self.miss[row]])
        measured, predicted = pair if outputs.transform is None else as_numpy(outputs.transform.inverse(tensor(pair)))
        experiment = int(self.residuals.experiment[row])
        label = f"{self.prefix}experiment {experiment}{_place(self.data, int(self.residuals.point[row]))}"
        return Miss(label, self.index, experiment, float(measured), float(predicted), float(self.deviations[row]))

    def _named(self, rows: np.ndarray) -> str:
        named = [str(self.describe(row)) for row in rows[:_NAMED]]
        return listing(named) + (f" and {len(rows) - _NAMED:,} more" if len(rows) > _NAMED else "")

    @cached_property
    def _model_advice(self) -> str:
        if self.has_discrepancy:
            return "try a richer discrepancy, or wider priors"
        return "if the simulator cannot match reality, allow for that with discrepancy='gp'"

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """The rows of each inferred noise level."""
        return [np.flatnonzero(self.block == block) for block in np.unique(self.block[self.block >= 0])]

    def _find_outliers(self) -> np.ndarray:
        """(N,) the outliers. Those that an inferred noise hides get their `deviations` from the others' scatter."""
        found = np.abs(self.scores) > -special.ndtri(_CHANCE / 2 / len(self.miss))
        known = np.flatnonzero(self.block < 0)
        if found[known].any() and (culprits := found[known] & (self._standing_out(known) != 0)).any():
            found[known] = culprits  # the others are out only because these have dragged the fit away
        for rows in self._blocks:
            scores = self._standing_out(rows)
            hidden = np.abs(scores) > np.abs(self.deviations[rows])
            self.deviations[rows[hidden]] = self.scores[rows[hidden]] = scores[hidden]
            found[rows[hidden]] = True
        return found

    def _standing_out(self, rows: np.ndarray) -> np.ndarray:
        """Some values' misses over the scatter of the rest of them, where that is beyond chance; zero elsewhere."""
        sd = np.sqrt(self.noise[rows])
        moves = (self.left[:, rows] - self.miss[rows]) / sd
        directions = linalg.svd(moves, full_matrices=False)[2][: self.parameters].T
        floor = (self.slack[rows] + (1e-6 * self.spread[rows]) ** 2) / sd**2
        counts = sorted({1, 2, int(_TRIMMED * len(rows))} - {0})
        scores = np.array([_deleted_scores(self.miss[rows] / sd, directions, floor, count) for count in counts])
        return scores[np.abs(scores).argmax(0), np.arange(len(rows))]

    def _test_outliers(self) -> Fault | None:
        if self.robust or not self.outliers.any():
            return None
        gross = bool(np.abs(self.scores[self.outliers]).max() > _GROSS_DEVIATIONS)
        finding = f"the calibrated model misses {self._named(self.ranked[: self.outliers.sum()])}"
        if (self.block[self.outliers] >= 0).any():
            finding += ", which inflates the inferred noise"
        else:
            finding += f", with a chi-square of {self.chi_square:,.1f} on {len(self.miss):,} value(s)"
        return Fault(gross, finding, (_CHECK_VALUES, _ROBUST))

    def _test_size(self) -> Fault | None:
        """A chi-square that is too large even with the emulator's allowance, value by value or jointly."""
        count = len(self.miss)
        scores = self.scores[~self.correlated]
        if self.robust:  # as normal scores, of which no few can decide
            total = (special.ndtri(special.stdtr(self.freedom, -np.abs(scores))).clip(-3) ** 2).sum()
        else:
            widest = min(1.0, float((self.slack / _ALLOWANCE**2 / self.noise).sum()))  # its share in any direction
            total = max((scores**2).sum(), self.chi_square / (1 + (_ALLOWANCE**2 - 1) * widest))
        if total < max(_DOUBTFUL_RATIO * count, special.chdtri(count, _CHANCE)):
            return None
        finding = (
            f"the calibrated model misses the measurements, with a chi-square of {self.chi_square:,.1f} on {count:,} "
            f"value(s); the worst are {self._named(self.ranked[:_NAMED])}"
        )
        return Fault(bool(total > _GROSS_RATIO * count), finding, (self._model_advice, _CHECK_UNITS, _CHECK_SD))

    def _test_swamping(self) -> Fault | None:
        """An inferred noise or a discrepancy beside which everything that the simulator can do is nothing."""
        noise = np.median(self.residuals.noise_sd, axis=0)
        parts = [("inferred noise", noise[rows], self.spread[rows]) for rows in self._blocks]
        for name, sizes, spreads in [*parts, ("discrepancy", self.residuals.discrepancy.mean(0), self.spread)]:
            size, spread = _rms(sizes), _rms(spreads)
            if 0 < _SWAMPED * spread < size:
                furthest = np.argsort(-np.abs(self.residuals.residual.mean(0)) / (self.spread + spread))
                finding = (
                    f"the {name} is {size:,.3g}, while the simulator's outputs vary by only {spread:,.3g}; "
                    f"furthest from them is {self._named(furthest[:1])}"
                )
                return Fault(True, finding, (f"{_CHECK_UNITS}, and set fill values to NaN",))
        return None

    def _test_pattern(self) -> Fault | None:
        """Neighbouring residuals that are too alike to be noise, by von Neumann's ratio."""
        rows = np.flatnonzero(~self.correlated & ~self.outliers)
        if len(rows) <= _LEAST_FREEDOM:
            return None
        first, second = rows[_neighbours(self.data, self.residuals, rows)]
        total = self.noise + self.slack
        scores = self.miss / np.sqrt(total)
        beyond_emulator = np.mean((scores**2 - self.slack / total)[np.r_[first, second]])
        between = np.mean((scores[first] - scores[second]) ** 2) / 2
        bar = min(_PATTERN, special.chdtri(len(first), 1 - _CHANCE) / len(first))
        if beyond_emulator < 1 - _PATTERN or between >= bar * beyond_emulator:
            return None
        size, spread = _rms(self.miss[rows]), _rms(self.spread[rows])
        finding = (
            f"the residuals, of about {size:,.3g}, follow a pattern that the likelihood takes for independent noise, "
            f"so intervals are too narrow; the worst are {self._named(self.ranked[:_NAMED])}"
        )
        advice = (self._model_advice, "if the noise is correlated, give Observations its covariance")
        gross = 0 < spread < size
        return Fault(gross, finding, (_CHECK_UNITS, *advice) if gross else advice)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _deleted_scores(miss: np.ndarray, directions: np.ndarray, floor: np.ndarray, suspects: int) -> np.ndarray:
    """(n,) the largest misses over the scatter of the others, where that is beyond chance; zero elsewhere.

    Args:
        miss: (n,) residuals in units of the noise.
        directions: (n, P) how the parameters move them. The fit is redone along these without the suspects.
        floor: (n,) further variance to allow.
        suspects: How many are set aside.
    """
    count = len(miss)
    freedom = count - suspects - directions.shape[1]
    scores = np.zeros(count)
    if freedom < _LEAST_FREEDOM:
        return scores
    order = np.argsort(np.abs(miss) / np.sqrt(floor + np.median(miss**2) + 1e-300))
    kept, aside = order[:-suspects], order[-suspects:]
    solver = np.linalg.pinv(directions[kept])
    left = miss - directions @ (solver @ miss[kept])
    variance = left[kept] @ left[kept] / freedom
    if suspects > 1:  # the middle of a normal sample is narrower than the whole, and a less steady guide to it
        variance /= special.chdtr(3, special.chdtri(1, suspects / count)) * count / len(kept)
        freedom /= 2
    leverage = ((directions[aside] @ solver) ** 2).sum(1)
    found = left[aside] / np.sqrt((variance + floor[aside]) * (1 + leverage) + 1e-300)
    scores[aside] = found * (np.abs(found) > -special.stdtrit(freedom, _CHANCE / 2 / count))
    return scores


def _neighbours(data: Measurements, residuals: Residuals, rows: np.ndarray) -> np.ndarray:
    """(2, pairs) positions among `rows` of nearest values: along a curve or field, or else between experiments."""
    controls = np.stack([experiment.controls for experiment in data.experiments])[residuals.experiment[rows]]
    points = residuals.point[rows]
    apart = 100.0  # far beyond any distance within the unit cube
    if data.outputs.coords is not None and len(rows) > 2 * len(data.experiments):
        features = np.c_[_to_unit(data.places[points]), apart * residuals.experiment[rows]]
    else:
        features = np.c_[_to_unit(controls), apart * points]
    nearest = KDTree(features).query(features, 2)[1]
    own = np.arange(len(rows))
    other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])  # a replicate may be found first
    return np.unique(np.sort([own, other], axis=0), axis=1)


def _to_unit(points: np.ndarray) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    return (points - points.min(0)) / np.where(extent > 0, extent, 1.0)


def _place(data: Measurements, point: int) -> str:
    """Where a value lies within its experiment, as the end of a label."""
    outputs: Any = data.outputs
    if outputs.names is not None and point < len(outputs.names):
        return f", {outputs.names[point]}"
    if outputs.coords is not None:
        values = [f"{value:.5g}" for value in data.places[point]]
        return f" at {values[0]}" if len(values) == 1 else f" at ({', '.join(values)})"
    if math.prod(outputs.shape) == 1:
        return ""
    return ", output " + " ".join(str(index) for index in np.unravel_index(point, outputs.shape))
