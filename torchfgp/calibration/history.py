"""History matching: rule out the inputs that cannot explain the measurements, wave by wave."""

import math
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchfgp import _storage
from torchfgp._checks import as_numpy, as_tensor, generator, require_count
from torchfgp._support import listing, warn
from torchfgp._types import ArrayLike, FilePath
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.likelihood.measured import MeasuredTerm
from torchfgp.calibration.likelihood.measurements import joined
from torchfgp.calibration.likelihood.response import Response
from torchfgp.calibration.likelihood.term import MEMORY
from torchfgp.calibration.parameter_priors import Fixed, Priors, held_labels, parameter_space
from torchfgp.calibration.plan import Emulators, Measured, Parameters, read_plan
from torchfgp.calibration.problem import Problem
from torchfgp.ensemble.tables import match_columns
from torchfgp.errors import DataWarning, InputError

if TYPE_CHECKING:
    import pandas

_PARTICLES = 1000
_SURVIVORS = 0.2  # the share of particles that each level of the search keeps
_MOVES = 12  # of each particle at each level, and twice as many at the last
_ACCEPTANCE = 0.4  # that the moves' length is tuned to
_STALLED = 0.999  # a level over the one before
_LEAST_FRACTION = 1e-40
_LEAST_THRESHOLD = 3.0
_RISK = 0.01  # that the default threshold rules out the truth


class _Gauge(NamedTuple):
    """One emulator's N measured values, and their variance (N,) apart from the emulator's own."""

    response: Response
    variance: np.ndarray

    @classmethod
    def of(cls, term: Any, tolerance: np.ndarray) -> "_Gauge":
        """From a term and the discrepancy's standard deviation: one number, or one for each simulated output."""
        if not isinstance(term, MeasuredTerm):
            raise InputError("history matching needs an Emulator; calibrate an OnSiteEmulator with calibrate")
        data, response = term.data, term.response
        if data.blocks:
            raise InputError("history matching needs known noise; give Observations an sd or a covariance")
        if tolerance.size not in (1, len(response.outputs.mean)):
            raise InputError(
                f"discrepancy_sd has shape {tolerance.shape}; give a number, or one for each simulated output"
            )
        allowed = tolerance.item() if tolerance.size == 1 else data.interpolate(tolerance.ravel())[response.point]
        return cls(response, joined(data.experiments, "variance") + allowed**2)

    def squares(self, theta: np.ndarray) -> np.ndarray:
        """(Q, N) squared implausibilities at (Q, T) inputs; infinite where a model gives no number."""
        mean, variance = self.response.moments(theta)
        squares = (self.response.measured - mean) ** 2 / (variance + self.variance)
        return np.where(np.isnan(squares).any(1, keepdims=True), np.inf, squares)


