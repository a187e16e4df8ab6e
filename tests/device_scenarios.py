"""Uses of torchfgp on the pretend accelerator. As a program, it prints each one's faults as JSON."""

import functools
import json
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pretend_device
import torch

import torchfgp as fgp
from torchfgp.emulators.grouped.network import judge, plans, stage
from torchfgp.emulators.grouped.network.training import Recipe

DEVICE = pretend_device.NAME
X = fgp.designs.latin_hypercube(20, 2, seed=0).numpy()
TIMES = np.linspace(0, 1, 5)
QUERIES = np.random.default_rng(0).uniform(0.2, 0.8, (6, 2))
FIXED = {"groups": "shared", "kernel": "matern52", "ranges": 1.0, "nugget": 1e-5}
SHORT_CHAINS = {"sampler": "metropolis", "chains": 2, "warmup": 4, "draws": 4}


def simulator(x):
    return np.sin(2 * x[:, :1] + TIMES) + x[:, 1:] * TIMES


def on_device(*tensors):
    assert all(tensor.device.type == DEVICE for tensor in tensors), "a result has left the device"


def same(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found.detach().cpu(), expected.detach().cpu(), rtol=tolerance, atol=tolerance)


def reloaded(thing, device):
    with tempfile.TemporaryDirectory() as folder:
        thing.save(Path(folder, "saved.fgp"))
        return fgp.load(Path(folder, "saved.fgp"), device=device)


@functools.cache
def pair(neighbors):
    """One emulator on the host, and the same loaded on the device."""
    host = fgp.Emulator(**FIXED, neighbors=neighbors).fit(X, simulator(X), TIMES)
    return host, reloaded(host, DEVICE)


def fits(emulator, x=X):
    """The emulator fits on the device, predicts well there, and gives the same from its file on the host."""
    prediction = emulator.fit(x, simulator(x), TIMES).predict(QUERIES)
    on_device(prediction.mean, prediction.sd)
    same(prediction.mean, torch.tensor(simulator(QUERIES)), 0.1)
    same(reloaded(emulator, "cpu").predict(QUERIES).mean, prediction.mean, 1e-5)
    return emulator


def the_rules_are_enforced():
    here = torch.ones(3)
    there = here.to(DEVICE)
    for misuse in (lambda: here + there, lambda: here[there.long()], lambda: np.asarray(there)):
        misuse()
        assert pretend_device.breaches, "a misuse went unnoticed"
        pretend_device.breaches.clear()
    on_device(there * here.sum(), there[here.long()])


def fit_and_update():
    """The whole search, and then networks that train for a few steps and get a weight whatever they are worth."""
    budget = plans.Plan(folds=2, fold_size=8, attempts=[plans.Attempt(1, Recipe(3, 8))], floor=0.0)
    with (
        mock.patch.object(stage, "plan", lambda *_: budget),
        mock.patch.object(judge, "_LEAST_GAIN", -np.inf),
        mock.patch.multiple(judge.Judge, _best_weight=lambda *_: 0.1, _is_clear_gain=lambda *_: True),
    ):
        emulator = fits(fgp.Emulator(groups="shared", kernel="matern52", device=DEVICE))
    assert emulator.model_.learnt_mean is not None
    on_device(reloaded(emulator, DEVICE).predict(QUERIES, joint=True).mean)
    fgp.calibrate(emulator, fgp.Observations(simulator(QUERIES[:1]), sd=0.05), **SHORT_CHAINS)
    on_device(emulator.update(QUERIES, simulator(QUERIES)).predict(QUERIES).mean)


def fit_untidy_runs():
    x = np.vstack([X, X[:4]])
    y = simulator(x) + np.random.default_rng(0).normal(0, 0.01, (len(x), len(TIMES)))
    y[5] = y[7, 2:] = np.nan
    emulator = fgp.Emulator(groups="shared", kernel="matern52", ranges=1.0, device=DEVICE).fit(x, y)
    on_device(emulator.predict(QUERIES).sd)


def fit_flagp():
    fits(fgp.Emulator.flagp(components=2, neighbors=10, device=DEVICE))


def fit_scaled_vecchia():
    fits(fgp.Emulator.scaled_vecchia(components=2, neighbors=10, fit_neighbors=7, iterations=3, device=DEVICE))


def predict():
    for neighbors in (8, "all"):
        host, device = pair(neighbors)
        for joint in (False, True):
            expected = host.predict(QUERIES, joint=joint)
            found = device.predict(QUERIES, joint=joint)
            on_device(found.mean, found.sample(2, seed=0), *found.interval(0.9))
            same(found.mean, expected.mean, 1e-6)
            same(found.sd, expected.sd, 1e-6)
        queries = torch.tensor(QUERIES, device=DEVICE, requires_grad=True)
        on_device(*torch.autograd.grad(device.predict(queries).mean.sum(), queries))


def search():
    points = torch.tensor(np.random.default_rng(0).random((5000, 2)))
    for size in (100, 5000):
        arguments = points[:size], torch.ones_like(points[:1])
        found = fgp.neighbors.NeighborIndex(*(part.to(DEVICE) for part in arguments)).search(points[:9].to(DEVICE), 5)
        on_device(found)
        assert found.cpu().equal(fgp.neighbors.NeighborIndex(*arguments).search(points[:9], 5))


def calibrate():
    truth = np.c_[QUERIES[:3, 0], np.full(3, 0.5)]
    observed = fgp.Observations(simulator(truth), x=truth[:, :1], sd=0.05)
    for neighbors, discrepancy in ((8, None), ("all", "gp")):
        posterior = fgp.calibrate(pair(neighbors)[1], observed, parameters=[1], discrepancy=discrepancy, **SHORT_CHAINS)
        mean = posterior.predict().mean
        on_device(mean)
        same(mean, torch.tensor(simulator(truth)), 0.5)
        same(reloaded(posterior, "cpu").theta, posterior.theta)


def suggest():
    for neighbors in (8, "all"):
        expected, found = (fgp.suggest(e, 2, candidates=QUERIES, integration=X[::-2] * 0.9) for e in pair(neighbors))
        same(found.x, expected.x)


SCENARIOS = [
    the_rules_are_enforced,
    fit_and_update,
    fit_untidy_runs,
    fit_flagp,
    fit_scaled_vecchia,
    predict,
    search,
    calibrate,
    suggest,
]


def faults_of(scenario):
    errors = []
    try:
        scenario()
    except Exception:
        errors.append(traceback.format_exc(limit=-8))
    breaches = sorted(pretend_device.breaches)
    pretend_device.breaches.clear()
    return breaches + errors


if __name__ == "__main__":
    operators = pretend_device.install()
    warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
    json.dump({scenario.__name__: faults_of(scenario) for scenario in SCENARIOS}, sys.stdout)
