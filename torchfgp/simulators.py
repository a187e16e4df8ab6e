"""Test problems in closed form. Each takes inputs in the unit cube and maps them to its own ranges.

```python
x, y = simulators.spill.ensemble(500, seed=0)  # (500, 5) and (500, 200)
y_new = simulators.spill(x[:3])
```
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_tensor, column_names, generator, require_count, require_finite
from torchfgp.errors import InputError

__all__ = [
    "Simulator",
    "borehole",
    "channel",
    "cosine",
    "forrester",
    "fronts",
    "ishigami",
    "on_site_toy",
    "piston",
    "robot_arm",
    "spill",
]


@dataclass(frozen=True, eq=False)
class Simulator:
    """A test problem, called on inputs (runs, inputs) in the unit cube; it returns (runs, outputs), or (runs,).

    Attributes:
        name: The problem's name in this module.
        names: A name for each input.
        bounds: The range (inputs, 2) to which the unit interval of each input is mapped.
        coords: Where the outputs lie, (outputs, q), or None for a scalar output.
        controls: How many of the leading inputs are controls in a calibration; the rest are its parameters.
    """

    name: str
    names: tuple[str, ...]
    bounds: Tensor = field(repr=False)
    coords: Tensor | None = field(repr=False)
    controls: int
    _formula: Callable[..., Tensor] = field(repr=False)
    _discrepancy: Callable[..., Tensor] | None = field(default=None, repr=False)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.names)

    def __call__(self, x: Any, *, coords: Any = None) -> Tensor:
        """The outputs at inputs `x` (runs, inputs), and at `coords` (N, q) in place of the problem's own if given."""
        return self._evaluate(self._formula, self._read(x, self.inputs), coords)

    def discrepancy(self, x: Any, *, coords: Any = None) -> Tensor:
        """What the biased version of the problem adds to the outputs at the controls `x` (runs, controls)."""
        if self._discrepancy is None:
            raise InputError(f"{self.name} has no biased version; cosine and on_site_toy have one")
        return self._evaluate(self._discrepancy, self._read(x, self.controls), coords)

    def ensemble(self, runs: int, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        """A Latin hypercube (runs, inputs) in the unit cube, and the outputs there."""
        from scipy.stats import qmc

        x = as_tensor(qmc.LatinHypercube(self.inputs, seed=generator(seed)).random(require_count(runs, "runs")), "x")
        return x, self(x)

    def _read(self, x: Any, count: int) -> Tensor:
        """The first `count` inputs in the problem's own units, (runs, count)."""
        names = list(self.names[:count])
        if set(column_names(x) or ()) >= set(names):
            x = x[names]
        unit = as_tensor(x, "x")
        if unit.ndim == 1:
            unit = unit[:, None] if count == 1 else unit[None]
        if unit.ndim != 2 or unit.shape[1] != count:
            raise InputError(f"x has shape {tuple(unit.shape)}; {self.name} takes (runs, {count}): {', '.join(names)}")
        require_finite(unit, "x")
        low, high = self.bounds[:count].to(unit.device).T
        return low + unit * (high - low)

    def _evaluate(self, formula: Callable[..., Tensor], x: Tensor, coords: Any) -> Tensor:
        if self.coords is None:
            if coords is not None:
                raise InputError(f"{self.name} has a scalar output; leave coords out")
            return formula(*x.T)
        points = as_tensor(self.coords if coords is None else coords, "coords", x.device)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] != self.coords.shape[1]:
            raise InputError(f"coords has shape {tuple(points.shape)}; {self.name} takes (N, {self.coords.shape[1]})")
        return formula(*points.T, *x.T[:, :, None])


def _simulator(
    formula: Callable[..., Tensor],
    ranges: dict[str, tuple[float, float]],
    coords: np.ndarray | None = None,
    controls: int = 0,
    discrepancy: Callable[..., Tensor] | None = None,
) -> Simulator:
    """Wrap a formula of the output coordinates, each (D,), and then the inputs, each (runs, 1) or (runs,)."""
    bounds = torch.tensor(list(ranges.values()), dtype=torch.float64, device=CPU)
    points = None if coords is None else torch.from_numpy(coords.reshape(len(coords), -1))
    return Simulator(formula.__name__.lstrip("_"), tuple(ranges), bounds, points, controls, formula, discrepancy)


