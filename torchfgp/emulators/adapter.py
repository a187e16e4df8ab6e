"""A user's own model, or a fast simulator function, behind the emulator contract."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator
from torchfgp._support import listing
from torchfgp._types import ArrayLike, FilePath
from torchfgp.emulators.base import BaseEmulator, independent_prediction, space_without_basis
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import read_coords
from torchfgp.errors import InputError, UnsupportedError
from torchfgp.simulators import Simulator

_PILOT_RUNS = 61  # a prime, so that no other axis of the outputs is likely to be taken for the runs


@runtime_checkable
class Predictor(Protocol):
    """Any model whose `predict` maps inputs (runs, inputs) to outputs (runs, *shape)."""

    @property
    def predict(self) -> Callable[..., Any]: ...


@runtime_checkable
class _Distribution(Protocol):
    """A `Prediction`, or a torch, GPyTorch or BoTorch distribution."""

    mean: Any
    variance: Any


EmulatorLike: TypeAlias = BaseEmulator | Predictor | Callable[..., Any]
Bounds: TypeAlias = Mapping[str, Any] | ArrayLike
_Evaluator: TypeAlias = Callable[[np.ndarray], Any]


class Adapter(BaseEmulator):
    """What `as_emulator` makes of a model or a function. It has no ensemble, so it cannot be fitted or saved.

    Attributes:
        inputs_: The inputs' names and bounds.
        outputs_: The outputs' shape, names and coords, and their mean over the bounds. It has no basis.
        pilot_: Outputs (runs, D) at a few points that fill the bounds, which give the outputs' scale.
    """

    abilities = frozenset()
    pilot_: Tensor

    def __init__(self, evaluate: _Evaluator, title: str, inputs: InputSpace, error_sd: Tensor | None) -> None:
        self._evaluate = evaluate
        self._title = title
        self._error_sd = error_sd
        self._unstated_error = False
        self.inputs_ = inputs

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """Call the model at inputs (queries, inputs). At other `coords` its outputs are interpolated."""
        points = self.inputs_.read(x).detach()
        self.inputs_.warn_outside(points, "x", "check the units, or widen the bounds")
        mean, variance = self.moments(as_numpy(points))
        return independent_prediction(self.outputs_, torch.from_numpy(mean), torch.from_numpy(variance), coords)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (Q, D) at unchecked inputs (Q, d) in the user's units; NaN where the model gives NaN."""
        shape = self.outputs_.shape
        if not len(x):
            return np.zeros((0, math.prod(shape))), np.zeros((0, math.prod(shape)))
        mean, variance = _read_result(self._evaluate(x.copy()), len(x), self._title)
        if mean.shape[1:] != shape:
            raise InputError(f"{self._title} gave outputs of shape {mean.shape[1:]}, and before that {shape}")
        mean = mean.reshape(len(x), -1)
        variance = np.zeros_like(mean) if variance is None else variance.reshape(mean.shape)
        if self._error_sd is not None:
            variance = variance + as_numpy(self._error_sd).reshape(-1) ** 2
        return mean, variance

    def output_sd(self) -> Tensor:
        """Each output's standard deviation (D,) over the bounds."""
        return (self.pilot_ - self.outputs_.mean).square().nanmean(0).sqrt().nan_to_num()

    def caveats(self) -> list[str]:
        """Says so if the model is an approximation that states no error."""
        if not self._unstated_error:
            return []
        return [
            f"{self._title} gives no standard deviation, so it is treated as exact and intervals will be too narrow; "
            "return (mean, sd), or give as_emulator an error_sd"
        ]

    def settings(self) -> dict[str, Any]:
        """An adapter has no options."""
        return {}

    def save(self, path: FilePath) -> None:
        """Refused, since files hold no code."""
        raise UnsupportedError(f"{self._title} is code, which files do not hold; register a subclass of BaseEmulator")

    def __repr__(self) -> str:
        return f"as_emulator({self._title})"


