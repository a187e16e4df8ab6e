"""A posterior's draws as xarray and ArviZ objects. Each function takes arrays (chains, draws) by name."""

import warnings
from typing import Any

import numpy as np

from torchfgp._support import optional_import
from torchfgp.ensemble.export import draws_to_xarray

_DIMENSIONS = ("chain", "draw")


def to_xarray(variables: dict[str, np.ndarray], emulators: list[Any]) -> Any:
    """A dataset, in which a parameter has the units that an emulator knows for it."""
    dataset = draws_to_xarray({_apart(name): values for name, values in variables.items()})
    for space in (emulator.inputs_ for emulator in emulators):
        for name, unit in zip(space.labels, space.units or (), strict=False):
            if unit and name in variables:
                dataset[_apart(name)].attrs["units"] = unit
    return dataset


def to_arviz(variables: dict[str, np.ndarray], log_density: np.ndarray | None) -> Any:
    """An `InferenceData` from ArviZ 0, or a `DataTree` from ArviZ 1, whose names are paths."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # given on import, once a day
        arviz = optional_import("arviz", extra="arviz", purpose="to_arviz")
    stats = {} if log_density is None else {"sample_stats": {"lp": log_density}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior={_apart(name): values for name, values in variables.items()}, **stats)
    posterior = {_apart(name).replace("/", "\N{DIVISION SLASH}"): values for name, values in variables.items()}
    return arviz.from_dict({"posterior": posterior} | stats)


def _apart(name: str) -> str:
    """A variable's name, kept apart from those of the dimensions."""
    return name + "_" if name in _DIMENSIONS else name
