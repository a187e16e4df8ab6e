"""Small fitted emulators and posteriors, shared because no test changes them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchfgp as fgp
from torchfgp import simulators


@pytest.fixture(scope="session")
def names():
    return ["_x", "$\\bad{$", "<script>a</script>"]


@pytest.fixture(scope="session")
def quick():
    """Options that leave a fit little to search for."""
    return {"groups": "shared", "kernel": "matern52"}


@pytest.fixture(scope="session")
def curves(names, quick):
    x, y = simulators.cosine.ensemble(120)
    return fgp.Emulator(**quick).fit(pd.DataFrame(x.numpy(), columns=names), y, simulators.cosine.coords)


@pytest.fixture(scope="session")
def scalar(quick):
    x = np.random.default_rng(0).random((40, 2))
    return fgp.Emulator(**quick).fit(x, np.sin(3 * x[:, 0]) + x[:, 1])


@pytest.fixture(scope="session")
def vector(names, quick):
    x = np.random.default_rng(1).random((40, 2))
    y = np.column_stack([1e6 * x[:, 0], 1e-3 * np.sin(3 * x[:, 1]), np.full(40, 0.1)])
    return fgp.Emulator(**quick).fit(x, pd.DataFrame(y, columns=names))


@pytest.fixture(scope="session")
def field(quick):
    x, points = simulators.channel.ensemble(30)[0], np.random.default_rng(2).uniform([0, 5], [3, 28], (60, 2))
    return fgp.Emulator(**quick).fit(x, simulators.channel(x, coords=points), points)


@pytest.fixture(scope="session")
def on_site():
    sites, theta = np.linspace(0.1, 0.9, 6)[:, None], np.random.default_rng(3).random((6, 25, 2))
    return fgp.OnSiteEmulator().fit(
        sites, theta, 100 * sites + np.sin(2 * theta[..., 0] + sites) + theta[..., 1] * sites
    )


@pytest.fixture(scope="session")
def calibrated():
    """A short calibration, which need not converge."""

    def run(*arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
            return fgp.calibrate(*arguments, **{"sampler": "laplace", "chains": 2} | options)

    return run


@pytest.fixture(scope="session")
def posterior(curves, names, calibrated):
    controls = np.array([[0.2], [0.8], [0.2]])
    y = simulators.cosine(np.column_stack([controls, [0.4] * 3, [0.6] * 3])) + simulators.cosine.discrepancy(controls)
    y = y.numpy() + 0.1 * np.random.default_rng(4).normal(size=y.shape)
    observed = fgp.Observations(y, x=pd.DataFrame(controls, columns=names[:1]), sd=0.1)
    return calibrated(curves, observed, discrepancy="linear", sampler="metropolis", warmup=30, draws=60)
