"""The self-test on its own: what would these measurements determine, and would the intervals hold the truth?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_fraction
from torchfgp._types import ArrayLike
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.likelihood.joint import JointTerm
from torchfgp.calibration.likelihood.term import Widening
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.parameter_priors import Fixed, Priors
from torchfgp.calibration.plan import Parameters, read_plan, with_likelihood
from torchfgp.calibration.problem import Problem
from torchfgp.emulators.adapter import EmulatorLike, as_emulator
from torchfgp.emulators.base import require_ability
from torchfgp.errors import InputError

_PRIOR_DRAWS = 1024
_TRUTHS = 9  # from the prior, over which the expected sd is the median
_SLACK = 0.01  # of the prior's range; runs further outside it are not shown


@dataclass(frozen=True, eq=False)
class SelfTest:
    """What `self_test` returns. Values are in the user's units, for H held-out runs and P parameters.

    Attributes:
        names: The parameters, without categorical ones.
        truth: (H, P) the inputs of the held-out runs that lie within the prior.
        estimate: (H, P) the posterior mean from each run's outputs, with the measurement noise added.
        low: (H, P) and `high` (H, P), the ends of its interval.
        level: The share of truths that such intervals claim to hold.
        coverage: (P,) the share that they do hold, averaged over the noise and all held-out runs.
        expected_sd: (P,) the posterior sd that the planned experiments would typically give.
        perfect_sd: (P,) the same with an emulator that made no error.
        prior_sd: (P,) the sd before any measurement.
        widening: The factor on the emulator's error that all of these include.
    """

    names: list[str]
    truth: Tensor
    estimate: Tensor
    low: Tensor
    high: Tensor
    level: float
    coverage: Tensor
    expected_sd: Tensor
    perfect_sd: Tensor
    prior_sd: Tensor
    widening: Widening

    def _columns(self) -> dict[str, list[float]]:
        return {name: getattr(self, name).tolist() for name in ("prior_sd", "expected_sd", "perfect_sd", "coverage")}

    def to_pandas(self) -> Any:
        """A frame with a row for each parameter: its three standard deviations and its coverage."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=pd.Index(self.names, name="parameter"))

    def __str__(self) -> str:
        width = max(map(len, self.names))
        heading = f"{self.level:.0%} interval holds"
        lines = [f"{'':{width}}  {'prior sd':>10}  {'expected sd':>11}  {'if no emulator error':>20}  {heading}"]
        for name, prior, expected, perfect, coverage in zip(self.names, *self._columns().values(), strict=True):
            lines.append(
                f"{name:{width}}  {prior:10.3g}  {expected:11.3g}  {perfect:20.3g}  {coverage:{len(heading)}.0%}"
            )
        return "\n".join([*lines, str(self.widening)])


def self_test(
    emulator: EmulatorLike,
    observations: Observations | list[Observations] | None = None,
    *,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    coords: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    parameters: Parameters | None = None,
    priors: Priors | None = None,
    fixed: Fixed | None = None,
    level: float = 0.9,
    seed: int = 0,
) -> SelfTest:
    """Calibrate to runs that the emulator has not seen, as stand-ins for measurements.

    Each run is one experiment at its own controls, with the precision of all the planned experiments together.
    `expected_sd` is for the planned controls. Both linearise the emulator, so neither shows a second mode.

    Args:
        emulator: A fitted emulator that has its runs.
        observations: The measurements, of which the points, the controls and the noise are used.
        x: Before there are any, the planned controls (experiments, controls).
        coords: And the planned points, if they are not the simulator's.
        sd: And the standard deviation of the noise.
        parameters: As for `calibrate`, as are `priors` and `fixed`.
        level: The level of the intervals.
        seed: Decides the noise in `estimate`.

    Returns:
        The recovered against the true parameters, and how narrow a posterior to expect.

    Example:
        >>> print(self_test(emulator, x=planned_speeds, sd=0.05, parameters=["decay", "level"]))
    """
    require_fraction(level, "level")
    fitted = as_emulator(emulator)
    require_ability(fitted, "ensemble", "a self-test")
    if observations is None:
        observations = _planned(fitted.outputs_, x, coords, sd)
    elif any(option is not None for option in (x, coords, sd)):
        raise InputError("observations has its own x, coords and sd; give either it or those")
    plan = read_plan(fitted, observations, parameters, priors, fixed, None, None)
    problem = Problem._of(with_likelihood(plan, "joint", "normal", "run"))
    problem._warn_of_priors()

    # The measurements have said how large the noise is. From here on the truth may be anywhere in the prior.
    term: JointTerm = problem._terms[0]
    noise_sd = np.sqrt(term.errors.noise)
    problem._terms[0] = term = term.near(term.setup.probes, noise_sd[None]).tested(term.setup.probes)
    stand_ins = term.stand_ins()
    if stand_ins is None or term.errors.widening is None:
        raise InputError("a self-test needs a parameter that is not categorical, and at least a dozen different runs")
    names = [fitted.inputs_.labels[column] for column in stand_ins.prior.columns]
    chosen = [problem.names.index(name) for name in names]
    rng = generator(seed, 49)
    draws = problem._prior.constrain(problem._prior.sample(_PRIOR_DRAWS, generator(0, 49)))
    noises = dict(zip(term.nuisances, noise_sd, strict=True))
    draws[:, len(problem.names) :] = [noises[name] for name in problem.nuisance_names]
    expected_sd, perfect_sd = np.median([problem._linearised_sd(draw[None]) for draw in draws[:_TRUTHS]], 0)[:, chosen]

    widening = term.errors.widening
    recovery = stand_ins.recover(np.array([widening.factor]), widening.white_factor)
    truth = stand_ins.truth
    estimate = truth + (recovery.shift + recovery.shrinkage + recovery.noise_sd * rng.standard_normal(truth.shape))[0]
    reach = special.ndtri(0.5 + level / 2) * recovery.sd[0]
    prior = draws[:, chosen]
    least = prior.min(0) - _SLACK * np.ptp(prior, axis=0)
    most = prior.max(0) + _SLACK * np.ptp(prior, axis=0)
    inside = ((least <= truth) & (truth <= most)).all(1)
    runs = {"truth": truth, "estimate": estimate, "low": estimate - reach, "high": estimate + reach}
    found = {name: values[inside].clip(least, most) for name, values in runs.items()}
    found |= {"expected_sd": expected_sd, "perfect_sd": perfect_sd, "prior_sd": prior.std(0)}
    found["coverage"] = recovery.coverage(level)[0]
    tensors = {name: tensor(values, problem._device) for name, values in found.items()}
    return SelfTest(names=names, level=level, widening=widening, **tensors)


def _planned(outputs: Any, x: Any, coords: ArrayLike | None, sd: ArrayLike | None) -> Observations:
    """Measurements of the planned layout, whose values are the ensemble's mean."""
    if sd is None:
        raise InputError("a self-test needs the size of the measurement noise; give sd, or observations")
    space = outputs.at(coords)
    values = space.hide(space.mean if space.transform is None else space.transform.inverse(space.mean))
    count = 1 if x is None else len(next(iter(x.values())) if isinstance(x, Mapping) else x)
    shape = space.shape if coords is None else (len(values),)
    y = np.tile(as_numpy(values), (count, 1)).reshape(count, *(shape or (1,)))
    return Observations(y, x, None if coords is None else space.coords, sd)
