"""Ways to hold runs out: as the design calls for, in folds, in groups, or as a separate test set."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count, require_fraction, require_memory
from torchfgp._support import listing, progress, warn
from torchfgp._types import ArrayLike
from torchfgp.analysis import advice
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.predictions import HeldOut
from torchfgp.analysis.runs import (
    RunTable,
    fitted_sites,
    inputs_spanned_by,
    layout,
    read_runs,
    remembered,
    whole_ensemble,
)
from torchfgp.analysis.validation import Validation
from torchfgp.emulators.adapter import Adapter, EmulatorLike, as_emulator, needs_bounds
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.emulators.evidence import FOLDS, RunFold, folds_in_words, refitting, repeat_variance, run_folds
from torchfgp.emulators.held_out import held_out
from torchfgp.emulators.on_site.emulator import OnSiteEmulator
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError

_MOST_GROUP_FOLDS = 10
_COPIES = 16  # arrays of the truth's size that a validation holds or makes
_FEWEST_REPEATS = 10  # from which the simulator's noise counts as measured


class _Scored(NamedTuple):
    """Held-out runs with their predictions, and how those were made."""

    runs: RunTable
    predicted: HeldOut
    method: str
    caveat: str


def cross_validate(
    emulator: BaseEmulator,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    folds: int | None = None,
    groups: ArrayLike | None = None,
    runs: int = 1000,
    level: float = 0.95,
    seed: int = 0,
) -> Validation:
    """Predict runs of the emulator's own ensemble from the other runs.

    A run is held out with its repeats, and with any runs that would give it away: its level of a grid, its setting
    of a sweep, or its cluster. With neither `folds` nor `groups` nothing is refitted, so the basis, the
    hyperparameters and the intervals have seen the runs, and the result is somewhat optimistic. Folds repeat the
    whole fit. An emulator that cannot leave runs out without a refit gets five folds.

    Args:
        emulator: A fitted emulator. It is left unchanged.
        x: The ensemble's inputs (N, d); by default those that the emulator remembers.
        y: The ensemble's outputs (N, *shape), with NaN where they are missing.
        folds: Refit this many times, each time without one part of the runs; on a grid, this many for each input.
        groups: A label (N,) for each run given to `fit`, in place of what the design calls for; a group is held out
            whole. Each has its own fold, unless there are more groups than `folds`, or than ten.
        runs: The most runs to score; a random sample stands for a larger ensemble.
        level: The probability of the intervals.
        seed: Decides the folds and the sample.

    Returns:
        The held-out predictions, their scores and a verdict.

    Example:
        >>> cross_validate(emulator, folds=5).good
    """
    emulator = as_emulator(emulator)
    level = require_fraction(level, "level")
    runs = require_count(runs, "runs")
    folds = None if folds is None else require_count(folds, "folds", 2)
    is_plain = folds is None and groups is None
    if isinstance(emulator, OnSiteEmulator) and is_plain and x is None and y is None:
        return _on_site(emulator, runs, level, seed)

    def without_refits(fitted: BaseEmulator, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Validation:
        return _result(fitted, fitted.outputs_, level, _without_refits(fitted, x, y, runs, seed))

    if is_plain and has_ability(emulator, "gaussian_process"):
        found = without_refits(emulator, x, y)
    else:
        data = whole_ensemble(emulator, x, y, "cross-validation")
        _require_room(min(runs, len(data.x)), data)
        if groups is None:
            scored = _by_design(emulator, data, folds, runs, seed)
        else:
            scored = _by_groups(emulator, data, _read_groups(groups, data), folds, runs, seed)
        found = _result(emulator, emulator.outputs_, level, scored)
    return dataclasses.replace(found, _advice=advice.on_transform(emulator, found, without_refits))


def validate(
    emulator: EmulatorLike, x: ArrayLike, y: ArrayLike, *, coords: ArrayLike | None = None, level: float = 0.95
) -> Validation:
    """Score an emulator on runs that it was not fitted to.

    Args:
        emulator: A fitted emulator, or a model or function as for `as_emulator`, which needs no bounds here.
        x: The test runs' inputs (T, d).
        y: Their outputs (T, *shape), with NaN where they are missing.
        coords: Where those outputs lie, if not on the emulator's grid.
        level: The probability of the intervals.

    Returns:
        The predictions, their scores and a verdict.

    Example:
        >>> validate(emulator, x_test, y_test).scores["rmse"]
    """
    level = require_fraction(level, "level")
    if needs_bounds(emulator):
        emulator = Adapter(emulator, *inputs_spanned_by(x), coords=coords)
        coords = None
    emulator = as_emulator(emulator)
    outputs = emulator.outputs_.at(coords)
    data = read_runs(emulator.inputs_, outputs, x, y)
    _require_room(len(data.x), data)
    caveat = ""
    if has_ability(emulator, "ensemble") and (seen := as_numpy(fitted_sites(emulator, data.x) >= 0)).any():
        caveat = f"{seen.sum()} of the test runs have the inputs of runs in the fit, which can flatter the scores."
        warn(f"{data.named(seen)} of x were in the fit; use cross_validate to score those runs", DataWarning)

    def score(fitted: BaseEmulator) -> Validation:
        predicted = HeldOut.of(fitted.predict(data.x) if coords is None else fitted.predict(data.x, coords))
        failed = as_numpy((predicted.mean.isnan() & ~data.y.isnan()).any(1))
        if failed.any():
            raise InputError(f"the emulator predicts NaN for {data.named(failed)} of x; leave those runs out")
        return _result(fitted, fitted.outputs_.at(coords), level, _Scored(data, predicted, "test set", caveat))

    found = score(emulator)
    return dataclasses.replace(found, _advice=advice.on_transform(emulator, found, score))


def _require_room(runs: int, data: RunTable) -> None:
    require_memory(_COPIES * runs * data.y.shape[1], f"scoring {runs:,} runs", "score fewer", data.y.device)


def _result(emulator: BaseEmulator, outputs: OutputSpace, level: float, scored: _Scored) -> Validation:
    noise = _measured_noise(emulator) if has_ability(emulator, "ensemble") else None
    if has_ability(emulator, "weights"):
        noise_sd = emulator.summary().noise_sd
    else:
        noise_sd = 0.0 if noise is None else float(outputs.hide(noise).nanmean().sqrt())
    return Validation(
        scored.method,
        scored.caveat,
        level,
        emulator.inputs_.labels,
        scored.runs,
        scored.predicted,
        outputs.shape,
        Domain.of_emulator(emulator, outputs),
        noise_sd,
        _inputs=emulator.inputs_,
        _measured_noise=noise if outputs is emulator.outputs_ else None,
    )


def _measured_noise(emulator: BaseEmulator) -> Tensor | None:
    """Each output's noise variance (D,) on the emulator's scale, if the user gave it or enough repeats show it."""
    runs = emulator.runs_
    transform = emulator.outputs_.transform
    if runs.sd is not None and transform is None:
        variance = runs.sd.square().where(~runs.y.isnan(), math.nan).nanmean(0).nan_to_num()
    else:
        values = runs.y if transform is None else transform.forward(runs.y)
        variance, repeats = repeat_variance(values, runs.site[runs.kept])
        variance = variance * (repeats >= _FEWEST_REPEATS)
    return variance if variance.any() else None


def _without_refits(emulator: BaseEmulator, x: ArrayLike | None, y: ArrayLike | None, most: int, seed: int) -> _Scored:
    """Hold runs out of the GPs alone."""
    design = design_of(emulator.inputs_, emulator.runs_)
    data = remembered(emulator, "cross-validation")
    given = data if x is None and y is None else read_runs(emulator.inputs_, emulator.outputs_, x, y)
    sites = fitted_sites(emulator, given.x)
    if (new := as_numpy(sites < 0)).any():
        raise InputError(f"{given.named(new)} of x were not in the fit; use validate(emulator, x, y) for new runs")
    _require_room(min(most, len(given.x)), given)
    has_network = emulator.model_.learnt_mean is not None
    if not (design.has_mates or has_network):
        chosen = np.sort(generator(seed, 60).permutation(len(given.x))[:most])
        predicted = HeldOut.of(_left_out(emulator, sites[chosen.tolist()]))
        method = "leave-one-out"
        return _Scored(given.only(chosen), predicted, method, _kept("Leave-one-out", emulator) + _of_design(design))
    # The intervals were narrowed for the mean of the networks, and each run here is predicted by one of them alone.
    widening = max(1.0, 1 / emulator.summary().optimism) if has_network else 1.0
    parts = []
    with refitting("without some runs"):
        for fold in held_out(emulator, most, seed):
            fold.emulator.outputs_ = _widened(emulator.outputs_, widening)
            parts.append((fold.rows, HeldOut.of(fold.emulator.predict(fold.x))))
    if not parts:
        raise InputError("these runs are too few to hold any out as their design needs; use validate on new runs")
    method = design.held_out if design.has_mates else "in folds"
    method += ", unseen by the network" if has_network else ""
    caveat = _kept("This", emulator) + _of_design(design)
    if widening > 1:
        caveat += (
            f" One network errs more than the mean of them all, so its intervals are {widening:.2f} times as wide."
        )
    if design.by_level:
        summary = emulator.summary()
        caveat += f" At new inputs the fit expects an RMSE of {summary.rmse_in_units or summary.rmse:.3g}."
    return _Scored(*_joined(data, parts), method, caveat)


def _widened(outputs: OutputSpace, factor: float) -> OutputSpace:
    return dataclasses.replace(outputs, inflation=outputs.inflation * factor**2)


def _left_out(emulator: BaseEmulator, sites: Tensor) -> Prediction:
    """New runs at some of the distinct runs (T,), each predicted from the others."""
    model, outputs = emulator.model_, emulator.outputs_
    residual = model.noise_factor(model.x[sites]).reshape(-1, 1) * outputs.residual_variance
    return Prediction(outputs, *model.leave_one_out(sites), local=(outputs.mean, outputs.basis, residual))


def _kept(subject: str, emulator: BaseEmulator) -> str:
    """The caveat on scores that refit nothing."""
    sentences = [
        f"{subject} keeps the hyperparameters and any basis, which were chosen with these runs, so its errors can be "
        "too small."
    ]
    if emulator.settings().get("intervals") == "calibrated":
        sentences.append("The intervals were scaled to cover such errors, so this coverage is no independent check.")
    others = "A test set gives" if has_ability(emulator, "sites") else "Folds or a test set give"
    return " ".join([*sentences, f"{others} independent figures."])


def _of_design(design: Design) -> str:
    """What held-out runs of this design cannot show, with a space in front; empty if there is nothing to say."""
    said = ""
    if design.by_level:
        said += " A held-out level lies further from the rest than a new value would, but is new in only one input."
    if design.emptiness:
        said += f" The scores hold only near the runs, since {design.emptiness}."
    return said


def _by_design(emulator: BaseEmulator, data: RunTable, folds: int | None, most: int, seed: int) -> _Scored:
    design, site = layout(emulator, data)
    _require_folds(folds, len(design.x), "distinct runs")
    folds = folds or min(len(design.x), FOLDS)
    refitted = _refit(emulator, data, run_folds(design, site, folds, most, seed))
    return _Scored(*refitted, folds_in_words(design, folds), _of_design(design).strip())


def _by_groups(
    emulator: BaseEmulator, data: RunTable, group: np.ndarray, folds: int | None, most: int, seed: int
) -> _Scored:
    count = int(group.max()) + 1
    _require_folds(folds, count, "groups")
    folds = folds or min(count, _MOST_GROUP_FOLDS)
    random = generator(seed, 60)
    scored = np.sort(random.permutation(len(data.x))[:most])
    fold_of = (random.permutation(count) % folds)[group]
    plan = [RunFold(np.flatnonzero(fold_of != k), scored[fold_of[scored] == k]) for k in np.unique(fold_of[scored])]
    return _Scored(*_refit(emulator, data, plan), f"{folds}-fold over {count} groups", "")


def _require_folds(folds: int | None, count: int, what: str) -> None:
    if count < (folds or 2):
        raise InputError(f"{folds or 2} folds need as many {what}, and there are {count}; use fewer folds or more runs")


def _read_groups(groups: ArrayLike, data: RunTable) -> np.ndarray:
    """Each usable run's group (K,), counted from zero."""
    import pandas

    labels = as_numpy(groups) if isinstance(groups, Tensor) else np.asarray(groups, dtype=object)
    if labels.shape not in ((data.given,), (data.given, 1)):
        raise InputError(f"groups has shape {labels.shape}; give one label for each of the {data.given} runs")
    codes = pandas.factorize(labels.reshape(-1)[data.rows])[0]
    if (codes < 0).any():
        raise InputError(f"groups has no label in row(s) {listing(data.rows[codes < 0].tolist())}; label every run")
    return codes


