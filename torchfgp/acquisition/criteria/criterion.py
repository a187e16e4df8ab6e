"""The criteria by name, and a user's own, behind the one interface that `suggest` and the BoTorch functions share."""

import dataclasses
from typing import Any, Literal, Protocol, TypeAlias, get_args, runtime_checkable

import torch
from torch import Tensor

from torchfgp._checks import as_tensor, require_choice
from torchfgp._types import ArrayLike
from torchfgp.acquisition.criteria.exact import ExactIMSPE, ExactVariance
from torchfgp.acquisition.criteria.local import LocalIMSPE, LocalVariance
from torchfgp.acquisition.criteria.maximin import Maximin
from torchfgp.acquisition.criteria.weighting import Weighting
from torchfgp.emulators.adapter import as_emulator
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.errors import InputError, UnsupportedError
from torchfgp.gp import WeightModel

CriterionName: TypeAlias = Literal["imspe", "variance", "maximin", "scaled_maximin"]
CRITERIA: tuple[str, ...] = get_args(CriterionName)


@runtime_checkable
class Criterion(Protocol):
    """A rule of your own for `suggest` and `learn`. It is asked once for each pick, and the highest score wins.

    Example:
        >>> class Highest:
        ...     def score(self, emulator, candidates, chosen):
        ...         return emulator.predict(candidates).mean.amax(1)
    """

    def score(self, emulator: Any, candidates: Tensor, chosen: Tensor) -> ArrayLike:
        """One score for each candidate.

        Args:
            emulator: The fitted emulator.
            candidates: The runs (candidates, inputs) to choose among, in the user's units.
            chosen: The pending runs and the earlier picks (runs, inputs), which the emulator has not seen.
        """


class Scorer(Protocol):
    """Scores candidates in the unit cube, higher being better, and follows the picks among them."""

    def offer(self, candidates: Tensor) -> None:
        """Set the candidates (C, c), before any pick."""

    def scores(self) -> Tensor:
        """Scores (C,), differentiable if the candidates require gradients."""

    def add(self, pick: int) -> None:
        """Count one of the candidates as a run."""


class UsersScorer:
    """A user's criterion as a `Scorer` of candidates (C, d), given pending runs (P, d), both in the user's units."""

    def __init__(self, criterion: Criterion, emulator: BaseEmulator, candidates: Tensor, pending: Tensor) -> None:
        self._criterion = criterion
        self._emulator = emulator
        self._candidates = candidates
        self._chosen = pending

    def offer(self, candidates: Tensor) -> None:
        """It has them already, in the user's units."""

    def scores(self) -> Tensor:
        with torch.enable_grad():  # which a criterion on the emulator's slopes needs
            given = self._criterion.score(self._emulator, self._candidates.clone(), self._chosen.clone())
        scores = as_tensor(given, "the criterion's scores", self._candidates.device).detach()
        count = len(self._candidates)
        if scores.shape not in ((count,), (count, 1)):
            raise InputError(
                f"criterion.score must return one number for each of {count} candidates, not the shape "
                f"{tuple(scores.shape)}; reduce over the outputs, as in variance.mean(1)"
            )
        if scores.isnan().any():
            raise InputError("criterion.score returned NaN; give -inf to a candidate that should come last")
        return scores.reshape(-1)

    def add(self, pick: int) -> None:
        self._chosen = torch.cat([self._chosen, self._candidates[pick, None]])


def read_criterion(criterion: object) -> str | Criterion:
    """Check a user's `criterion=`."""
    if isinstance(criterion, str):
        return require_choice(criterion, "criterion", CRITERIA)
    if isinstance(criterion, type) or not isinstance(criterion, Criterion):
        raise InputError(
            f"criterion must be one of {CRITERIA}, or an object with the method score(emulator, candidates, chosen), "
            f"not {criterion!r:.80}"
        )
    return criterion


def require_gaussian_process(emulator: Any) -> Any:
    """A fitted emulator that has a single GP for each basis weight."""
    if not isinstance(emulator, BaseEmulator):
        raise InputError(f"emulator must be a fitted Emulator, not a {type(emulator).__name__}")
    if not has_ability(emulator, "gaussian_process"):
        raise UnsupportedError(
            f"a {type(emulator).__name__} serves only for suggest with criterion='maximin' or with a criterion of your "
            "own; fit an Emulator for the rest"
        )
    return as_emulator(emulator)  # which refuses an unfitted one


def make_scorer(
    name: str, model: WeightModel, weighting: Weighting, unfinished: Tensor, points: Tensor | None, room: int
) -> Scorer:
    """A criterion of the GP that counts `unfinished` runs (P, c) as made, and can follow `room` picks.

    "imspe" needs integration `points` (I, c).
    """
    model = _with_runs(model, unfinished)
    if name == "scaled_maximin":
        scales = torch.stack([model.groups[index].scales for index in weighting.groups])
        return Maximin(model.x, scales * weighting.distance_weights()[:, None])
    exact = model.neighbors is None or model.neighbors > len(model.x) + room
    if name == "variance" or points is None:
        return (ExactVariance if exact else LocalVariance)(model, weighting, room)
    return (ExactIMSPE if exact else LocalIMSPE)(model, weighting, points, room)


def _with_runs(model: WeightModel, unit: Tensor) -> WeightModel:
    """The model with more runs (P, c). Their weights are unknown, so only its unexplained shares have a meaning."""
    if not len(unit):
        return model
    weights = torch.cat([model.weights, unit.new_zeros(len(unit), model.weights.shape[1])])
    counts = torch.cat([1 / model.looseness, 1 / model.noise_factor(unit)])
    return dataclasses.replace(model, x=torch.cat([model.x, unit]), weights=weights, counts=counts)