def as_emulator(
    model: EmulatorLike,
    bounds: Bounds | None = None,
    *,
    coords: ArrayLike | None = None,
    output_names: Sequence[str] | None = None,
    vectorized: bool = False,
    error_sd: ArrayLike | None = None,
) -> BaseEmulator:
    """Make a model or a fast simulator usable in `validate`, `sobol`, `report`, `calibrate` and `history_match`.

    It is called at a few dozen points within the bounds, to learn the shape and the scale of its outputs.

    Args:
        model: An object whose `predict` takes a NumPy array (runs, inputs) and returns outputs (runs, *shape), a pair
            (mean, sd), or something with `mean` and `variance`; scikit-learn's `return_std` is used where it exists.
            Or a function of one run, which gets an array (inputs,), or keywords if its arguments have the inputs'
            names. A fitted emulator is returned as it is.
        bounds: `{name: (low, high)}` in the order of the inputs, or rows (inputs, 2). By default `model.bounds`.
        coords: Where the outputs lie, as in `Emulator.fit`.
        output_names: A name for each output.
        vectorized: Whether the function takes many runs at once, as an array (runs, inputs) or as columns (runs,).
        error_sd: The model's error, a number or one for each output, on top of any that it states itself.

    Returns:
        An emulator with `predict`, `inputs_` and `outputs_`.

    Example:
        >>> t = numpy.linspace(0, 5, 30)
        >>> decay = as_emulator(lambda a, k: a * numpy.exp(-k * t), {"a": (1, 3), "k": (0.1, 2)}, coords=t)
    """
    if isinstance(model, BaseEmulator):
        if any(option is not None for option in (bounds, coords, output_names, error_sd)):
            raise InputError(f"a {type(model).__name__} knows its own inputs and outputs; give as_emulator no options")
        return model.require_fitted()
    if not is_adaptable(model):
        raise InputError(
            f"emulator must be a fitted emulator, an object with predict or a function, not a {type(model).__name__}"
        )
    if isinstance(model, Simulator):
        bounds = dict.fromkeys(model.names, (0.0, 1.0)) if bounds is None else bounds
        coords = model.coords if coords is None else coords
        vectorized = True
    title = _title(model)
    inputs = _read_inputs(own_bounds(model) if bounds is None else bounds, title)
    if isinstance(model, Predictor):
        evaluate = _through_predict(model)
    else:
        evaluate = _through_call(model, inputs.names, vectorized)
    adapter = Adapter(evaluate, title, inputs, _read_error(error_sd))
    _run_pilot(adapter, coords, output_names, approximate=isinstance(model, Predictor))
    return adapter


def is_adaptable(model: object) -> bool:
    """Whether something is a model or a function, and not a class or data."""
    return not isinstance(model, type) and (isinstance(model, Predictor) or callable(model))


def own_bounds(model: object) -> Bounds | None:
    """The bounds that a model or a function carries as its `bounds` attribute."""
    return getattr(model, "bounds", None)


def _title(model: object) -> str:
    if isinstance(model, Predictor):
        return f"{type(model).__name__}.predict"
    return model.name if isinstance(model, Simulator) else getattr(model, "__name__", type(model).__name__)


