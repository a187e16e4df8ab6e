"""Suggestions that can be run: levels, whole numbers, 0/1 columns, log scales, tied inputs and repeats."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.acquisition import CRITERIA, learn, picking, two_stage_design
from torchfgp.emulators.adapter import as_emulator
from torchfgp.errors import InputError

METALS = ["steel", "tin", "lead"]
RANGES = {"rate": (1e-4, 1, "log"), "layers": (1, 5, "integer"), "metal": METALS, "mesh": (16, 32, 64, "levels")}


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 256)


def plain(**options):
    return fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-6, ranges=1.0, **options)


def fitted_to(x):
    return plain().fit(x, np.sin(x @ np.linspace(1, 2, x.shape[1])))


def response(run):
    return np.log(run["rate"]) / 9 + run["layers"] / 5 * len(run["metal"]) + 8 / run["mesh"]


@pytest.fixture(scope="module")
def mixed():
    x = fgp.designs.from_ranges(RANGES, 30)
    return fgp.Emulator(groups="shared", integer=["layers"]).fit(x, [response(run) for run in x.to_dict("records")])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_levels_and_whole_numbers_come_back_by_name(mixed, criterion):
    picks = fgp.suggest(mixed, n=8, criterion=criterion).to_pandas()
    assert list(picks) == list(RANGES) and picks.layers.dtype == np.int64
    assert picks.layers.between(1, 5).all() and picks.metal.isin(METALS).all() and picks.mesh.isin([16, 32, 64]).all()
    assert mixed.predict(picks).mean.shape == (8,)


def test_a_log_scale_and_narrowed_levels_are_kept(mixed):
    picks = fgp.suggest(mixed, n=20, bounds={"metal": ["tin", "lead"], "layers": 2}).to_pandas()
    assert set(picks.metal) == {"tin", "lead"} and set(picks.layers) == {2} and (picks.rate < 1e-2).sum() >= 4


def test_given_candidates_are_filtered_by_level_and_keep_their_rows(mixed):
    pool = fgp.designs.from_ranges(RANGES | {"rate": (1e-3, 0.5)}, 30, seed=1)
    picks = fgp.suggest(mixed, n=3, candidates=pool, bounds={"metal": ["steel", "lead"]}).to_pandas()
    assert picks.values.tolist() == pool.loc[picks.index].values.tolist() and "tin" not in set(picks.metal)


def test_the_loop_passes_levels_by_name():
    seen = []
    campaign = learn(lambda run: seen.append(run) or response(run), RANGES, budget=16, initial=12, emulator=plain())
    assert campaign.emulator.inputs_.to_frame(campaign.x).to_dict("records") == seen
    assert all(type(run["layers"]) is int and run["metal"] in METALS for run in seen)
    assert 5 <= sum(run["rate"] < 1e-2 for run in seen[:12]) <= 7


@pytest.mark.parametrize("drop_first", [False, True])
def test_columns_that_were_encoded_by_hand_keep_their_patterns(drop_first):
    table = fgp.designs.from_ranges(
        {"a": (0, 1), "metal": METALS, "gas": ["air", "argon", "neon"], "on": (0, 1, "integer")}, 40
    )
    x = pd.get_dummies(table, dtype=float, drop_first=drop_first).astype(float)
    emulator = plain().fit(x, np.sin(x.to_numpy() @ np.linspace(1, 2, x.shape[1])))
    picks = fgp.suggest(emulator, n=12).to_pandas()
    second_stage = pd.DataFrame(two_stage_design(x, x.a + x.on, n=5).numpy(), columns=x.columns)
    for runs in (picks, second_stage):
        assert runs.drop(columns="a").isin([0, 1]).all(axis=None)
        for category in ("metal", "gas"):
            assert set(runs.filter(like=category).sum(axis=1)) <= ({0, 1} if drop_first else {1})
    assert len(picks.filter(like="metal").drop_duplicates()) == 3


def test_shares_still_sum_to_one():
    random = np.random.default_rng(0)
    emulator = fitted_to(np.c_[random.dirichlet([1, 1, 1], 40), random.random(40)])
    picks = fgp.suggest(emulator, n=10).x
    np.testing.assert_allclose(picks[:, :3].sum(1), 1)
    assert picks.min() >= 0 and (picks.amax(0) - picks.amin(0)).min() > 0.4
    held = fgp.suggest(emulator, n=3, bounds={0: 0.25}).x
    np.testing.assert_allclose(held[:, 1:3].sum(1), 0.75)
    with pytest.warns(fgp.errors.DataWarning, match="bounds of x0 reach far beyond"):
        fgp.suggest(emulator, bounds={0: (0, 5)})
    with pytest.raises(InputError, match="x0, x1, x2 depend on each other"):
        fgp.suggest(emulator, bounds={0: (0.7, 1), 1: (0.7, 1)})


def test_one_input_stays_below_another():
    picks = fgp.suggest(fitted_to(np.sort(np.random.default_rng(0).random((200, 2)), 1)), n=10).x
    assert (picks[:, 0] <= picks[:, 1]).all()


@pytest.mark.parametrize(
    "x",
    [
        np.array([np.where(np.arange(3) == column, value, 0.5) for column in range(3) for value in (0, 0.2, 0.8, 1)]),
        np.r_[np.zeros((1, 3)), np.eye(3)],
        np.array([[0, 0.1, 0], [0.3, 0.4, 0.2], [0.6, 0.5, 0.7], [1, 1, 1]]),
    ],
    ids=["sweeps", "single steps", "tiny"],
)
def test_sweeps_and_tiny_designs_are_explored_freely(x):
    picks = fgp.suggest(fitted_to(x), n=4).x
    assert ((picks > 0) & (picks < 1)).all()
    assert torch.cdist(picks, torch.from_numpy(x)).amin(1).max() > 0.3


@pytest.fixture(scope="module")
def noisy():
    """An emulator of a simulator that is noisy only at small inputs, and its sites."""
    sites = np.linspace(0, 1, 16)
    x = np.repeat(sites, 8)
    y = np.random.default_rng(0).normal(np.sin(5 * x), np.where(x < 0.4, 0.3, 0.02))
    with pytest.warns(fgp.errors.DataWarning):
        return fgp.Emulator().fit(x, y), sites


def test_a_noisy_simulator_is_repeated_where_it_is_noisy(noisy):
    emulator, sites = noisy
    picks = fgp.suggest(emulator, n=20).x[:, 0].numpy()
    assert len(np.setdiff1d(picks, sites)) <= 12 and (picks < 0.45).sum() >= 14
    assert len(np.unique(np.r_[sites, fgp.suggest(emulator, n=5, repeats=False).x[:, 0]])) == 21


def test_given_candidates_are_repeated_only_on_request(noisy):
    emulator, sites = noisy
    with pytest.raises(InputError, match="only 0 of 16"):
        fgp.suggest(emulator, candidates=sites)
    batch = fgp.suggest(emulator, n=20, candidates=sites, repeats=True)
    rest = fgp.suggest(emulator, n=5, candidates=sites, repeats=True, pending=batch.x[:15])
    torch.testing.assert_close(rest.scores, batch.scores[15:])


class Near:
    """Prefers runs whose prediction is near a target, and that are far from those already chosen."""

    def score(self, emulator, candidates, chosen):
        crowded = (torch.cdist(candidates, chosen) < 1).any(1)
        return -(emulator.predict(candidates).mean - 15).abs() - 100 * crowded


def test_a_users_criterion_picks_in_the_users_units():
    x = fgp.designs.latin_hypercube(20, 2, bounds=[(0, 10), (0, 20)])
    emulator = fgp.Emulator(groups="shared").fit(x, x.sum(1))
    picks = fgp.suggest(emulator, n=4, criterion=Near(), pending=[[5, 10]]).x
    assert (picks.sum(1) - 15).abs().max() < 1 and torch.pdist(
        torch.cat([picks, picks.new_tensor([[5, 10]])])
    ).min() >= 1
    campaign = learn(np.sum, emulator=emulator, budget=2, criterion=Near())
    assert (campaign.y - 15).abs().max() < 1


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        (Near, "an object with the method score"),
        (len, "an object with the method score"),
        (type("Wide", (), {"score": lambda self, emulator, x, chosen: x})(), "one number for each"),
        (type("Void", (), {"score": lambda self, emulator, x, chosen: x[:, 0] * np.nan})(), "returned NaN"),
    ],
)
def test_a_bad_criterion_is_named(fitted, criterion, message):
    with pytest.raises(InputError, match=message):
        fgp.suggest(fitted(), criterion=criterion)


def test_a_users_criterion_needs_no_runs():
    emulator = as_emulator(lambda x: x[0] + x[1], {"a": (0, 10), "b": (0, 20)})
    picks = fgp.suggest(emulator, n=2, criterion=Near()).to_pandas()
    assert (picks.a + picks.b - 15).abs().max() < 1