def _cosine(tau: Tensor, *inputs: Tensor) -> Tensor:
    x, random, features = torch.cat(inputs, 1), generator(0), 256
    total = x.new_zeros(len(x), len(tau))
    for order in range(6):
        # A fixed draw from a GP with correlation exp(-sum d^2 / l), through random Fourier features.
        frequencies = random.normal(size=(3, features)) * np.sqrt(2 / random.uniform(0.05, 0.55, (3, 1)))
        phases, sizes = random.uniform(0, 2 * np.pi, features), random.rayleigh(size=features) / math.sqrt(features)
        amplitude = torch.cos(x @ x.new_tensor(frequencies) + x.new_tensor(phases)) @ x.new_tensor(sizes)
        total = total + amplitude[:, None] * torch.cos(order * math.pi * tau)
    return total


def _cosine_bias(tau: Tensor, x: Tensor) -> Tensor:
    return 0.5 * (1 + x) + (x - 2) * tau


def _forrester(t: Tensor, x1: Tensor, x2: Tensor, x3: Tensor) -> Tensor:
    return (x1 * t - 2) ** 2 * torch.sin(x2 * t - x3)


def _plume(mass: Tensor, diffusion: Tensor, distance: Tensor, age: Tensor) -> Tensor:
    """The concentration from one spill, times sqrt(4 pi); zero until it happens."""
    spread = diffusion * torch.where(age > 0, age, 1.0)
    return (age > 0) * mass * spread.rsqrt() * torch.exp(-(distance**2) / (4 * spread))


def _spill(t: Tensor, mass: Tensor, diffusion: Tensor, place: Tensor, time: Tensor, sensor: Tensor) -> Tensor:
    return _plume(mass, diffusion, sensor, t) + _plume(mass, diffusion, sensor - place, t - time)


def _channel(s: Tensor, t: Tensor, mass1: Tensor, diffusion1: Tensor, mass2: Tensor, diffusion2: Tensor) -> Tensor:
    both = _plume(mass1, diffusion1, s, t) + _plume(mass2, diffusion2, s - 1.505, t - 30.1525)
    return both / math.sqrt(4 * math.pi)


def _borehole(
    rw: Tensor, r: Tensor, tu: Tensor, hu: Tensor, tl: Tensor, hl: Tensor, depth: Tensor, kw: Tensor
) -> Tensor:
    log_ratio = torch.log(r / rw)
    return 2 * math.pi * tu * (hu - hl) / (log_ratio * (1 + tu / tl) + 2 * depth * tu / (rw**2 * kw))


def _robot_arm(*inputs: Tensor) -> Tensor:
    heading, lengths = torch.stack(inputs[:4]).cumsum(0), torch.stack(inputs[4:])
    return torch.hypot((lengths * heading.cos()).sum(0), (lengths * heading.sin()).sum(0))