def _read_inputs(bounds: Bounds | None, title: str) -> InputSpace:
    if bounds is None:
        raise InputError(
            f"the inputs of {title} are not known; pass torchfgp.as_emulator(model, {{name: (low, high), ...}})"
        )
    names = [str(name) for name in bounds] if isinstance(bounds, Mapping) else None
    box = as_tensor(list(bounds.values()) if isinstance(bounds, Mapping) else bounds, "bounds", "cpu").clone()
    if box.ndim != 2 or box.shape[1] != 2 or not (box.isfinite().all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError("bounds must give each input a finite (low, high) with low < high")
    return InputSpace(box[:, 0], box[:, 1], names)


def _read_error(error_sd: ArrayLike | None) -> Tensor | None:
    if error_sd is None:
        return None
    values = as_tensor(error_sd, "error_sd", "cpu").detach().clone()
    if not (values.isfinite() & (values >= 0)).all():
        raise InputError("error_sd must be finite and not negative")
    return values


def _arguments(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # compiled functions may have no signature
        return set()


class _PredictCall:
    """Calls `predict`. A class and not a closure, so that it can be sent to workers."""

    def __init__(self, model: Predictor, options: dict[str, bool]) -> None:
        self.model = model
        self.options = options

    def __call__(self, x: np.ndarray) -> Any:
        return self.model.predict(x, **self.options)


class _FunctionCall:
    """Calls a function on all runs or on each, with an array or with the inputs as `keywords`."""

    def __init__(self, function: Callable[..., Any], keywords: list[str] | None, vectorized: bool) -> None:
        self.function = function
        self.keywords = keywords
        self.vectorized = vectorized

    def __call__(self, x: np.ndarray) -> Any:
        if self.vectorized:
            return self._once(x)
        return np.stack([_numbers(self._once(run), "the function's result") for run in x])

    def _once(self, x: np.ndarray) -> Any:
        if self.keywords is None:
            return self.function(x)
        return self.function(**dict(zip(self.keywords, x.T, strict=True)))


def _through_predict(model: Predictor) -> _Evaluator:
    return _PredictCall(model, {"return_std": True} if "return_std" in _arguments(model.predict) else {})


def _through_call(function: Callable[..., Any], names: list[str] | None, vectorized: bool) -> _Evaluator:
    by_keyword = names is not None and _arguments(function) >= set(names)
    return _FunctionCall(function, names if by_keyword else None, vectorized)


def _numbers(values: Any, name: str) -> np.ndarray:
    """A copy, since a model may write its next result into the same array."""
    return as_numpy(as_tensor(values, name)).copy()


def _read_result(result: Any, runs: int, title: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A model's means (runs, *shape), and its variances if it states any."""
    variance = None
    if isinstance(result, tuple) and len(result) == 2:
        result, sd = result
        sd = _numbers(sd, f"the sd from {title}")
        if (sd < 0).any():
            raise InputError(f"{title} gave a negative sd; return (mean, sd), or the means alone")
        variance = sd**2
    elif isinstance(result, _Distribution):
        variance = _numbers(result.variance, f"the variance from {title}")
        result = result.mean
    mean = _numbers(result, f"the result of {title}")
    if mean.shape[:1] != (runs,) or not mean.size:
        raise InputError(f"{title} gave shape {mean.shape} for {runs} runs; it must return one row for each run")
    if variance is None:
        return mean, None
    if variance.shape not in ((), (runs,), mean.shape):
        raise InputError(f"{title} gave means {mean.shape} with an sd {variance.shape}; give one a run or one a value")
    variance = variance.reshape(variance.shape + (1,) * (mean.ndim - variance.ndim))
    return mean, np.broadcast_to(variance, mean.shape).copy()


def _run_pilot(adapter: Adapter, coords: ArrayLike | None, names: Sequence[str] | None, approximate: bool) -> None:
    """Give an adapter its output space, from a Latin hypercube within its bounds."""
    from scipy.stats import qmc

    inputs, title = adapter.inputs_, adapter._title
    shares = torch.from_numpy(qmc.LatinHypercube(len(inputs.low), seed=generator(0, 42)).random(_PILOT_RUNS))
    design = as_numpy(inputs.low + shares * (inputs.high - inputs.low))
    try:
        result = adapter._evaluate(design)
    except (IndexError, TypeError, ValueError) as error:
        given = f"an array (runs, {len(inputs.low)})" if approximate else "one run, or many with vectorized=True"
        raise InputError(f"{title} failed within its bounds ({error!r}); it is given {given}") from error
    mean, variance = _read_result(result, _PILOT_RUNS, title)
    shape = mean.shape[1:]
    pilot = torch.from_numpy(mean).reshape(_PILOT_RUNS, -1)
    pilot = pilot.masked_fill(pilot.isinf(), math.nan)
    if pilot.isnan().all():
        raise InputError(f"{title} gave no finite output within its bounds; check the bounds")
    size = pilot.shape[1]
    if names is not None and (isinstance(names, str) or len(set(names)) != size or len(names) != size):
        raise InputError(f"output_names must be {size} different names, not {listing(list(names))}")
    if adapter._error_sd is not None and adapter._error_sd.shape not in ((), shape, (size,)):
        raise InputError(f"error_sd must be a number or have shape {shape}, not {tuple(adapter._error_sd.shape)}")
    adapter.outputs_ = space_without_basis(
        shape,
        pilot.nanmean(0).nan_to_num(),
        coords=read_coords(coords, shape, "cpu"),
        names=None if names is None else [str(name) for name in names],
    )
    adapter.pilot_ = pilot
    adapter._unstated_error = approximate and variance is None and adapter._error_sd is None
