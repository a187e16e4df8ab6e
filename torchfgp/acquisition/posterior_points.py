"""The inputs at which a calibration consults an emulator."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, generator, require_finite
from torchfgp._names import positions
from torchfgp._support import listing
from torchfgp._types import ArrayLike
from torchfgp.acquisition.region import Region
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import InputError


class Draws(Protocol):
    """A calibration's `Posterior`, or any other draws of named parameters."""

    @property
    def theta(self) -> ArrayLike:
        """The draws (..., parameters)."""

    @property
    def names(self) -> Sequence[str]:
        """The parameters."""


class Consulted(NamedTuple):
    """Points (Q, d) in the user's units, and the inputs (d,) that are not pinned to a control or a held value."""

    x: Tensor
    moving: Tensor


def is_posterior(value: object) -> bool:
    """Whether `value` is `Draws`. A data frame with such columns is not."""
    return hasattr(value, "theta") and hasattr(value, "names") and not hasattr(value, "columns")


def posterior_points(posterior: Any, inputs: InputSpace, region: Region, count: int, seed: int) -> Consulted:
    """Points at which parameters follow the draws, held inputs keep their values, and controls are measured ones.

    Any input that the posterior says nothing of is spread over the region.
    """
    names = [str(name) for name in posterior.names]
    theta = _pooled_draws(posterior, names, inputs)
    held = getattr(posterior, "fixed", {})
    random = generator(seed, 62)
    theta = theta[np.resize(random.permutation(len(theta)), count)]
    x = dataclasses.replace(region, feasible=None).sample(count, seed, 0)
    x = x[np.arange(count) % len(x)]
    moving = torch.ones_like(inputs.varying)

    controls = []
    for column, parameter in enumerate(positions(inputs.labels, names)):
        if parameter is not None:
            x[:, column] = theta[:, parameter]
        elif inputs.labels[column] in held:
            value = held[inputs.labels[column]]
            x[:, column] = inputs.value_of(column, value, "fixed") if isinstance(value, str) else value
            moving[column] = False
        else:
            controls.append(column)

    settings = _measured_controls(posterior, inputs, controls)
    if settings is not None:
        x[:, controls] = settings[random.integers(len(settings), size=count)]
        moving[controls] = False
    return Consulted(x, moving)


def _pooled_draws(posterior: Any, names: list[str], inputs: InputSpace) -> Tensor:
    """The draws (N, P), once it is clear that they are of this emulator's inputs."""
    theta = as_tensor(posterior.theta, "the posterior's theta", inputs.low.device).detach()
    if theta.ndim < 2 or theta.shape[-1] != len(names) or not theta.numel():
        raise InputError(f"the posterior's theta must hold draws (..., {len(names)}), not {tuple(theta.shape)}")
    theta = theta.reshape(-1, len(names))
    require_finite(theta, "the posterior's theta")

    of_any_emulator = {label for emulator in getattr(posterior, "emulators", []) for label in emulator.inputs_.labels}
    strangers = [name for name, at in zip(names, positions(names, inputs.labels), strict=True) if at is None]
    if len(strangers) == len(names) or set(strangers) - of_any_emulator:
        raise InputError(
            f"the posterior has parameters {listing(strangers)}, but the inputs are {listing(inputs.labels)}"
        )
    return theta


def _measured_controls(posterior: Any, inputs: InputSpace, controls: list[int]) -> Tensor | None:
    """The controls (E, C) of every experiment, or None if the posterior has none for this emulator."""
    batches = getattr(posterior, "observations", [])
    if hasattr(posterior, "_observations_of"):  # another emulator's experiments have controls of their own
        batches = posterior._observations_of(inputs)
    labels = [inputs.labels[column] for column in controls]
    tables = []
    for batch in batches:
        if batch.x is None or not controls:
            continue
        x = batch.x.to(inputs.low.device)
        given = list(batch.x_names or [])
        columns = positions(labels, given)
        if None not in columns:
            tables.append(x[:, columns])
        elif x.shape[1] == len(controls) and not (given and inputs.names):
            tables.append(x)
    return torch.cat(tables) if tables else None
