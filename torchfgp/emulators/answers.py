"""What a user's model returns, and the `Prediction` that is made of it."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._types import ArrayLike
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError


@runtime_checkable
class _Distribution(Protocol):
    """A `Prediction`, or a torch or GPyTorch distribution."""

    mean: Any
    variance: Any


def own_copy(values: Any, name: str) -> np.ndarray:
    """Numbers as a new array, since a model may write its next result into the one that it returned."""
    return as_numpy(as_tensor(values, name)).copy()


def read_answer(answer: Any, runs: int, title: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The means (runs, *shape) that the model `title` gave, and variances of that shape if it stated any."""
    variance = None
    if isinstance(answer, tuple) and len(answer) == 2:
        answer, sd = answer
        sd = own_copy(sd, f"the sd from {title}")
        if (sd < 0).any():
            raise InputError(f"{title} gave a negative sd; return (mean, sd), or the means alone")
        variance = np.asarray(sd**2)
    elif isinstance(answer, _Distribution):
        variance = own_copy(answer.variance, f"the variance from {title}")
        answer = answer.mean
    mean = own_copy(answer, f"the result of {title}")
    if mean.shape[:1] != (runs,) or not mean.size:
        raise InputError(f"{title} gave shape {mean.shape} for {runs} runs; it must return one row for each run")
    if variance is None:
        return mean, None
    if variance.shape == (runs,):  # one for each run, as scikit-learn's models give
        variance = variance.reshape(runs, *[1] * (mean.ndim - 1))
    if variance.shape not in ((), (runs, *[1] * (mean.ndim - 1)), (1, *mean.shape[1:]), mean.shape):
        raise InputError(f"{title} gave an sd {variance.shape} for means {mean.shape}; give it their shape")
    return mean, np.broadcast_to(variance, mean.shape).copy()


def independent_prediction(
    outputs: OutputSpace, mean: Tensor, variance: Tensor, coords: ArrayLike | None, **labels: Any
) -> Prediction:
    """Independent normal outputs with moments (Q, D), which are interpolated to any other `coords`."""
    if coords is not None:
        both = dataclasses.replace(outputs, basis=torch.cat([mean, variance]))
        mean, variance = both.at(coords).basis.tensor_split(2)
        outputs = outputs.at(coords)
    no_weights = mean.new_zeros(len(mean), 0)
    no_basis = mean.new_zeros(len(mean), 0, mean.shape[1])
    return Prediction(outputs, no_weights, no_weights, local=(mean, no_basis, variance), **labels)
