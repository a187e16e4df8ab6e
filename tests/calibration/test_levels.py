"""Categorical and whole-number parameters, against enumeration."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchfgp as fgp
from torchfgp.calibration import Problem
from torchfgp.calibration.priors import Builtin, Discrete, JointPrior
from torchfgp.errors import InputError

METALS = {"steel": 0.0, "brass": 0.12, "tin": 1.0}
SPEED = "speed (m/s)"
OBSERVED = fgp.Observations([0.55, 0.27, 0.5], sd=0.08)


@pytest.fixture(scope="module")
def emulator():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({SPEED: rng.random(60), "metal": rng.choice(list(METALS), 60), "layers": rng.integers(1, 6, 60)})
    y = np.c_[x[SPEED] + x.metal.map(METALS), 0.1 * x.layers, x[SPEED]]
    return fgp.Emulator(integer=["layers"], groups="shared", kernel="gaussian", effort="quick").fit(x, y)


@pytest.fixture(scope="module")
def posterior(emulator):
    return fgp.calibrate(emulator, OBSERVED, priors={"metal": {"steel": 1, "Brass": 3, "tin": 1}})


def test_each_levels_probability_is_that_of_enumeration(posterior):
    speeds, layers = np.linspace(0.1, 0.9, 200), np.arange(1, 6)
    shifts = np.array(list(METALS.values()))[:, None]
    joint = stats.norm.pdf(0.55, speeds + shifts, 0.08) * stats.norm.pdf(0.5, speeds, 0.08)
    expected = {"metal": joint.sum(1) * [1, 3, 1], "layers": stats.norm.pdf(0.27, 0.1 * layers, 0.08)}
    summary = posterior.summary()
    for name, labels in {"metal": METALS, "layers": layers.tolist()}.items():
        found = [summary.levels[name][label] for label in labels]
        np.testing.assert_allclose(found, expected[name] / expected[name].sum(), atol=2 / summary[name]["ess"] ** 0.5)
    assert posterior.converged and posterior.cautions == []
    assert "metal: brass " in repr(summary) and summary["layers"]["median"] == 3
    assert "brass 60.0%" in posterior.assumptions()["prior of metal"]


def test_levels_survive_saving_and_updating(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.fgp")
    assert fgp.load(tmp_path / "posterior.fgp").levels == posterior.levels
    assert posterior.update(fgp.Observations([np.nan, 0.2, np.nan], sd=0.01)).levels["layers"][2] == 1


def test_draws_convert_with_their_labels(posterior):
    frame, dataset = posterior.to_pandas(), posterior.to_xarray()
    assert frame.index.names == ["chain", "draw"] and frame["layers"].dtype.kind == "i"
    assert (frame["metal"] == "brass").mean() == pytest.approx(posterior.levels["metal"]["brass"])
    assert np.array_equal(dataset[SPEED], posterior.theta[..., 0])
    assert np.array_equal(dataset["metal"].values.ravel(), frame["metal"])


def test_names_suit_the_data_tree_of_arviz_1(posterior, monkeypatch):
    import xarray

    def from_dict(groups):
        named = {group: {k: (("chain", "draw"), v) for k, v in own.items()} for group, own in groups.items()}
        return xarray.DataTree.from_dict({group: xarray.Dataset(own) for group, own in named.items()})

    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="1.0.0", from_dict=from_dict))
    exported = posterior.to_arviz()["posterior"]
    assert np.array_equal(exported["speed (m\N{DIVISION SLASH}s)"], posterior.theta[..., 0])


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ((2, 4), {2: 1, 3: 1, 4: 1}),
        ({1: 0.2, 5: 0.8}, {1: 1, 5: 4}),
        (dist.Poisson(torch.tensor(2.0, device="cpu")), {k: stats.poisson.pmf(k, 2) for k in range(1, 6)}),
    ],
)
def test_priors_on_a_whole_number(emulator, prior, expected):
    problem = Problem(emulator, OBSERVED, priors={"layers": prior}, fixed={"metal": "tin"})
    points = np.c_[np.full(6, 0.5), [1, 2, 3, 4, 5, 2.5]]
    density = (problem.log_density(points) - problem.log_likelihood(points)).softmax(0)
    weights = np.array([expected.get(value, 0) for value in points[:, 1]])
    np.testing.assert_allclose(density, weights / weights.sum(), atol=1e-6)
    assert pyro.poutine.trace(problem.model).get_trace().nodes["layers"]["value"].item() in expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"metal": {"gold": 1, "tin": 1}}}, "unknown level 'gold'"),
        ({"priors": {"metal": ["tin"]}}, "hold a known one with fixed="),
        ({"priors": {"metal": {"tin": -1, "steel": 2}}}, "not negative"),
        ({"priors": {"layers": {1.5: 1, 2: 1}}}, "whole number"),
        ({"priors": {("metal", SPEED): (0, 1)}}, "give it its own"),
        ({"sampler": "laplace"}, "cannot move between the levels of metal, layers"),
    ],
)
def test_refusals(emulator, options, message):
    with pytest.raises(InputError, match=message):
        fgp.calibrate(emulator, OBSERVED, **options)


def test_history_matching_rules_out_a_level(emulator):
    wave = fgp.history_match(emulator, OBSERVED, count=50)
    assert set(wave.to_pandas()["metal"]) == {"steel", "brass"}
    asked = pd.DataFrame({"metal": ["tin", "brass"], "layers": 3, SPEED: 0.5})
    assert wave.plausible(asked).tolist() == [False, True]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-3, 1), min_size=2, max_size=6))
def test_each_level_owns_a_stretch_as_likely_as_it_is(weights):
    values = 10.0 * np.arange(len(weights))
    priors = {("a",): Builtin.log_uniform(0.01, 100), ("b",): Discrete.of(values, np.array(weights))}
    prior, shares = JointPrior(["a", "b"], priors), (np.arange(4000) + 0.5) / 4000
    z = np.tile(stats.norm.ppf(shares)[:, None], 2)
    drawn = prior.constrain(z)
    np.testing.assert_allclose(drawn[:, 0], stats.loguniform(0.01, 100).ppf(shares))
    np.testing.assert_allclose((drawn[:, 1:] == values).mean(0), np.divide(weights, sum(weights)), atol=1e-3)
    np.testing.assert_allclose(prior.constrain(prior.unconstrain(torch.from_numpy(drawn))), drawn)
