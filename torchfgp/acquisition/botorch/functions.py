"""The criteria as BoTorch acquisition functions."""

from typing import TypeAlias

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchfgp._ranges import BoundsLike
from torchfgp._types import ArrayLike
from torchfgp.acquisition.botorch.model import EmulatorModel, to_unit
from torchfgp.acquisition.criteria.criterion import Scorer, make_scorer
from torchfgp.acquisition.criteria.maximin import Maximin as Spacing
from torchfgp.acquisition.criteria.weighting import LEAST_NEW_NUGGET, Weighting
from torchfgp.acquisition.known_runs import SAME_RUN, KnownRuns
from torchfgp.acquisition.picking import integration_points
from torchfgp.acquisition.posterior_points import Draws
from torchfgp.acquisition.region import Feasible, Region
from torchfgp.emulators.base import BaseEmulator
from torchfgp.errors import InputError

ModelLike: TypeAlias = EmulatorModel | BaseEmulator
_REFERENCE_POINTS = 256  # over which the mean variance is taken
_ONE_AT_A_TIME = "pass sequential=True, or q=1 with the earlier picks as X_pending"


class _Function(AcquisitionFunction):
    """Scores single runs, given the finished, failed and pending ones. A repeat of any of those scores -1."""

    _name: str

    def __init__(
        self,
        model: ModelLike,
        *,
        X_pending: ArrayLike | None = None,
        components: int | None = None,
        output_weights: ArrayLike | None = None,
    ) -> None:
        model = model if isinstance(model, EmulatorModel) else EmulatorModel(model)
        super().__init__(model)
        self._emulator = model.emulator
        self._weighting = Weighting(model.emulator, components, output_weights)
        self._points: Tensor | None = None
        self._unit_score = 1.0
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Set the runs (runs, inputs) that are under way."""
        super().set_X_pending(None if X_pending is None else self._emulator.inputs_.read(X_pending, "X_pending"))
        self._built: tuple[Tensor | None, Scorer, Spacing] | None = None

    def forward(self, X: Tensor) -> Tensor:
        """Scores (...) of runs (..., 1, inputs)."""
        unit = to_unit(self._emulator, X)
        if unit.shape[-2] != 1:
            raise InputError(f"X has {unit.shape[-2]} runs in each batch; this scores one, so {_ONE_AT_A_TIME}")
        scorer, spacing = self._scorers()
        scorer.offer(unit.flatten(0, -2))
        spacing.offer(unit.flatten(0, -2).detach())
        scores = scorer.scores() / self._unit_score
        return scores.masked_fill(spacing.scores() <= SAME_RUN, -1.0).reshape(unit.shape[:-2])

    def _scorers(self) -> tuple[Scorer, Spacing]:
        if self._built is None or self._built[0] is not self.X_pending:  # BoTorch sometimes assigns it directly
            known = KnownRuns.of(self._emulator, self.X_pending)
            self._built = self.X_pending, self._scorer(known), Spacing(known.all)
        return self._built[1:]

    def _scorer(self, known: KnownRuns) -> Scorer:
        return make_scorer(self._name, self._emulator.model_, self._weighting, known.unfinished(), self._points, 0)

    def _measure_against(self, points: Tensor) -> None:
        """Score in units of the mean variance at points (I, d), since optimisers stop early on tiny gradients."""
        shares = self._emulator.model_.parts(points)[2][:, self._weighting.groups].T + LEAST_NEW_NUGGET
        self._unit_score = float((self._weighting.at(points) * shares).sum(0).mean()) or 1.0


class IMSPE(_Function):
    """The share of the integrated predictive variance that a run would remove.

    It is smooth for an exact GP. For a local GP it jumps wherever the run enters a neighbourhood, so the discrete
    optimiser suits it better.

    Args:
        model: A fitted emulator, or its `EmulatorModel`.
        X_pending: Runs that are under way (runs, inputs).
        integration: Points (points, inputs) or a calibration posterior; by default, points that fill the bounds.
        bounds: A (low, high) row for each input, or a dict, for the default points. BoTorch's bounds are the transpose.
        feasible: As in `suggest`, for the default points.
        components: Count only this many basis weights, those that hold most of the outputs' variance.
        output_weights: Each output's weight in the predictive variance.
        seed: Seeds the default points.
    """

    _name = "imspe"

    def __init__(
        self,
        model: ModelLike,
        *,
        X_pending: ArrayLike | None = None,
        integration: ArrayLike | Draws | None = None,
        bounds: BoundsLike | None = None,
        feasible: Feasible | None = None,
        components: int | None = None,
        output_weights: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model, X_pending=X_pending, components=components, output_weights=output_weights)
        region = Region.of(self._emulator, bounds, feasible)
        self._points = integration_points(self._emulator, integration, region, seed)
        self._measure_against(self._points)


class MaxVariance(_Function):
    """The predictive variance at a run, over its mean in the ensemble's box. The arguments are those of `IMSPE`."""

    _name = "variance"

    def __init__(
        self,
        model: ModelLike,
        *,
        X_pending: ArrayLike | None = None,
        components: int | None = None,
        output_weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, X_pending=X_pending, components=components, output_weights=output_weights)
        points = Region.of(self._emulator).sample(_REFERENCE_POINTS, 0, 0)
        self._measure_against(self._emulator.inputs_.to_unit(points))


class ScaledMaximin(_Function):
    """The distance to the nearest run: each group's scaled distance, weighted by its singular values.

    It takes `model`, `X_pending`, `components` and `output_weights`, as `IMSPE` does.
    """

    _name = "scaled_maximin"


class Maximin(_Function):
    """The distance to the nearest run, with each input divided by its range in the ensemble."""

    def __init__(self, model: ModelLike, *, X_pending: ArrayLike | None = None) -> None:
        super().__init__(model, X_pending=X_pending)

    def _scorer(self, known: KnownRuns) -> Scorer:
        return Spacing(known.all)