def _refit(emulator: BaseEmulator, data: RunTable, folds: list[RunFold]) -> tuple[RunTable, HeldOut]:
    """The scored runs that were reached before any Ctrl-C, and their predictions."""
    done = []
    try:
        with progress("Cross-validating (folds)", len(folds)) as bar:
            for fold in folds:
                rest = data.only(fold.fitted)
                with refitting(f"without {data.named(fold.scored)}"):
                    prediction = emulator._refitted(rest.x, rest.y, rest.sd).predict(data.only(fold.scored).x)
                done.append((fold.scored, HeldOut.of(prediction)))
                bar.update()
    except KeyboardInterrupt:
        if not done:
            raise
        warn(f"cross-validation was interrupted, and scores {len(done)} of {len(folds)} folds", ConvergenceWarning)
    return _joined(data, done)


def _joined(data: RunTable, parts: list[tuple[np.ndarray, HeldOut]]) -> tuple[RunTable, HeldOut]:
    """The runs at the positions of some folds, in order and each once, and their predictions."""
    positions, first = np.unique(np.concatenate([scored for scored, _ in parts]), return_index=True)
    predicted = HeldOut.joined([part for _, part in parts], torch.from_numpy(first).to(data.x.device))
    runs = data.only(positions)
    return runs._replace(y=runs.y.masked_fill(predicted.mean.isnan(), math.nan)), predicted  # a fold may lack an output


def _on_site(emulator: OnSiteEmulator, most: int, level: float, seed: int) -> Validation:
    """Leave-one-out at every site, pooled as runs of one scalar whose inputs are the controls and the parameters."""
    left = emulator.leave_one_out()
    rows = np.sort(generator(seed, 60).permutation(len(left.y))[:most])
    site, theta, y, mean, variance = (part[rows.tolist()] for part in left)
    data = RunTable(torch.cat([emulator.sites_[site], theta], 1), y[:, None], rows, len(left.y))
    mean, variance = mean[:, None], variance[:, None]
    predicted = HeldOut(mean, variance, mean, variance.sqrt(), torch.full_like(y, torch.inf), None)
    site_mean = torch.stack([model.weights.mean(0) for model in emulator.models_])[site]
    controls = emulator.site_names_ or [f"control{column}" for column in range(emulator.sites_.shape[1])]
    caveat = " ".join([_kept("Leave-one-out", emulator), *(f"{text.capitalize()}." for text in emulator.caveats())])
    domain = Domain("scalar", np.zeros((1, 1)))
    labels = controls + emulator.inputs_.labels
    return Validation(
        "leave-one-out within each site", caveat, level, labels, data, predicted, (), domain, 0.0, site_mean
    )
