"""From a prepared ensemble to a model whose variances are not yet checked: by the race, or by a paper's estimator."""

import dataclasses
import math
from typing import NamedTuple

import torch

from torchfgp._support import progress
from torchfgp.emulators.grouped import refining, selection, varying_noise
from torchfgp.emulators.grouped.contest import contest_for
from torchfgp.emulators.grouped.layouts import Layout, by_windows
from torchfgp.emulators.grouped.network.judge import Outcome
from torchfgp.emulators.grouped.network.stage import improve
from torchfgp.emulators.grouped.optimism import Optimism, measure_optimism
from torchfgp.emulators.grouped.preparation import Prepared, WarmStart
from torchfgp.emulators.grouped.standing import Rules, Standing, laid_out, spread
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT
from torchfgp.emulators.grouped.varying_noise import NoiseShape
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.estimation.leave_one_out import for_exact
from torchfgp.gp.estimation.subsets import EstimationInterrupt

_PAPERS_NEIGHBORS = 50
_PAPERS_WINDOWS = 4
_PAPERS_LEFT_OUT = 1e-4  # of the variance


class Choice(NamedTuple):
    """A model, and what its assessment must know of how it was chosen.

    Attributes:
        inputs: With the model's bends.
        shared: One group for all the weights, from which a warm start begins.
        tried: Each grouping that was raced, with its RMSE over that of "shared".
        spared: The model's rows that had no say in the hyperparameters; None or empty is none.
        noise_shape: How the simulator's noise varies, if it does.
        network: How networks did, if they were tried.
        seems_noisy: With networks, whether the plain GP found noise. Their errors would pass for it.
        plain_groups: With networks, the plain GP's groups, whose scales show which inputs matter.
    """

    inputs: InputSpace
    layout: Layout
    model: WeightModel
    shared: Group
    tried: dict[str, float]
    interrupted: bool
    spared: torch.Tensor | None = None
    optimism: Optimism = Optimism()
    noise_shape: NoiseShape | None = None
    network: Outcome | None = None
    seems_noisy: bool | None = None
    plain_groups: list[Group] | None = None


def by_race(prepared: Prepared) -> Choice:
    """The default's choice. After Ctrl-C it is the best model so far."""
    rules = prepared.rules()
    standing, interrupted = _race(prepared, rules)
    shape = None if interrupted else varying_noise.find_shape(prepared, standing)
    if shape is not None and (prepared.noise is None or prepared.noise.precision is None):
        prepared, rules = _with_precisions(prepared, standing, shape)
        standing, interrupted = _race(prepared, rules)
        shape = varying_noise.find_shape(prepared, standing, shape)
    if interrupted:
        return choice_of(prepared, standing)._replace(interrupted=True, noise_shape=shape)
    optimism = measure_optimism(standing, rules)
    choice = choice_of(prepared, standing)
    network, interrupted = _try_networks(prepared, standing, choice)
    if network is not None and network.weight:
        seems_noisy = varying_noise.seems_noisy(standing)
        choice = choice._replace(model=network.model, seems_noisy=seems_noisy, plain_groups=choice.model.groups)
        optimism = Optimism(optimism.errors * network.error_factor, optimism.standardised * network.interval_factor)
    elif not (prepared.options.fixes_size or interrupted):
        choice = choice_of(prepared, _narrowed(standing, refining.useful_widths(standing, rules)))
    return choice._replace(optimism=optimism, noise_shape=shape, network=network, interrupted=interrupted)


def _try_networks(prepared: Prepared, standing: Standing, plain: Choice) -> tuple[Outcome | None, bool]:
    """The best outcome of any that were tried, and whether Ctrl-C cut them short."""
    contest = contest_for(prepared, standing, plain.model, plain.inputs)
    best = None
    try:
        for outcome in () if contest is None else improve(contest, prepared.options.effort, prepared.options.seed):
            best = outcome
    except KeyboardInterrupt:
        return best, True
    return best, False


