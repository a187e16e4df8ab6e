"""Ways to hold runs out: one at a time, in folds, in groups, or as a separate test set."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count, require_fraction, require_memory
from torchfgp._support import listing, progress, warn
from torchfgp.analysis._ensemble import (
    Domain,
    Ensemble,
    outputs_of,
    read_runs,
    refitted,
    refitting,
    remembered,
    whole_ensemble,
)
from torchfgp.analysis.validation import HeldOut, Validation
from torchfgp.emulators.base import has_ability
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.runs import distinct
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError

_FOLDS, _MOST_GROUP_FOLDS = 5, 10
_COPIES = 16  # arrays of the truth's size that a validation holds or makes


def cross_validate(
    emulator: Any,
    x: Any = None,
    y: Any = None,
    *,
    folds: int | None = None,
    groups: Any = None,
    runs: int = 1000,
    level: float = 0.95,
    seed: int = 0,
) -> Validation:
    """Predict runs of the emulator's own ensemble from the other runs.

    With neither `folds` nor `groups` this is leave-one-out, which refits nothing: the basis, the hyperparameters and
    the calibration of the intervals have seen the runs, so it is somewhat optimistic. Folds repeat the whole fit. An
    emulator with no leave-one-out formula gets five folds. Repeats of a run are always held out together.

    Args:
        emulator: A fitted emulator. It is left unchanged.
        x: The ensemble's inputs (N, d); by default those that the emulator remembers.
        y: The ensemble's outputs (N, *shape), with NaN where they are missing.
        folds: Refit this many times, each time without one part of the runs.
        groups: A label (N,) for each run given to `fit`; a group is held out whole. Each has its own fold, unless
            there are more groups than `folds`, or than ten.
        runs: The most runs to score; a random sample stands for a larger ensemble.
        level: The probability of the intervals.
        seed: Decides the folds and the sample.
    """
    outputs, level, runs = outputs_of(emulator), require_fraction(level, "level"), require_count(runs, "runs")
    folds, random = None if folds is None else require_count(folds, "folds", 2), generator(seed, 60)
    if has_ability(emulator, "sites") and all(option is None for option in (x, y, folds, groups)):
        return _on_site(emulator, runs, level, random)
    one_out = folds is None and groups is None and hasattr(getattr(emulator, "model_", None), "leave_one_out")
    data = remembered(emulator) if one_out and x is None and y is None else whole_ensemble(emulator, x, y)
    scored = np.sort(random.permutation(len(data.x))[:runs])
    _require_room(len(scored), data)
    if one_out:
        data = data.only(scored)
        predicted = Prediction(outputs, *emulator.model_.leave_one_out(_own_sites(emulator, data)))
        return _result(emulator, outputs, "leave-one-out", _caveat(emulator), level, data, HeldOut.of(predicted))
    units = as_numpy(distinct(data.x)[1]) if groups is None else _read_groups(groups, data)
    count = int(units.max()) + 1
    what = "distinct runs" if groups is None else "groups"
    if count < (folds or 2):
        raise InputError(f"{folds or 2} folds need as many {what}, and there are {count}; use fewer folds or more runs")
    folds = folds or min(count, _FOLDS if groups is None else _MOST_GROUP_FOLDS)
    scored, held_out = _by_folds(emulator, data, (random.permutation(count) % folds)[units], scored)
    method = f"{folds}-fold" + ("" if groups is None else f" over {count} groups")
    return _result(emulator, outputs, method, "", level, data.only(scored), held_out)


def validate(emulator: Any, x: Any, y: Any, *, coords: Any = None, level: float = 0.95) -> Validation:
    """Score an emulator on runs that it was not fitted to.

    Args:
        emulator: A fitted emulator.
        x: The test runs' inputs (T, d).
        y: Their outputs (T, *shape), with NaN where they are missing.
        coords: Where those outputs lie, if not on the emulator's grid.
        level: The probability of the intervals.
    """
    outputs, level = outputs_of(emulator).at(coords), require_fraction(level, "level")
    data, caveat = read_runs(emulator, x, y, outputs), ""
    _require_room(len(data.x), data)
    if seen := [] if has_ability(emulator, "sites") else data.rows[as_numpy(_sites(emulator, data.x) >= 0)].tolist():
        caveat = f"{len(seen)} of the test runs have the inputs of runs in the fit, which can flatter the scores."
        warn(f"row(s) {listing(seen)} of x were in the fit; use cross_validate to score those runs", DataWarning)
    predicted = emulator.predict(data.x) if coords is None else emulator.predict(data.x, coords)
    return _result(emulator, outputs, "test set", caveat, level, data, HeldOut.of(predicted))


def _on_site(emulator: Any, runs: int, level: float, random: np.random.Generator) -> Validation:
    """Leave-one-out at every site, pooled as runs of one scalar whose inputs are the controls and the parameters."""
    left, total = emulator.leave_one_out(), sum(len(model.x) for model in emulator.models_)
    rows = np.sort(random.permutation(total)[:runs])
    site, theta, y, mean, variance = (part[rows.tolist()] for part in left)
    x, y, mean, variance = torch.cat([emulator.sites_[site], theta], 1), y[:, None], mean[:, None], variance[:, None]
    site_mean = torch.stack([model.weights.mean(0) for model in emulator.models_])[site]
    predicted = HeldOut(mean, variance, mean, variance.sqrt(), torch.full_like(mean[:, 0], torch.inf), None)
    labels = (
        emulator.site_names_ or [f"control{i}" for i in range(emulator.sites_.shape[1])]
    ) + emulator.inputs_.labels
    data, domain = Ensemble(x, y, rows, total), Domain("scalar", np.zeros((1, 1)))
    method = "leave-one-out within each site"
    return Validation(method, _caveat(emulator), level, labels, data, predicted, (), domain, 0.0, site_mean)


def _require_room(runs: int, data: Ensemble) -> None:
    require_memory(_COPIES * runs * data.y.shape[1], f"scoring {runs:,} runs", "score fewer", data.y.device)


def _result(
    emulator: Any, outputs: OutputSpace, method: str, caveat: str, level: float, data: Ensemble, predicted: HeldOut
) -> Validation:
    domain = Domain.of_emulator(emulator, outputs)
    noise = getattr(getattr(emulator, "summary_", None), "noise_sd", 0.0)
    return Validation(method, caveat, level, emulator.inputs_.labels, data, predicted, outputs.shape, domain, noise)


def _caveat(emulator: Any) -> str:
    calibrated = getattr(emulator, "intervals", None) == "calibrated"
    return (
        "Leave-one-out keeps the hyperparameters and any basis, which were chosen with these runs, so its errors can "
        "be too small. "
        + ("The intervals were scaled to cover such errors, so this coverage is no independent check. " * calibrated)
        + f"{'A test set gives' if has_ability(emulator, 'sites') else 'Folds or a test set give'} independent figures."
    )


def _sites(emulator: Any, x: Tensor) -> Tensor:
    """Which (T,) of the emulator's distinct runs has each of the inputs (T, d); -1 for none."""
    inputs = emulator.inputs_
    if inputs.bends is not None:  # a warp need not round alike on every machine
        known, points = emulator.runs_.sites * inputs.varying, x * inputs.varying
    else:
        known, points = (
            (emulator.local_runs_ if hasattr(emulator, "local_runs_") else emulator.model_).x,
            inputs.to_unit(x),
        )
    site = distinct(torch.cat([known, points]))[1][len(known) :]
    return site.masked_fill(site >= len(known), -1)


