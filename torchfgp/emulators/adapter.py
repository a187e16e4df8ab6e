"""A user's own model, or a fast simulator function, behind the emulator contract."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Protocol, TypeAlias, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator
from torchfgp._support import listing
from torchfgp._types import ArrayLike, FilePath
from torchfgp.emulators.answers import independent_prediction, own_copy, read_answer
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.coords import locate
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError, UnsupportedError
from torchfgp.simulators import Simulator

_PILOT_RUNS = 61  # a prime, so that no other axis of the outputs is likely to be taken for the runs


@runtime_checkable
class Predictor(Protocol):
    """Any model whose `predict` maps inputs (runs, inputs) to outputs (runs, *shape)."""

    @property
    def predict(self) -> Callable[..., Any]: ...


@runtime_checkable
class _Bounded(Protocol):
    bounds: Any


EmulatorLike: TypeAlias = BaseEmulator | Predictor | Callable[..., Any]
Bounds: TypeAlias = Mapping[str, Any] | ArrayLike


class _Caller:
    """Calls a model on runs (Q, d) in the way that it takes them."""

    def __init__(self, model: Predictor | Callable[..., Any], inputs: InputSpace, vectorized: bool) -> None:
        self.inputs = inputs
        self.approximate = isinstance(model, Predictor)
        if isinstance(model, Predictor):
            self.function = model.predict
            self.title = f"{type(model).__name__}.predict"
        else:
            self.function = model
            self.title = model.name if isinstance(model, Simulator) else getattr(model, "__name__", "the function")
        arguments = _arguments(self.function)
        self.vectorized = vectorized or isinstance(model, Predictor | Simulator)
        self.by_keyword = not self.approximate and inputs.names is not None and arguments >= set(inputs.names)
        self.options = {"return_std": True} if self.approximate and "return_std" in arguments else {}

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The means (Q, *shape), and the variances if the model states any."""
        columns = self.inputs.to_columns(x) if self.by_keyword else {}
        if self.vectorized:
            answer = self.function(**columns) if columns else self.function(x.copy(), **self.options)
            return read_answer(answer, len(x), self.title)
        if columns:
            runs = zip(*(column.tolist() for column in columns.values()), strict=True)
            answers = (self.function(**dict(zip(columns, run, strict=True))) for run in runs)
        else:
            answers = (self.function(run) for run in x.copy())
        results = [own_copy(answer, f"the result of {self.title}") for answer in answers]
        shapes = {result.shape for result in results if not np.isnan(result).all()}
        if len(shapes) > 1:
            raise InputError(f"{self.title} gave outputs of shapes {listing(sorted(shapes))}; every run needs the same")
        return read_answer(np.stack(np.broadcast_arrays(*results)), len(x), self.title)  # a lone NaN is a failed run


