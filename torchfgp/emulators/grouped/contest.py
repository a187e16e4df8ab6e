"""The terms on which networks may challenge the winner of the race: how runs are held out, and the GP refitted."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators.grouped.network.examples import Field
from torchfgp.emulators.grouped.network.judge import Contest
from torchfgp.emulators.grouped.preparation import Prepared
from torchfgp.emulators.grouped.standing import Standing, with_kernel
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import Design
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.estimation.leave_one_out import for_exact

_LEAST_LEVELS = 12  # nothing holds a network steady between fewer levels of an input
_RESIDUAL_KERNEL = "matern32"  # what a network misses is rough,
_RESIDUAL_SHORTENING = 2.0  # short in range,
_RESIDUAL_NUGGET = 1e-4  # and partly like noise


def contest_for(prepared: Prepared, standing: Standing, model: WeightModel, inputs: InputSpace) -> Contest | None:
    """The contest against a plain model; None if the user's options or the design rule networks out."""
    options, design = prepared.options, prepared.design
    if options.ranges is not None or any(s.by_level and s.blocks < _LEAST_LEVELS for s in design.tested):
        return None
    split = _widest_split(design)
    device = model.x.device

    def folds(count: int, size: int) -> list[Tensor]:
        return [torch.from_numpy(rows).to(device) for rows in _folds(standing, split, count, size)]

    def predict(rival: WeightModel, rows: Tensor) -> tuple[Tensor, Tensor]:
        cases = holdout.Cases(as_numpy(rows), np.full(len(rows), split), np.arange(len(rows)))
        return rival.leave_one_out(rows, mates=cases.mates(design, device))

    def refit(residuals: Tensor) -> list[Group]:
        groups = _groups_for(residuals, standing, options.fixes_kernel)
        return for_exact(groups, model.neighbor_count()) if prepared.free[-1] else groups

    def new_points(count: int) -> Tensor:
        """Each input takes its value from another run."""
        donors = generator(options.seed, 17).integers(len(design.x), size=(count, design.x.shape[1]))
        points = np.take_along_axis(design.x, donors, 0)
        return inputs.to_unit(model.x.new_tensor(points[~design.far(points)]))

    layout = standing.best.layout
    noisy = prepared.noise is not None
    domain = prepared.domain if prepared.standardised.is_field else None
    field = None if domain is None else Field(model.x.new_tensor(domain), prepared.source.basis)
    return Contest(
        model,
        prepared.scores,
        layout.mixing,
        layout.gram,
        folds,
        predict,
        refit,
        noisy,
        layout.basis,
        new_points,
        field,
    )


def _widest_split(design: Design) -> int:
    """The split that networks are tested on: the settings if there are any, or else the input with fewest levels."""
    return min(range(len(design.tested)), key=lambda at: (design.tested[at].by_level, design.tested[at].blocks))


def _folds(standing: Standing, split: int, count: int, size: int) -> list[np.ndarray]:
    """Disjoint sets of whole blocks, of at most about `size` runs. A single one comes from the spared runs, if any."""
    trials = standing.trials
    block = trials.design.tested[split].block
    if count == 1 and len(trials.spared):
        return [np.flatnonzero(np.isin(block, block[as_numpy(trials.spared)[-size:]]))]
    blocks = generator(trials.seed, 16).permutation(int(block.max()) + 1)
    each = max(1, size * len(blocks) // len(block))
    parts = [blocks[fold::count][:each] for fold in range(count)]
    return [np.flatnonzero(np.isin(block, part)) for part in parts if len(part)]


def _groups_for(residuals: Tensor, standing: Standing, fixes_kernel: bool) -> list[Group]:
    """The race's groups, fitted to other weights (n, R)."""
    trials, (layout, groups, _) = standing.trials, standing.best
    if not fixes_kernel:
        groups = [with_kernel(group, _RESIDUAL_KERNEL) for group in groups]
    least_nugget = _RESIDUAL_NUGGET if trials.runs.free[-1] else 0.0
    groups = [
        dataclasses.replace(group, scales=_RESIDUAL_SHORTENING * group.scales, nugget=max(group.nugget, least_nugget))
        for group in groups
    ]
    problem = dataclasses.replace(trials.problem(layout), weights=residuals.contiguous())
    for _ in range(2):
        groups = problem.fit(groups, trials.neighbors(layout, groups), 7)[0]
    return groups
