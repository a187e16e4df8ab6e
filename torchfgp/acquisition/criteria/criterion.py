"""The criteria by name, behind the one interface that `suggest` and the BoTorch functions share."""

import dataclasses
from typing import Any, Protocol

import torch
from torch import Tensor

from torchfgp.acquisition.criteria.exact import ExactIMSPE, ExactVariance
from torchfgp.acquisition.criteria.local import LocalIMSPE, LocalVariance
from torchfgp.acquisition.criteria.maximin import Maximin
from torchfgp.acquisition.criteria.weighting import Weighting
from torchfgp.errors import InputError
from torchfgp.gp import WeightModel
from torchfgp.neighbors import NeighborIndex

CRITERIA = ("imspe", "variance", "maximin", "scaled_maximin")
SAME_RUN = 1e-6  # runs this close in the unit cube are one run, perhaps after a trip through a text file


class Criterion(Protocol):
    """Scores candidates in the unit cube, higher being better, and follows the picks among them."""

    def offer(self, candidates: Tensor) -> None:
        """Set the candidates (C, d), before any pick."""

    def scores(self) -> Tensor:
        """Scores (C,), differentiable if the candidates require gradients. Those of earlier picks mean nothing."""

    def add(self, pick: int) -> None:
        """Count one of the candidates as a run."""


def require_emulator(emulator: Any, weights: bool = True) -> Any:
    """A fitted emulator that knows its runs, and with `weights` one that has a single GP for each basis weight."""
    learned, kind = getattr(emulator, "_learned", ()), type(emulator).__name__
    if "runs_" not in learned and "local_runs_" not in learned:
        raise InputError(f"emulator must be a fitted Emulator, not a {kind}")
    emulator.inputs_  # noqa: B018 (it raises before a fit)
    if weights and not isinstance(getattr(emulator, "model_", None), WeightModel):
        raise InputError(f"a {kind} serves only for suggest with criterion='maximin'; fit an Emulator for the rest")
    return emulator


def finished_runs(emulator: Any) -> Tensor:
    """The runs (n, d) that the emulator has learnt from, in the unit cube."""
    return emulator.inputs_.to_unit(emulator.runs_.x) if hasattr(emulator, "runs_") else emulator.local_runs_.x


def unfinished_runs(emulator: Any, pending: Tensor | None) -> Tensor:
    """The distinct failed and pending runs (P, d) in the unit cube, from pending ones in the user's units."""
    finished = finished_runs(emulator)
    parts = [getattr(getattr(emulator, "runs_", None), "failed_x", None), pending]
    unit = emulator.inputs_.to_unit(torch.cat([finished[:0], *(part.detach() for part in parts if part is not None)]))
    return unit[is_new(unit, finished)] if len(unit) else unit


def is_new(points: Tensor, runs: Tensor) -> Tensor:
    """Which points (Q, d) repeat neither one of the runs (n, d) nor an earlier point."""
    both, own = torch.cat([runs, points]), torch.arange(len(points), dtype=torch.int64, device=points.device)
    nearest = NeighborIndex(both, torch.ones_like(both[:1])).search(points, 1, limit=len(runs) + own)[0, :, 0]
    return ((points - both[nearest]).norm(dim=1) > SAME_RUN) | (nearest < 0)


def make_criterion(
    name: str, emulator: Any, weighting: Weighting | None, unfinished: Tensor, points: Tensor | None, room: int
) -> Criterion:
    """A criterion that counts `unfinished` runs (P, d) as made, and can follow `room` picks.

    All but "maximin" need a `weighting`, and "imspe" needs integration `points` (I, d).
    """
    if name == "maximin" or weighting is None:
        return Maximin(torch.cat([finished_runs(emulator), unfinished]))
    model = _with_runs(emulator.model_, unfinished)
    if name == "scaled_maximin":
        scales = torch.stack([model.groups[index].scales for index in weighting.groups])
        return Maximin(model.x, scales * weighting.distance_weights()[:, None])
    exact = model.neighbors is None or model.neighbors > len(model.x) + room
    if name == "variance" or points is None:
        return (ExactVariance if exact else LocalVariance)(model, weighting, room)
    return (ExactIMSPE if exact else LocalIMSPE)(model, weighting, points, room)


def _with_runs(model: WeightModel, unit: Tensor) -> WeightModel:
    """The model with more runs (P, d). Their weights are unknown, so only its unexplained shares have a meaning."""
    if not len(unit):
        return model
    weights = torch.cat([model.weights, unit.new_zeros(len(unit), model.weights.shape[1])])
    counts = None if model.counts is None else torch.cat([model.counts, unit.new_ones(len(unit))])
    return dataclasses.replace(model, x=torch.cat([model.x, unit]), weights=weights, counts=counts)
