import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import torchfgp as fgp
from torchfgp.acquisition import two_stage_design
from torchfgp.errors import DataWarning, InputError


def simulator(x):
    return np.sin(7 * x[:, 0]) * np.cos(6 * x[:, 1]) + 0.01 * x[:, 2]


def test_it_fills_the_relevant_inputs_and_beats_a_latin_hypercube():
    first, test = fgp.designs.latin_hypercube(50, 5).numpy(), np.random.default_rng(0).random((500, 5))
    second = two_stage_design(first, simulator(first), n=150, bounds=[(0, 1)] * 5).numpy()
    plain = fgp.designs.latin_hypercube(150, 5, seed=1).numpy()
    assert pdist(second[:, :2]).min() > 0.03 > 2 * pdist(plain[:, :2]).min()
    assert cdist(second[:, :2], first[:, :2]).min() > 0.03

    def error(more):
        x = np.r_[first, more]
        mean = fgp.Emulator.scaled_vecchia(fit_neighbors=20).fit(x, simulator(x)).predict(test).mean
        return np.sqrt(np.mean((mean.numpy() - simulator(test)) ** 2))

    assert error(second) < 0.7 * error(plain)


def test_units_frames_curves_failed_runs_and_seeds():
    unit = fgp.designs.latin_hypercube(40, 3).numpy()
    x, y = pd.DataFrame(100 + unit * [1, 10, 1000], columns=list("abc")), simulator(unit)[:, None] * np.arange(1, 5)
    y[3] = np.nan
    with pytest.warns(DataWarning):
        new, again, other = (two_stage_design(x, y, n=30, seed=seed).numpy() for seed in (0, 0, 1))
    assert new.shape == (30, 3)
    assert ((new >= x.min().to_numpy()) & (new <= x.max().to_numpy())).all()
    assert cdist((new[:, :2] - 100) / [1, 10], unit[3:4, :2]).min() > 0.05
    assert (new == again).all()
    assert (new != other).any()


@pytest.mark.parametrize("options", [{"n": 0}, {"oversample": 0}, {"bounds": [(0, 1)]}])
def test_bad_options_are_named(options):
    x = fgp.designs.latin_hypercube(12, 3).numpy()
    with pytest.raises(InputError, match=f"^{next(iter(options))} "):
        two_stage_design(x, simulator(x), **{"n": 5} | options)