@_storage.stored("calibration.Wave")
class Wave:
    """One wave of history matching, as `history_match` returns it.

    Attributes:
        names: The P parameters.
        theta: (count, P) draws from the prior within the region not ruled out; (0, P) if none was found.
            A text level is its code.
        fraction: The estimated share of the prior that this wave and those before it leave.
        threshold: Inputs with a greater implausibility are ruled out.
        previous: The wave before, or None.
    """

    def __init__(
        self, problem: Problem, threshold: float, rank: int, tolerance: np.ndarray, previous: "Wave | None"
    ) -> None:
        self.names = list(problem.names)
        self.theta = tensor(np.zeros((0, len(self.names))), problem._device)
        self.fraction = 0.0
        self.threshold = threshold
        self.previous = previous
        self._problem = problem
        self._rank = rank
        self._tolerance = tolerance
        self._space = parameter_space(self.names, problem._plan.emulators)
        self._gauges = [_Gauge.of(term, tolerance) for term in problem._terms]
        values = sum(len(gauge.variance) for gauge in self._gauges)
        if rank > values:
            raise InputError(f"rank={rank} exceeds the {values} measured value(s); lower it")
        self._chunk = max(1, MEMORY // (4 * values + max(term.size for term in problem._terms)))

    def __repr__(self) -> str:
        return f"Wave({listing(self.names)}; {self.fraction:.3g} of the prior is not ruled out)"

    def implausibility(self, theta: ArrayLike) -> Tensor:
        """(Q,) this wave's implausibility of (Q, P) parameters, jointly over all outputs and experiments."""
        return tensor(self._own(self._read(theta)), self._problem._device)

    def plausible(self, theta: ArrayLike) -> Tensor:
        """(Q,) whether neither this wave nor an earlier one rules out (Q, P) parameters."""
        return tensor(self._excess(self._read(theta)) <= 1, self._problem._device)

    def to_pandas(self) -> "pandas.DataFrame":
        """`theta` as a data frame, with levels by their labels."""
        return self._space.to_frame(self.theta).set_axis(self.names, axis=1)

    def _read(self, theta: ArrayLike) -> np.ndarray:
        return as_numpy(self._space.read(theta, "theta"))

    def _own(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) > self._chunk:
            return np.concatenate([self._own(half) for half in np.array_split(theta, 2)])
        pairs = zip(self._gauges, self._problem._arguments(theta), strict=True)
        squares = np.hstack([gauge.squares(inputs) for gauge, (inputs, _) in pairs])
        return np.sqrt(np.partition(squares, -self._rank, axis=1)[:, -self._rank])

    def _excess(self, theta: np.ndarray) -> np.ndarray:
        """(Q,) the greatest ratio of implausibility to threshold over the waves."""
        ratio = self._own(theta) / self.threshold
        return ratio if self.previous is None else np.maximum(ratio, self.previous._excess(theta))

    def _search(self, count: int, rng: np.random.Generator) -> None:
        """Subset simulation: lower a level on the excess step by step, so that even a tiny region is found."""
        prior = self._problem._prior
        size = max(count, _PARTICLES)
        z = prior.sample(size, rng)
        excess = self._excess(prior.constrain(z))
        fraction = 1.0
        level = math.inf
        step = 1.0
        while level > 1:
            lower = excess[excess < _STALLED * level]
            if not (excess <= 1).any() and (not len(lower) or fraction < _LEAST_FRACTION):
                warn(
                    f"history matching rules out every input tried: the least implausibility is {excess.min():.3g} "
                    "times the threshold; check sd and the units, widen the priors, or allow a discrepancy_sd",
                    DataWarning,
                )
                return
            # Discrete parameters make ties, which can hold a quantile where it was.
            level = max(1.0, min(float(np.sort(excess)[int(_SURVIVORS * size)]), float(lower.max(initial=1.0))))
            inside = np.flatnonzero(excess <= level)
            fraction *= len(inside) / size
            copies = np.resize(rng.permutation(inside), size)
            z, excess = z[copies], excess[copies]
            for _ in range(0 if len(inside) == size else _MOVES * (2 if level == 1 else 1)):
                step = self._move(z, excess, level, step, rng)
        self.theta = tensor(prior.constrain(z[:count]), self._problem._device)
        self.fraction = fraction

    def _move(self, z: np.ndarray, excess: np.ndarray, level: float, step: float, rng: np.random.Generator) -> float:
        """Move the particles in place by a Metropolis step along their differences; return the next step size."""
        prior, size = self._problem._prior, len(z)
        first, second = rng.integers(size, size=(2, size))
        proposal = z + step * (z[first] - z[second]) * rng.exponential(size=(size, 1)) / math.sqrt(z.shape[1])
        rows = np.flatnonzero(prior.log_density(proposal) - prior.log_density(z) > -rng.exponential(size=size))
        moved = self._excess(prior.constrain(proposal[rows])) if len(rows) else np.zeros(0)
        rows, moved = rows[moved <= level], moved[moved <= level]
        z[rows], excess[rows] = proposal[rows], moved
        return step * math.exp(len(rows) / size - _ACCEPTANCE)

    def save(self, path: FilePath) -> None:
        """Write this wave and those before it to one file that `torchfgp.load` restores."""
        _storage.save(self, path)

    def _state(self) -> dict[str, Any]:
        settings = [self.threshold, self._rank, self._tolerance, self.previous]
        return {"plan": self._problem._plan, "settings": settings, "theta": self.theta, "fraction": self.fraction}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Wave":
        wave = cls(Problem._of(state["plan"]), *state["settings"])
        wave.theta, wave.fraction = state["theta"], state["fraction"]
        return wave


def history_match(
    emulator: Emulators,
    observations: Measured,
    *,
    parameters: Parameters | None = None,
    priors: Priors | None = None,
    fixed: Fixed | None = None,
    discrepancy_sd: ArrayLike = 0.0,
    threshold: float | None = None,
    rank: int = 1,
    previous: Wave | None = None,
    count: int = 1000,
    seed: int = 0,
) -> Wave:
    """Find the region of the parameters that the measurements do not rule out, and draw from it for the next runs.

    A value's implausibility is its distance from the emulator's mean, in standard deviations of the noise, the
    emulator's error and the discrepancy together.

    Args:
        emulator: As for `calibrate`, as are `parameters`, `priors` and `fixed`.
        observations: Measurements with known noise.
        discrepancy_sd: How far the simulator may be from reality: a number, or one for each simulated output. It is on
            the scale of the emulator's output transform, if there is one. A series is matched to the outputs by name.
        threshold: By default the larger of 3 and the level that all the values stay below with 99% probability when
            their errors are normal.
        rank: 1 judges an input by its most implausible value, 2 by the next, and so on.
        previous: The wave before. What it ruled out stays ruled out, and its priors stay in force.
        count: How many draws to return.
        seed: Decides every random step.

    Returns:
        The wave, with `theta` drawn from the region and the `fraction` of the prior that it holds.

    Example:
        >>> wave = history_match(emulator, Observations(y, sd=0.05), discrepancy_sd=0.1, count=30)
        >>> next_runs = wave.to_pandas()
    """
    if previous is not None and not isinstance(previous, Wave):
        raise InputError(f"previous must be what history_match returned, not a {type(previous).__name__}")
    if previous is not None and priors is not None:
        raise InputError("a later wave keeps the priors of the first; leave priors out")
    count = require_count(count, "count")
    rank = require_count(rank, "rank")
    rng = generator(seed, 45)
    if previous is None:
        problem = Problem._of(read_plan(emulator, observations, parameters, priors, fixed, None, None))
        problem._warn_of_priors()
    else:
        # The prior is that of the first wave: a later ensemble covers only what is left, and rightly so.
        before = previous._problem
        parameters = previous.names if parameters is None else parameters
        fixed = fixed or held_labels(before._plan.fixed, before._plan.emulators)
        plan = read_plan(emulator, observations, parameters, before._parameter_prior.priors, fixed, None, None)
        if plan.names != previous.names:
            raise InputError(f"parameters must be those of the previous wave, {listing(previous.names)}")
        problem = Problem._of(plan)
    first = problem._terms[0]
    names = first.response.outputs.names if isinstance(first, MeasuredTerm) else None
    tolerance = as_numpy(as_tensor(match_columns(discrepancy_sd, names, "discrepancy_sd"), "discrepancy_sd")).copy()
    if not (np.isfinite(tolerance) & (tolerance >= 0)).all():
        raise InputError("discrepancy_sd must be finite and not negative")
    if threshold is None:
        values = sum(int(batch.y.isfinite().sum()) for batches in problem._plan.observations for batch in batches)
        threshold = max(_LEAST_THRESHOLD, -float(special.ndtri(_RISK / 2 / values)))
    if not isinstance(threshold, numbers.Real) or not 0 < threshold < math.inf:
        raise InputError(f"threshold must be a positive number, such as 3, not {threshold!r}")
    wave = Wave(problem, float(threshold), rank, tolerance, previous)
    problem._warn_of_data(misfits=False)
    wave._search(count, rng)
    return wave
