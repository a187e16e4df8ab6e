"""Ensembles with runs that stopped early or are corrupt."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.errors import DataWarning
from torchfgp.scores import rmse

TIMES = np.linspace(0, 1, 20)
X = qmc.LatinHypercube(2, seed=0).random(60)
NEW = np.random.default_rng(1).random((300, 2))


def curves(x):
    return (1 + x[:, :1]) * np.tanh((2 + 4 * x[:, 1:]) * (TIMES - 0.6 * x[:, :1]))


def test_outputs_that_no_nearby_run_reached_are_not_claimed_to_be_known(tmp_path):
    def stopped(x):
        return 0.5 + x[:, :1] < TIMES

    emulator = fgp.Emulator(groups="shared").fit(X, np.where(stopped(X), np.nan, curves(X)))
    emulator.save(tmp_path / "model.fgp")
    prediction = fgp.load(tmp_path / "model.fgp").predict(NEW)
    low, high = (bound.numpy() for bound in prediction.interval(0.95))
    assert ((low <= curves(NEW)) & (curves(NEW) <= high))[stopped(NEW)].mean() > 0.85
    assert np.median((high - low)[~stopped(NEW)]) < 0.3 * np.median((high - low)[stopped(NEW)])


def test_runs_that_stop_at_random_do_little_harm():
    y = curves(X)
    y[::4, 12:] = np.nan
    complete = np.isfinite(y).all(1)
    emulator = fgp.Emulator(groups="shared")
    without = rmse(emulator.fit(X[complete], y[complete]).predict(NEW), curves(NEW))
    assert rmse(emulator.fit(X, y).predict(NEW), curves(NEW)) < 2 * without


@pytest.mark.parametrize("damage", [lambda y: 0 * y, lambda y: 0 * y - 9999, lambda y: 1000 * y])
def test_corrupt_runs_are_named(damage):
    y = curves(X)
    y[3] = np.nan
    y[[17, 41]] = damage(y[[17, 41]])
    with pytest.warns(DataWarning) as said:
        summary = fgp.Emulator(groups="shared").fit(X, y).summary()
    assert summary.suspect_rows == [17, 41]
    assert "17, 41" in str(said[-1].message) and "NaN" in str(said[-1].message)


def test_a_corrupt_number_is_named_by_its_run_id():
    ids = pd.Index([f"case{row}" for row in range(60)], name="run")
    y = pd.Series(curves(X)[:, -1], ids)
    y["case9"] = 500
    with pytest.warns(DataWarning, match="may be corrupt.*case9"):
        fgp.Emulator().fit(pd.DataFrame(X, ids, ["a", "b"]), y)


def test_runs_that_are_zero_for_a_reason_are_not_suspects():
    y = np.maximum(X[:, :1] - 0.08, 0) * curves(X)
    assert not fgp.Emulator(groups="shared").fit(X, y).summary().suspect_rows


def test_the_doubt_in_gaps_holds_at_other_coords_and_gives_way_to_new_runs():
    y = np.where((X[:, :1] > 0.55) & (TIMES > 0.6), np.nan, curves(X))
    emulator = fgp.Emulator(basis=fgp.bases.BSpline(12), groups="shared").fit(X, y, TIMES)
    query = np.array([[0.9, 0.5]])
    before = emulator.predict(query).sd
    np.testing.assert_allclose(emulator.predict(query, TIMES).sd, before, rtol=1e-6)
    assert emulator.update(query, curves(query)).predict(query).sd[0, -1] < 0.3 * before[0, -1]
