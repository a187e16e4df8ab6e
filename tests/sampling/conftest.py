"""Posteriors with known answers. Every prior is a standard normal."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfgp.sampling import Target, ess


def target_of(size, log_likelihood):
    def log_prior(u):
        return -0.5 * (u**2).sum(1) - size / 2 * np.log(2 * np.pi)

    def sample_prior(count, rng):
        return rng.standard_normal((count, size))

    return Target(size, log_prior, log_likelihood, sample_prior, lambda u: log_prior(u) + log_likelihood(u))


def gaussian(widths, centre=0.5):
    """A likelihood with these standard deviations along rotated axes."""
    size = len(widths)
    root = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0] / np.asarray(widths)

    def log_likelihood(u):
        return -0.5 * (((u - centre) @ (torch.from_numpy(root) if torch.is_tensor(u) else root)) ** 2).sum(1)

    precision, data = root @ root.T, np.full(size, centre)
    covariance = np.linalg.inv(precision + np.eye(size))
    evidence = np.linalg.slogdet(covariance)[1] / 2 - data @ (np.eye(size) - covariance) @ data / 2
    mean = covariance @ precision @ data
    return SimpleNamespace(target=target_of(size, log_likelihood), mean=mean, covariance=covariance, evidence=evidence)


def assert_mean(values, expected):
    """The mean of `values (chains, draws, ...)` is within 4.5 Monte Carlo standard errors, which are small."""
    values = np.asarray(values, dtype=float)
    effective = ess(values)
    assert effective.min() > 100
    assert np.all(np.abs(values.mean((0, 1)) - expected) < 4.5 * values.std((0, 1)) / np.sqrt(effective))


def assert_gaussian(draws, truth):
    white = (draws - truth.mean) @ np.linalg.inv(np.linalg.cholesky(truth.covariance)).T
    assert_mean(white, 0)
    assert_mean(white**2, 1)
    assert_mean((white**2).mean(2), 1)


def grid_mean(target, function):
    """The posterior mean of a function of two parameters, by quadrature."""
    points = np.stack(np.meshgrid(*2 * [np.linspace(-4, 4, 900)]), -1).reshape(-1, 2)
    density = target.log_prior(points) + target.log_likelihood(points)
    weights = np.exp(density - density.max())
    return weights @ function(points) / weights.sum()


def watched(target, interrupt_at=None, error=KeyboardInterrupt):
    """The target with a record of its batch sizes; it raises `error` at one call."""
    batches = []

    def watch(function):
        def call(u):
            batches.append(len(u))
            if len(batches) == interrupt_at:
                raise error
            return function(u)

        return call

    changes = {name: watch(getattr(target, name)) for name in ("log_likelihood", "log_density")}
    return dataclasses.replace(target, **changes), batches


@pytest.fixture(scope="session")
def known():
    tools = (target_of, gaussian, assert_mean, assert_gaussian, grid_mean, watched)
    return SimpleNamespace(**{tool.__name__: tool for tool in tools})