class Adapter(BaseEmulator):
    """What `as_emulator` makes of a model or a function. It has no ensemble, so it cannot be fitted or saved.

    Attributes:
        inputs_: The inputs' names and bounds.
        outputs_: The outputs' shape, names and coords, and their mean over the bounds. It has no basis.
        pilot_: Outputs (runs, D) at a few points that fill the bounds, which give the outputs' scale.
    """

    abilities = frozenset()
    _learned = ()

    def __init__(
        self,
        model: Predictor | Callable[..., Any],
        inputs: InputSpace,
        pilot: Tensor,
        *,
        coords: ArrayLike | None = None,
        output_names: Sequence[str] | None = None,
        vectorized: bool = False,
        error_sd: ArrayLike | None = None,
    ) -> None:
        self._call = call = _Caller(model, inputs, vectorized)
        try:
            mean, variance = call(as_numpy(pilot))
        except InputError:
            raise
        except (IndexError, TypeError, ValueError) as error:
            given = "many runs at once" if call.vectorized else "one run at a time, unless vectorized=True"
            raise InputError(f"{call.title} failed within its bounds ({error!r}); it is given {given}") from error
        self.inputs_ = inputs
        self.pilot_ = torch.from_numpy(np.where(np.isinf(mean), np.nan, mean)).reshape(len(pilot), -1)
        if self.pilot_.isnan().all():
            raise InputError(f"{call.title} gave no finite output within its bounds; check the bounds")
        self.outputs_ = _output_space(self.pilot_, mean.shape[1:], coords, output_names)
        self._error_variance = _read_error(error_sd, self.outputs_.shape) ** 2
        self._unstated_error = call.approximate and variance is None and error_sd is None

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """Call the model at inputs (queries, inputs). At other `coords` its outputs are interpolated."""
        points, ids = self.inputs_.read_with_ids(x)
        self.inputs_.warn_outside(points, "x", "check the units, or widen the bounds")
        mean, variance = map(torch.from_numpy, self.moments(as_numpy(points)))
        return independent_prediction(self.outputs_, mean, variance, coords, inputs=self.inputs_, x=points, ids=ids)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (Q, D) at unchecked inputs (Q, d) in the user's units; NaN where the model fails."""
        outputs = self.outputs_
        shape = len(x), len(outputs.mean)
        if not len(x):
            return np.zeros(shape), np.zeros(shape)
        mean, variance = self._call(x)
        if mean.shape[1:] != outputs.shape and np.isnan(mean).all():
            return np.full(shape, np.nan), np.zeros(shape)
        if mean.shape[1:] != outputs.shape:
            raise InputError(f"{self._call.title} gave outputs of shape {mean.shape[1:]}, and before {outputs.shape}")
        mean = mean.reshape(shape)
        variance = self._error_variance + (np.zeros(shape) if variance is None else variance.reshape(shape))
        if outputs.mask is not None:
            mean[:, as_numpy(outputs.mask)] = variance[:, as_numpy(outputs.mask)] = 0
        return mean, variance

    def caveats(self) -> list[str]:
        """Says so if the model is an approximation that states no error."""
        if not self._unstated_error:
            return []
        return [
            f"{self._call.title} gives no standard deviation, so it is treated as exact and intervals will be too "
            "narrow; return (mean, sd), or give as_emulator an error_sd"
        ]

    def settings(self) -> dict[str, Any]:
        """An adapter has no options."""
        return {}

    def clone(self, **changes: Any) -> NoReturn:
        """Refused, since there is nothing to fit."""
        raise UnsupportedError(f"{self!r} cannot be fitted; derive a class from BaseEmulator for that")

    def save(self, path: FilePath) -> NoReturn:
        """Refused, since files hold no code."""
        self._state()

    def _state(self) -> NoReturn:
        raise UnsupportedError(f"{self!r} is code, which files do not hold; register a subclass of BaseEmulator")

    def _examples(self) -> Tensor:
        return self.pilot_

    def __repr__(self) -> str:
        return f"as_emulator({self._call.title})"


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
            A categorical input lists its levels; keywords get a level's name, and an array gets its position.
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
    if needs_bounds(model) and bounds is None:
        raise InputError(
            f"the inputs of this {type(model).__name__} are not known; pass "
            "torchfgp.as_emulator(model, {name: (low, high), ...}) in its place"
        )
    if isinstance(model, Simulator) and coords is None:
        coords = model.coords
    from scipy.stats import qmc

    inputs = InputSpace.from_bounds(own_bounds(model) if bounds is None else bounds)
    shares = qmc.LatinHypercube(len(inputs.low), seed=generator(0, 42)).random(_PILOT_RUNS)
    pilot = inputs.from_uniform(torch.from_numpy(shares))
    return Adapter(
        model, inputs, pilot, coords=coords, output_names=output_names, vectorized=vectorized, error_sd=error_sd
    )


def own_bounds(model: object) -> Bounds | None:
    """The bounds that a model or a function carries as its `bounds` attribute, if it does."""
    if isinstance(model, Simulator):
        return dict.fromkeys(model.names, (0.0, 1.0))
    return model.bounds if isinstance(model, _Bounded) else None


def needs_bounds(model: object) -> bool:
    """Whether this is a user's model or function whose inputs are not known yet."""
    if isinstance(model, BaseEmulator):
        return False
    if isinstance(model, type) or not (isinstance(model, Predictor) or callable(model)):
        raise InputError(
            f"emulator must be a fitted emulator, an object with predict or a function, not a {type(model).__name__}"
        )
    return own_bounds(model) is None


def _arguments(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # compiled functions may have no signature
        return set()


def _read_error(error_sd: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """The model's own error as (1,) or (D,)."""
    values = own_copy(0.0 if error_sd is None else error_sd, "error_sd")
    if values.shape not in ((), shape, (math.prod(shape),)):
        raise InputError(f"error_sd must be a number or have shape {shape}, not {values.shape}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("error_sd must be finite and not negative")
    return values.reshape(-1)


def _output_space(
    pilot: Tensor, shape: tuple[int, ...], coords: ArrayLike | None, names: Sequence[str] | None
) -> OutputSpace:
    """The space of outputs (runs, D). Those that are NaN in every run are masked."""
    size = pilot.shape[1]
    if names is not None and (isinstance(names, str) or not len(set(names)) == len(names) == size):
        raise InputError(f"output_names must be {size} different names, not {names!r:.80}")
    mean = pilot.nanmean(0)
    zeros = torch.zeros_like(mean)
    points, labels = locate(coords, None, shape)
    return OutputSpace(
        shape,
        mean.nan_to_num(),
        zeros[None][:0],
        zeros,
        zeros + 1,
        coords=None if points is None else as_tensor(points, "coords").clone(),
        names=None if names is None else [str(name) for name in names],
        labels=labels,
        mask=mean.isnan() if mean.isnan().any() else None,
    )
