"""Where runs may be made, and the points at which they are judged. Everything here is in the user's units."""

import numbers
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator, require_finite
from torchfgp._support import did_you_mean, listing
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import InputError

Feasible = Callable[[np.ndarray], Any]
_MOST_DRAWS = 2**20


def read_bounds(bounds: Any, inputs: InputSpace, *, open_ended: bool = False) -> Tensor:
    """(d, 2) from a row for each input, or from a mapping for some; the rest keep their range, or are `open_ended`."""
    labels = inputs.labels
    box = torch.stack([inputs.low, inputs.high], 1)
    if open_ended:
        box[:, 0], box[:, 1] = -sys.float_info.max, sys.float_info.max
    if isinstance(bounds, Mapping):
        for key, value in bounds.items():
            counted = isinstance(key, numbers.Integral) and 0 <= int(key) < len(labels)
            if not counted and key not in labels:
                raise InputError(f"bounds has {key!r}, which is not an input; {did_you_mean(key, labels)}")
            pair = as_tensor(value, f"bounds[{key!r}]", box.device).detach()
            if pair.shape != (2,):
                raise InputError(f"bounds[{key!r}] must be a pair (low, high), not {value!r:.80}")
            box[int(key) if counted else labels.index(key)] = pair
    elif bounds is not None:
        box = torch.atleast_2d(as_tensor(bounds, "bounds", box.device).detach())
        if box.shape != (len(labels), 2):
            raise InputError(
                f"bounds has shape {tuple(box.shape)}; pass a (low, high) row for each of {listing(labels)}"
            )
    for label, (low, high) in zip(labels, box.tolist(), strict=True):
        if not (np.isfinite([low, high]).all() and low <= high):
            raise InputError(f"the bounds of {label} are ({low}, {high}); pass finite (low, high) with low <= high")
    return box


@dataclass(frozen=True, eq=False)
class Region:
    """A box (d, 2), less the runs that a user's function refuses."""

    box: Tensor
    feasible: Feasible | None = None

    def __post_init__(self) -> None:
        if self.feasible is not None and not callable(self.feasible):
            raise InputError("feasible must be a function from inputs (runs, inputs) to one True or False for each run")

    def allowed(self, x: Tensor) -> Tensor:
        """Which of the runs (Q, d) are feasible."""
        if self.feasible is None or not len(x):
            return torch.ones(len(x), dtype=torch.bool, device=x.device)
        verdict = as_tensor(self.feasible(as_numpy(x).copy()), "the result of feasible", x.device)
        if verdict.shape not in ((len(x),), (len(x), 1)) or not ((verdict == 0) | (verdict == 1)).all():
            raise InputError(
                f"feasible was given {len(x)} runs, one in each row, and must return True or False for each; it "
                f"returned {tuple(verdict.shape)} values, such as {listing(verdict.flatten()[:3].tolist())}"
            )
        return verdict.reshape(-1) == 1

    def sample(self, count: int, seed: int, stream: int) -> Tensor:
        """Feasible points (count, d) of a scrambled Sobol sequence; fewer if very little of the box is feasible."""
        from scipy.stats import qmc

        sequence, (low, high) = qmc.Sobol(len(self.box), seed=generator(seed, 60, stream)), self.box.T
        found, size = self.box.new_zeros(0, len(low)), 1 << (count - 1).bit_length()
        while len(found) < count and sequence.num_generated < max(count, _MOST_DRAWS):
            x = torch.minimum(low + low.new_tensor(sequence.random(size)) * (high - low), high)
            found, size = torch.cat([found, x[self.allowed(x)]]), sequence.num_generated
        if not len(found):
            raise InputError(f"feasible refused all of {size:,} points within the bounds; check it, or narrow them")
        return found[:count]

    def around(self, draws: Tensor, moving: Tensor, count: int, seed: int) -> Tensor:
        """At most `count` feasible points, spread a little wider than the draws (Q, d), along the `moving` inputs."""
        random, (low, high) = generator(seed, 61), self.box.T
        centre, one, other = draws[torch.from_numpy(random.integers(len(draws), size=(3, count))).to(low.device)]
        blur = 1e-3 * (high - low) * low.new_tensor(random.standard_normal(centre.shape))
        x = (centre + moving * ((one - other) / 2 + blur)).clamp(low, high)
        return x[self.allowed(x)]


def is_posterior(value: Any) -> bool:
    """Whether `value` holds draws of named parameters. A data frame with such columns does not."""
    return hasattr(value, "theta") and hasattr(value, "names") and not hasattr(value, "columns")


def posterior_points(
    posterior: Any, inputs: InputSpace, region: Region, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The inputs (count, d) at which a calibration consults the emulator, and which of them (d,) are parameters.

    Parameters follow the draws, held inputs keep their values, and controls take those of the experiments. Any input
    that the posterior says nothing of is spread over the bounds.
    """
    labels, names, held = inputs.labels, [str(name) for name in posterior.names], getattr(posterior, "fixed", {})
    theta = as_tensor(posterior.theta, "the posterior's theta", inputs.low.device).detach()
    if theta.ndim < 2 or theta.shape[-1] != len(names) or not theta.numel():
        raise InputError(f"the posterior's theta must hold draws (..., {len(names)}), not {tuple(theta.shape)}")
    require_finite(theta := theta.reshape(-1, len(names)), "the posterior's theta")
    others = [label for emulator in getattr(posterior, "emulators", []) for label in emulator.inputs_.labels]
    strangers = [name for name in names if name not in labels]
    if len(strangers) == len(names) or set(strangers) - set(others):
        raise InputError(f"the posterior has parameters {listing(strangers)}, but the inputs are {listing(labels)}")
    x, random = Region(region.box).sample(count, seed, 0), generator(seed, 62)
    theta = theta[np.resize(random.permutation(len(theta)), count)]
    for column, label in enumerate(labels):
        if label in names or label in held:
            x[:, column] = theta[:, names.index(label)] if label in names else held[label]
    controls = [label for label in labels if label not in names and label not in held]
    batches = getattr(posterior, "observations", [])
    if hasattr(posterior, "_observations_of"):  # another emulator's experiments have controls of their own
        batches = posterior._observations_of(inputs)
    settings = [_controls(batch, controls, inputs) for batch in batches]
    if tables := [table for table in settings if table is not None]:
        x[:, [labels.index(label) for label in controls]] = torch.cat(tables)[
            random.integers(sum(map(len, tables)), size=count)
        ]
    return x, x.new_tensor([label in names or not (tables or label in held) for label in labels])


def _controls(batch: Any, controls: list[str], inputs: InputSpace) -> Tensor | None:
    """The controls (E, C) of one batch of experiments, or None if they are not this emulator's."""
    if batch.x is None or not controls:
        return None
    x, given = batch.x.to(inputs.low.device), list(batch.x_names or [])
    for spell in (str, lambda name: name.strip().casefold()):
        columns = [spell(name) for name in given]
        if all(spell(label) in columns for label in controls):
            return x[:, [columns.index(spell(label)) for label in controls]]
    return x if x.shape[1] == len(controls) and not (given and inputs.names) else None