def _piston(mass: Tensor, area: Tensor, v0: Tensor, spring: Tensor, p0: Tensor, ambient: Tensor, t0: Tensor) -> Tensor:
    force, energy = p0 * area + 19.62 * mass - spring * v0 / area, p0 * v0 * ambient / t0
    volume = area / (2 * spring) * (torch.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * math.pi * torch.sqrt(mass / (spring + area**2 * energy / volume**2))


def _ishigami(x1: Tensor, x2: Tensor, x3: Tensor) -> Tensor:
    return (1 + 0.1 * x3**4) * torch.sin(x1) + 7 * torch.sin(x2) ** 2


def _on_site_toy(x: Tensor, u1: Tensor, u2: Tensor) -> Tensor:
    return torch.cos(25 * torch.sin(x) * x * u1 / torch.where(x == 0, 1.0, x + u2))


def _on_site_bias(x: Tensor) -> Tensor:
    return torch.sin(4 * x)


def _fronts(t: Tensor, *inputs: Tensor) -> Tensor:
    strength, hardening, modulus, viscosity, softening, speed1, speed2, speed3, *offsets = inputs
    shot = t.floor().clamp(0, 2)
    clock = t - shot
    speed = torch.where(shot == 0, speed1, torch.where(shot == 1, speed2, speed3))
    offset = torch.where(shot == 0, offsets[0], torch.where(shot == 1, offsets[1], offsets[2]))
    elastic_time = offset + 0.15 / modulus.sqrt()
    plastic_time = elastic_time + 0.05 + 18 * (1 + 0.3 * hardening) / speed
    release_time = 0.55 + offset + 0.2 / modulus.sqrt()
    precursor = 30 * strength * (1 + hardening * torch.tanh(6 * (clock - elastic_time)))
    elastic = torch.sigmoid((clock - elastic_time) / 0.006)
    plastic = torch.sigmoid((clock - plastic_time) * speed / (3 * viscosity))
    release = torch.sigmoid((clock - release_time) / (0.015 + 0.02 * softening))
    ringing = 1 + 0.02 * torch.sin(45 * (clock - plastic_time)) * torch.exp(
        -5 * viscosity * (clock - plastic_time) ** 2
    )
    loaded = precursor * elastic * (1 - plastic) + speed * ringing * plastic
    return loaded * (1 - (0.25 + 0.3 * softening / strength) * release)


_UNIT, _MASS, _DIFFUSION = (0.0, 1.0), (7.0, 13.0), (0.02, 0.12)

cosine = _simulator(
    _cosine, {"x": _UNIT, "theta1": _UNIT, "theta2": _UNIT}, np.linspace(0, 1, 50), 1, discrepancy=_cosine_bias
)
"""The working example of Hutchings et al. (equation 4): six cosines on 50 points, each with its own GP amplitude.

The first input is the control and the other two are calibration parameters. The paper observes five experiments with
noise of standard deviation 0.1. It calls its discrepancy linear and gives no formula; `cosine.discrepancy` is
`(1 + x) / 2 + (x - 2) tau`, which the basis `1, tau` spans.
"""

forrester = _simulator(_forrester, {"x1": (4, 10), "x2": (4, 20), "x3": (1, 7)}, np.linspace(1, 2, 200))
"""Example 1 of Zhang, Lin and Ranjan: a growing oscillation at 200 times."""

spill = _simulator(
    _spill,
    {"mass": _MASS, "diffusion": _DIFFUSION, "place": (0.01, 3), "time": (30.01, 30.295), "sensor": (0, 3)},
    np.linspace(0.3, 60, 200),
)
"""Example 2 of Zhang, Lin and Ranjan: the concentration after two spills, at one sensor and 200 times."""

channel = _simulator(
    _channel,
    {"mass1": _MASS, "diffusion1": _DIFFUSION, "mass2": _MASS, "diffusion2": _DIFFUSION},
    np.stack(np.meshgrid(np.linspace(0, 3, 52)[1:-1], np.linspace(0, 60, 52)[1:-1], indexing="ij"), -1).reshape(-1, 2),
)
"""The field of Bowman and Woods (equation 10): two spills, on a 50 x 50 grid of place and time, flattened by rows.

The paper does not give the grid's extent; this one lies inside [0, 3] x [0, 60], the ranges of `spill`.
"""

borehole = _simulator(
    _borehole,
    {
        "well_radius": (0.05, 0.15),
        "influence_radius": (100, 50_000),
        "upper_transmissivity": (63_070, 115_600),
        "upper_head": (990, 1110),
        "lower_transmissivity": (63.1, 116),
        "lower_head": (700, 820),
        "length": (1120, 1680),
        "conductivity": (9855, 12_045),
    },
)
"""The flow of water through a borehole, in cubic metres a year."""

robot_arm = _simulator(
    _robot_arm, {f"angle{i}": (0, 2 * math.pi) for i in range(1, 5)} | {f"length{i}": _UNIT for i in range(1, 5)}
)
"""The distance from the shoulder to the tip of a planar arm of four segments."""

piston = _simulator(
    _piston,
    {
        "mass": (30, 60),
        "area": (0.005, 0.02),
        "volume": (0.002, 0.01),
        "spring": (1000, 5000),
        "pressure": (90_000, 110_000),
        "ambient_temperature": (290, 296),
        "gas_temperature": (340, 360),
    },
)
"""The cycle time of a piston, in seconds."""

ishigami = _simulator(_ishigami, dict.fromkeys(("x1", "x2", "x3"), (-math.pi, math.pi)))
"""Ishigami's function with a = 7 and b = 0.1, whose Sobol indices are known."""

on_site_toy = _simulator(_on_site_toy, {"x": _UNIT, "u1": _UNIT, "u2": _UNIT}, controls=1, discrepancy=_on_site_bias)
"""The toy model of Huang et al. (equation 13). The real process has u = (0.8, 0.2) and the discrepancy `sin(4 x)`."""

fronts = _simulator(
    _fronts,
    {"strength": (0.7, 1.5), "hardening": (0, 0.6), "modulus": (0.7, 1.4), "viscosity": (0.6, 1.6), "softening": _UNIT}
    | {"speed1": (180, 220), "speed2": (320, 380), "speed3": (450, 530)}
    | {f"offset{i}": (-0.02, 0.02) for i in range(1, 4)},
    np.arange(600) / 200,
)
"""A made-up plate-impact problem: three velocity traces of 200 points, end to end, each with three moving fronts.

Five inputs describe the material, and each shot has an impact speed and a clock offset. Shot k covers k <= t < k + 1.
"""