def _own_sites(emulator: Any, data: Ensemble) -> Tensor:
    sites = _sites(emulator, data.x)
    if new := data.rows[as_numpy(sites < 0)].tolist():
        raise InputError(f"row(s) {listing(new)} of x were not in the fit; use validate(emulator, x, y) for new runs")
    return sites


def _read_groups(groups: Any, data: Ensemble) -> np.ndarray:
    """Each usable run's group (K,), counted from zero."""
    import pandas

    labels = as_numpy(groups) if isinstance(groups, Tensor) else np.asarray(groups, dtype=object)
    if labels.shape not in ((data.given,), (data.given, 1)):
        raise InputError(f"groups has shape {labels.shape}; give one label for each of the {data.given} runs")
    codes = pandas.factorize(labels.reshape(-1)[data.rows])[0]
    if (codes < 0).any():
        raise InputError(f"groups has no label in row(s) {listing(data.rows[codes < 0].tolist())}; label every run")
    return codes


def _by_folds(emulator: Any, data: Ensemble, fold_of: np.ndarray, scored: np.ndarray) -> tuple[np.ndarray, HeldOut]:
    """The scored runs that were reached before any Ctrl-C, in order, and their predictions."""
    folds, done = np.unique(fold_of[scored]), []
    try:
        with progress("Cross-validating (folds)", len(folds)) as bar:
            for fold in folds:
                held = scored[fold_of[scored] == fold]
                with refitting(f"without row(s) {listing(data.rows[fold_of == fold].tolist(), 3)}"):
                    model = refitted(emulator, data.only(np.flatnonzero(fold_of != fold)))
                    done.append((held, HeldOut.of(model.predict(data.only(held).x))))
                bar.update()
    except KeyboardInterrupt:
        if not done:
            raise
        warn(f"cross-validation was interrupted, and scores {len(done)} of {len(folds)} folds", ConvergenceWarning)
    reached = np.concatenate([held for held, _ in done])
    order = np.argsort(reached)
    return reached[order], HeldOut.joined([part for _, part in done], torch.from_numpy(order).to(data.x.device))
