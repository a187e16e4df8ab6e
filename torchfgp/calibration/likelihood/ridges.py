"""Directions in which the emulator's slope may be nothing but its own error.

Where a simulator depends on two parameters only through, say, their ratio, its emulator still varies along that ridge,
by as much as it errs. The measurements then seem to pick the point of the ridge where the emulator happens to be best.

A direction is in doubt where its slope is no larger than the slope of the error is expected to be. Held-out runs then
decide: if moving a run's inputs along such directions does not worsen its prediction, the emulator's variation along
them is counted as error.

Letters: M places, P parameters, T inputs that are calibrated or held, N measured values.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp.calibration.likelihood.covariance import JointCovariance
from torchfgp.calibration.likelihood.held_out import ErrorLibrary
from torchfgp.calibration.likelihood.response import Response

_PLACES = 8  # draws of the pilot at which slopes are judged
_MOVES = 4  # along the doubtful directions from each
_MOST_SITES = 8  # over which the error's slope is averaged
_MOST_RUNS = 96
_CLEAR = 4.0  # a direction is beyond doubt if its information is this many times what error alone would give
_RETURNS = 4  # Gauss-Newton steps that bring a move back onto a curved ridge
_MOST_TESTS = 3  # how many counts of weakest directions are tried
_DAMPING = 0.02  # of a return along a direction that is weak itself
_ON_RIDGE = 4.0  # the chi-square that the other directions may still explain at the end of a move
_NEGLIGIBLE = 0.3  # the mean chi-square of the moves, below which the posterior is flat along them already
_PRESUMED = 0.5  # the evidence, in runs, with which a slope is presumed to be real
_MOST_SHARE = 50.0  # times the variation along a true ridge, which leaves the posterior all but flat there
_STEEPNESS = 12  # of the fall in that share, as more of the variation is borne out
_MOST_VALUES = 2**22  # of slopes, at once


class _Linear(NamedTuple):
    """An emulator at M places, along P directions in order of their information over that which error alone gives."""

    response: Response
    places: np.ndarray  # (M, T)
    means: np.ndarray  # (M, N)
    ratios: np.ndarray  # (M, P)
    measure: np.ndarray  # (M, T, P) how far a change of the inputs goes along each direction
    directions: np.ndarray  # (M, P, T)
    slopes: np.ndarray  # (M, P, N)
    solved: np.ndarray  # (M, P, N) the scaled slopes times the inverse covariance


class _Moves(NamedTuple):
    ends: np.ndarray  # (M, T)
    changes: np.ndarray  # (M, N) of the measured values
    on_ridge: np.ndarray  # (M,) whether the move left the other directions as they were


class Ridges:
    """Moves along the directions that the measurements cannot tell from emulator error.

    Args:
        library: The emulator's errors, with held-out runs.
        covariance: That of the measured values.
        noise: (B,) the inferred noise variances.
        theta: (draws, T) from the pilot.
        probes: (draws, T) from the prior.
    """

    def __init__(
        self,
        library: ErrorLibrary,
        covariance: JointCovariance,
        noise: np.ndarray,
        theta: np.ndarray,
        probes: np.ndarray,
    ) -> None:
        self._library = library
        self._response = response = library.response
        self._scaled = covariance.scaled
        self._factored = covariance.at(noise[None])
        inputs = response.inputs
        self._low, self._high, discrete = (
            as_numpy(v)[response.columns] for v in (inputs.low, inputs.high, inputs.discrete)
        )
        self._targets = probes.clip(self._low, self._high)
        self._free = np.flatnonzero((np.ptp(self._targets, axis=0) > 0) & ~discrete.astype(bool))
        self._places = theta[:: -(-len(theta) // _PLACES)]
        self._affordable = max(_PLACES, _MOST_VALUES // (len(response.site) * max(1, len(self._free))))

    def _steps(self, places: np.ndarray) -> np.ndarray:
        """(M, P, T) a step in each parameter from (M, T) places, towards the inside of the ensemble."""
        response = self._response
        sizes = response.steps(response.inputs_at(places)[:, 0], [response.columns[j] for j in self._free])
        sizes *= np.where(places[:, self._free] + sizes > self._high[self._free], -1, 1)
        return sizes[..., None] * np.eye(places.shape[1])[self._free]

    @cached_property
    def _error_root(self) -> np.ndarray:
        """(P, P) a root of the information that the slopes of the error alone would give, for forward steps."""
        response = self._response
        total = 0.0
        for place, steps in zip(self._places[:2], np.abs(self._steps(self._places[:2])), strict=True):
            x = response.inputs_at(np.vstack([place, place + steps])).swapaxes(0, 1)
            within = response.error_covariance(x[:: -(-len(x) // _MOST_SITES)], self._library.importance, nugget=False)
            differences = np.c_[-np.ones(len(steps)), np.eye(len(steps))]
            total += differences @ within @ differences.T / within.diagonal().mean() / len(self._places[:2])
        values, vectors = np.linalg.eigh(self._factored.freedom * total)
        return vectors * np.sqrt(values.clip(1e-9 * values[-1] + 1e-30))

    def _linearised(self, response: Response, places: np.ndarray) -> _Linear:
        count, size = len(places), len(self._free)
        steps = self._steps(places)
        signs = np.sign(steps.sum(2, keepdims=True))
        means = response.means(places)
        stepped = response.means((places[:, None] + steps).reshape(count * size, -1)).reshape(count, size, -1)
        slopes = np.nan_to_num(stepped - means[:, None]) * signs
        scaled = self._scaled(slopes.reshape(count * size, -1))
        solved = self._factored.solve(scaled).reshape(slopes.shape)
        inverse = np.linalg.inv(self._error_root)
        ratios, axes = np.linalg.eigh(inverse @ solved @ scaled.reshape(slopes.shape).swapaxes(1, 2) @ inverse.T)
        directions = axes.swapaxes(1, 2) @ inverse
        per_step = (steps * signs).sum(2, keepdims=True)
        measure = np.eye(places.shape[1])[:, self._free] @ (self._error_root @ axes / per_step)
        along = [directions @ part for part in (steps * signs, slopes, solved)]
        return _Linear(response, places, means, ratios.clip(0), measure, *along)

    def _moved(self, linear: _Linear, doubted: int, first: int) -> _Moves:
        """Move from each place towards a draw of the prior, along its weakest directions only."""
        places = linear.places
        targets = np.take(self._targets, first + np.arange(len(places)), axis=0, mode="wrap")
        weak = np.arange(len(self._free)) < doubted
        moved = places + (((targets - places)[:, None] @ linear.measure * weak) @ linear.directions)[:, 0]
        gain = ~weak / (linear.ratios[:, None] + _DAMPING)
        for attempt in range(_RETURNS + 1):
            moved = moved.clip(np.minimum(self._low, places), np.maximum(self._high, places))
            change = np.nan_to_num(linear.response.means(moved) - linear.means)
            score = self._scaled(change)[:, None] @ linear.solved.swapaxes(1, 2)
            back = score * gain  # how far the move went in the other directions
            if attempt < _RETURNS:
                moved = moved - (back @ linear.directions)[:, 0]
        return _Moves(moved, change - (back @ linear.slopes)[:, 0], (back * score).sum((1, 2)) < _ON_RIDGE)

    def _borne_out(self, counts: list[int]) -> np.ndarray:
        """For each count of weakest directions, the share of the variation along them that held-out runs bear out.

        If a move changes the prediction by d, it adds d^2 to the squared error on average where the change is real,
        and nothing where it only swaps one error for another.
        """
        runs = self._library.runs
        assert runs is not None
        scale = self._library.scale
        columns = self._response.columns
        every = -(-len(runs.x) // min(_MOST_RUNS, len(runs.folds) * self._affordable))
        worsening = np.full(len(counts), _PRESUMED)
        variation = np.full(len(counts), _PRESUMED)
        for fold, all_rows in runs.folds:
            rows = all_rows[::every]
            x = runs.x[rows]
            linear = self._linearised(fold, x[:, columns])
            errors = runs.errors[rows] / self._response.optimism / scale
            predicted = fold.at(x)
            for index, count in enumerate(counts):
                moves = self._moved(linear, count, rows[0])
                elsewhere = x.copy()
                elsewhere[:, columns] = moves.ends
                change = np.nan_to_num(fold.at(elsewhere) - predicted) / scale
                before = (errors**2).sum(1)
                after = ((errors - change) ** 2).sum(1)
                weights = moves.on_ridge / (before + after + 1e-300)
                worsening[index] += weights @ (after - before)
                variation[index] += weights @ (change**2).sum(1)
        return (worsening / variation).clip(0, 1)

    def errors(self) -> np.ndarray:
        """Rows (L, N) of further error, common to all experiments; none if every slope is beyond doubt."""
        rows = [np.zeros((0, len(self._response.site)))]
        if not len(self._free):
            return rows[0]
        starts = self._places.repeat(_MOVES, 0)
        linear = self._linearised(self._response, starts[:: -(-len(starts) // self._affordable)])
        doubtful = int((np.median(linear.ratios, 0) < _CLEAR).sum())
        changes = {}
        for count in np.unique(np.linspace(1, doubtful, min(doubtful, _MOST_TESTS)).round().astype(int)).tolist():
            moves = self._moved(linear, count, 0)
            change = moves.changes[moves.on_ridge] / np.sqrt(max(1, moves.on_ridge.sum()))
            if len(change) and (self._scaled(change) * self._factored.solve(self._scaled(change))).sum() > _NEGLIGIBLE:
                changes[count] = change
        for change, real in zip(changes.values(), self._borne_out(list(changes)) if changes else [], strict=True):
            rows.append(change * np.sqrt(_MOST_SHARE * (1 - real) ** _STEEPNESS))
        return np.vstack(rows)