def _race(prepared: Prepared, rules: Rules) -> tuple[Standing, bool]:
    """The winner, and whether Ctrl-C cut the race short."""
    standing = selection.first_standing(prepared.trials(), rules)
    try:
        with progress("fitting", len(selection.STEPS)) as bar:
            for step in selection.STEPS:
                standing = step(standing, rules)
                bar.update()
    except KeyboardInterrupt:
        return standing._replace(trials=standing.trials.on_all_runs()), True
    return standing, False


def _with_precisions(prepared: Prepared, standing: Standing, shape: NoiseShape) -> tuple[Prepared, Rules]:
    """A second race, with each run weighted by its noise. The bends stay, since the noise's shape is drawn on them."""
    start = WarmStart(standing.shared, prepared.x.new_tensor(standing.trials.bends))
    prepared = dataclasses.replace(varying_noise.reweighted(prepared, shape, standing.trials.x), previous=start)
    return prepared, dataclasses.replace(prepared.rules(), may_bend=False)


def _narrowed(standing: Standing, widths: list[int]) -> Standing:
    layout = standing.best.layout.narrowed(widths)
    groups = laid_out(standing.best.groups, layout)
    return standing._replace(best=standing.best._replace(layout=layout, groups=groups))


def choice_of(prepared: Prepared, standing: Standing) -> Choice:
    """The best model of a race, on the runs as they are and not as the trials rounded them."""
    trials, (layout, groups, _) = standing.trials, standing.best
    inputs = prepared.data.inputs
    if trials.bends.any():
        inputs = dataclasses.replace(inputs, bends=prepared.x.new_tensor(trials.bends))
    if prepared.free[-1]:
        groups = for_exact(groups, min(standing.neighbors, len(prepared.x)))
    x = inputs.to_unit(prepared.runs.sites) if trials.bends.any() else prepared.x
    model = _model(prepared, x, layout, groups, standing.neighbors, trials.search_scales(groups))
    errors = dict(standing.tried) if len(standing.tried) > 1 else {}
    tried = {name: math.sqrt(error / errors["shared"]) for name, error in errors.items()}
    return Choice(inputs, layout, model, standing.shared, tried, False, trials.spared)


def by_estimator(prepared: Prepared) -> Choice:
    """A paper's estimator, on a layout that is given and not raced."""
    options, rules = prepared.options, prepared.rules()
    assert options.estimator is not None
    tolerance = _PAPERS_LEFT_OUT * rules.variance
    if options.grouping == "windows" and rules.domain is not None:
        layout = by_windows(prepared.source, rules.domain, options.windows or _PAPERS_WINDOWS, rules.blend, tolerance)
    else:
        name = options.groups if options.groups in ("shared", "components") else "separate"
        layout = rules.by_components(name, tolerance)
    neighbors = rules.neighbors or (rules.runs if rules.runs <= ALWAYS_EXACT else _PAPERS_NEIGHBORS)
    model = _model(prepared, prepared.x, layout, spread(rules.first, layout), neighbors)
    try:
        model, interrupted = options.estimator.fit(model, free=prepared.free, seed=options.seed), False
    except EstimationInterrupt as interrupt:
        model, interrupted = interrupt.model, True
    return Choice(prepared.data.inputs, layout, model, rules.first, {}, interrupted)


def _model(
    prepared: Prepared,
    x: torch.Tensor,
    layout: Layout,
    groups: list[Group],
    neighbors: int,
    search_scales: torch.Tensor | None = None,
) -> WeightModel:
    options = prepared.options
    stays_exact = neighbors >= len(x) and not isinstance(options.neighbors, int)  # also as runs are added
    return WeightModel(
        x,
        prepared.scores @ layout.mixing,
        groups,
        None if stays_exact else neighbors,
        prepared.counts,
        search=options.search,
        backend=options.backend,
        search_scales=search_scales,
    )
