"""History matching: rule out the inputs that cannot explain the measurements, wave by wave."""

import math
import numbers
import os
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

from torchfgp import _storage
from torchfgp._checks import as_numpy, as_tensor, generator, require_count, require_finite
from torchfgp._support import listing, warn
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.likelihood.basis import EmulatedTerm
from torchfgp.calibration.likelihood.measurements import joined
from torchfgp.calibration.likelihood.term import MEMORY
from torchfgp.calibration.plan import read_plan
from torchfgp.calibration.problem import Problem
from torchfgp.ensemble.inputs import match_columns
from torchfgp.errors import DataWarning, InputError

_PARTICLES = 1000
_SURVIVORS = 0.2  # the share of particles that each level of the search keeps
_MOVES = 12
_FIELDS = ("points", "values", "variance")


@_storage.stored("calibration.Wave")
class Wave:
    """One wave of history matching, as `history_match` returns it.

    Attributes:
        names: The P parameters.
        theta: (count, P) draws from the prior within the region not ruled out; (0, P) if none was found.
        fraction: The estimated share of the prior that this wave and those before it leave.
        threshold: Inputs with a greater implausibility are ruled out.
        previous: The wave before, or None.
    """

    def __init__(self, problem: Problem, threshold: float, rank: int, tolerance: Any, previous: "Wave | None") -> None:
        self._problem, self.threshold, self._rank, self._tolerance = problem, threshold, rank, tolerance
        self.names, self.previous = list(problem.names), previous
        self.theta, self.fraction = tensor(np.zeros((0, len(self.names))), problem._device), 0.0
        self._sites = [_sites(term, tolerance) for term in problem._terms]
        points = sum(len(site[1]) for sites in self._sites for site in sites)
        if rank > points:
            raise InputError(f"rank={rank} exceeds the {points} measured value(s); lower it")
        self._chunk = max(1, MEMORY // (4 * points + max(term.size for term in problem._terms)))

    def __repr__(self) -> str:
        return f"Wave({listing(self.names)}; {self.fraction:.3g} of the prior is not ruled out)"

    def implausibility(self, theta: Any) -> Tensor:
        """(Q,) this wave's implausibility of (Q, P) parameters, jointly over all outputs and experiments."""
        return tensor(self._own(self._read(theta)), self._problem._device)

    def plausible(self, theta: Any) -> Tensor:
        """(Q,) whether neither this wave nor an earlier one rules out (Q, P) parameters."""
        return tensor(self._excess(self._read(theta)) <= 1, self._problem._device)

    def _read(self, theta: Any) -> np.ndarray:
        named = any(emulator.inputs_.names for emulator in self._problem._plan.emulators)
        values, size = as_tensor(match_columns(theta, self.names if named else None, "theta"), "theta"), len(self.names)
        if values.ndim < 2 and size in (1, values.numel()):
            values = values.reshape(-1, size)
        if values.ndim != 2 or values.shape[1] != size or not len(values):
            raise InputError(f"theta has shape {tuple(values.shape)}; give rows of {listing(self.names, 50)}")
        require_finite(values, "theta")
        return as_numpy(values)

    def _own(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) > self._chunk:
            return np.concatenate([self._own(half) for half in np.array_split(theta, 2)])
        squares: list[np.ndarray] = []
        for term, sites, (inputs, _) in zip(
            self._problem._terms, self._sites, self._problem._arguments(theta), strict=True
        ):
            assert isinstance(term, EmulatedTerm)
            for (points, target, fixed), mean, variance in zip(sites, *term.moments(inputs), strict=True):
                basis = term.data.basis[:, points]
                squares.append(
                    (target - mean @ basis) ** 2 / (variance @ basis**2 * term.data.inflation[points] + fixed)
                )
        return np.sqrt(np.partition(np.concatenate(squares, 1), -self._rank, axis=1)[:, -self._rank])

    def _excess(self, theta: np.ndarray) -> np.ndarray:
        """(Q,) the greatest ratio of implausibility to threshold over the waves."""
        ratio = self._own(theta) / self.threshold
        return ratio if self.previous is None else np.maximum(ratio, self.previous._excess(theta))

    def _search(self, count: int, rng: np.random.Generator) -> None:
        """Subset simulation: lower a level on the excess step by step, so that even a tiny region is found."""
        prior, size = self._problem._prior, max(count, _PARTICLES)
        z = prior.sample(size, rng)
        excess, fraction, level, step = self._excess(prior.constrain(z)), 1.0, math.inf, 1.0
        while level > 1:
            level, before = max(1.0, float(np.quantile(excess, _SURVIVORS))), level
            if level > 1 and (level > 0.999 * before or fraction < 1e-40):
                warn(
                    f"history matching rules out every input tried: the least implausibility is {excess.min():.3g} "
                    "times the threshold; check sd and the units, widen the priors, or allow a discrepancy_sd",
                    DataWarning,
                )
                return
            inside = np.flatnonzero(excess <= level)
            fraction *= len(inside) / size
            copies = np.resize(rng.permutation(inside), size)
            z, excess = z[copies], excess[copies]
            for _ in range(0 if len(inside) == size else _MOVES * (2 if level == 1 else 1)):
                step = self._move(z, excess, level, step, rng)
        self.theta, self.fraction = tensor(prior.constrain(z[:count]), self._problem._device), fraction

    def _move(self, z: np.ndarray, excess: np.ndarray, level: float, step: float, rng: np.random.Generator) -> float:
        """Move the particles in place by a Metropolis step along their differences; return the next step size."""
        prior, size = self._problem._prior, len(z)
        first, second = rng.integers(size, size=(2, size))
        proposal = z + step * (z[first] - z[second]) * rng.exponential(size=(size, 1)) / math.sqrt(z.shape[1])
        rows = np.flatnonzero(prior.log_density(proposal) - prior.log_density(z) > -rng.exponential(size=size))
        moved = self._excess(prior.constrain(proposal[rows])) if len(rows) else np.zeros(0)
        rows, moved = rows[moved <= level], moved[moved <= level]
        z[rows], excess[rows] = proposal[rows], moved
        return step * math.exp(len(rows) / size - 0.4)

    def save(self, path: str | os.PathLike[str]) -> None:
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


def _sites(term: Any, tolerance: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each site: its points, its values less the emulator's centre, and the variance that does not vary."""
    if not isinstance(term, EmulatedTerm):
        raise InputError("history matching needs an Emulator; calibrate an OnSiteEmulator with calibrate")
    data, sites = term.data, []
    if data.blocks:
        raise InputError("history matching needs known noise; give Observations an sd or a covariance")
    if tolerance.size == 1:
        allowed = np.full(len(data.mean), tolerance.item())
    elif tolerance.size == len(term.outputs.mean):
        allowed = data.interpolate(tolerance.reshape(-1))
    else:
        raise InputError(f"discrepancy_sd has shape {tolerance.shape}; give a number, or one for each simulated output")
    for members in term.groups:
        points, values, variance = (joined([data.experiments[i] for i in members], name) for name in _FIELDS)
        sites.append((points, values - data.mean[points], variance + data.residual[points] + allowed[points] ** 2))
    return sites


def history_match(
    emulator: Any,
    observations: Any,
    *,
    parameters: Any = None,
    priors: Any = None,
    fixed: Any = None,
    discrepancy_sd: Any = 0.0,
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
    """
    if previous is not None and not isinstance(previous, Wave):
        raise InputError(f"previous must be what history_match returned, not a {type(previous).__name__}")
    if previous is not None and priors is not None:
        raise InputError("a later wave keeps the priors of the first; leave priors out")
    count, rank, rng = require_count(count, "count"), require_count(rank, "rank"), generator(seed, 45)
    if previous is None:
        problem = Problem._of(read_plan(emulator, observations, parameters, priors, fixed, None, None))
        problem._warn_of_priors()
    else:
        # The prior is that of the first wave: a later ensemble covers only what is left, and rightly so.
        before = previous._problem
        parameters, fixed = previous.names if parameters is None else parameters, fixed or before._plan.fixed
        plan = read_plan(emulator, observations, parameters, before._parameter_prior.priors, fixed, None, None)
        if plan.names != previous.names:
            raise InputError(f"parameters must be those of the previous wave, {listing(previous.names)}")
        problem = Problem._of(plan)
    names = getattr(getattr(problem._plan.emulators[0], "outputs_", None), "names", None)
    tolerance = as_numpy(as_tensor(match_columns(discrepancy_sd, names, "discrepancy_sd"), "discrepancy_sd")).copy()
    if not (np.isfinite(tolerance) & (tolerance >= 0)).all():
        raise InputError("discrepancy_sd must be finite and not negative")
    if threshold is None:
        values = sum(int(batch.y.isfinite().sum()) for batches in problem._plan.observations for batch in batches)
        threshold = max(3.0, -float(special.ndtri(0.005 / values)))
    if not isinstance(threshold, numbers.Real) or not 0 < threshold < math.inf:
        raise InputError(f"threshold must be a positive number, such as 3, not {threshold!r}")
    wave = Wave(problem, float(threshold), rank, tolerance, previous)
    problem._warn_of_data(misfits=False)
    wave._search(count, rng)
    return wave
