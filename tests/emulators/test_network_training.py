"""The networks by themselves: the fast path against torch, the batches, and the corrections from disagreement."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.emulators.grouped.network import disagreement, plans, portable
from torchfgp.emulators.grouped.network.mean import NetworkMean
from torchfgp.emulators.grouped.network.training import (
    Examples,
    FastNetworks,
    Recipe,
    draw_batches,
    first_layers,
    schedule,
    train,
)
from torchfgp.errors import InputError

CPU = torch.device("cpu")


def random_mean(inputs, outputs, weights, members=4, folds=2):
    rng = np.random.default_rng([inputs, outputs, weights])
    sizes = [(inputs + 1, 32), (32, 16), (16, outputs)]
    layers = [torch.from_numpy(rng.normal(size=(members, *size)) / size[0] ** 0.5) for size in sizes]
    mixing = torch.from_numpy(rng.normal(size=(outputs, weights)))
    return NetworkMean(layers, mixing, [torch.tensor([fold]) for fold in range(folds)])


def waves(runs, inputs=3):
    x = np.random.default_rng(0).normal(size=(runs, inputs))
    return Examples(x, np.sin(x[:, :1] * x[:, 1:2] + np.arange(5)) / 2)


def predictions(layers, x):
    identity = torch.eye(layers[-1].shape[2], dtype=torch.float64)
    return NetworkMean(layers, identity, [torch.tensor([0])])(x)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 70), st.sampled_from([0, 1, 3, 57, 64, 65, 200]))
def test_the_fast_path_evaluates_as_torch_does(inputs, outputs, weights, queries):
    mean = random_mean(inputs, outputs, weights)
    points = np.random.default_rng(queries).random((queries, inputs))
    np.testing.assert_allclose(mean(points), dataclasses.replace(mean, compiled=False)(points), atol=1e-12)


def test_networks_by_point_are_run_at_every_point():
    single = random_mean(5, 1, 1)
    rng = np.random.default_rng(0)
    coords, mixing = (torch.from_numpy(rng.normal(size=shape)) for shape in ((700, 2), (700, 4)))
    mean = dataclasses.replace(single, mixing=single.mixing * mixing, coords=coords)
    points = rng.random((12, 3))
    outputs = [single(np.column_stack([np.tile(point, (700, 1)), coords]))[:, 0] for point in points]
    for twin in (mean, dataclasses.replace(mean, compiled=False)):
        np.testing.assert_allclose(twin(points), np.array(outputs) @ mixing.numpy(), atol=1e-10)


def test_a_prediction_has_the_same_bits_in_any_batch():
    mean = random_mean(3, 5, 7)
    points = np.random.default_rng(0).random((150, 3))
    assert np.array_equal(mean(points), np.concatenate([mean(point[None]) for point in points]))


def test_gradients_match_finite_differences():
    points = torch.from_numpy(np.random.default_rng(0).random((4, 3))).requires_grad_()
    assert torch.autograd.gradcheck(random_mean(3, 5, 7), points)


def test_the_folds_average_to_the_mean():
    mean = random_mean(3, 5, 7)
    points = np.random.default_rng(0).random((9, 3))
    np.testing.assert_allclose(np.mean([fold(points) for _, fold in mean.folds()], 0), mean(points), atol=1e-13)


def test_shapes_that_would_overrun_the_fast_path_are_refused():
    mean = random_mean(3, 5, 7)
    first, second, last = mean.layers
    for layers in ([first, second[:, 1:], last], [first[:, :, 1:], second[:, 1:], last], [first[1:], second, last]):
        with pytest.raises(InputError, match="NetworkMean"):
            dataclasses.replace(mean, layers=layers)
    with pytest.raises(InputError, match="queries"):
        mean(np.zeros((2, 4)))


def test_the_fast_path_takes_the_steps_of_autograd():
    rng = np.random.default_rng(1)
    recipe = Recipe(36, 128, decay=0.1, width=16, depth=2)
    examples = waves(256)
    x = np.pad(np.column_stack([examples.x, np.ones(256)]), [(0, 0), (0, 12)]).astype(np.float32)
    y = examples.y.astype(np.float32)
    first = first_layers(2, 3, 5, recipe, rng)
    steps = schedule(recipe)
    steps[:10, -1] = 0  # until the Gram matrices have full rank, rounding decides their weakest axes
    batches = draw_batches(np.ones((2, 256)), rng.random((2, 256)), (36, 128), rng)
    fast = FastNetworks(first, x, y)
    twin = portable.Networks(first, x, y, CPU)
    for networks in (fast, twin):
        networks.advance(*batches, steps, np.ones((2, 256), np.float32))
    for start, ours, theirs in zip(first, fast.layers(), twin.layers(), strict=True):
        assert np.abs(ours - theirs).max() < 2e-3 * np.abs(ours - start).max()


@pytest.mark.parametrize("device", [None, CPU])
def test_training_learns_a_function_and_ignores_runs_without_trust(device):
    x, y = waves(600, inputs=2)
    trusted = np.arange(600) < 500
    poisoned = Examples(x, np.where(trusted[:, None], y, np.nan))
    layers = train(poisoned, trusted[None] * 1.0, Recipe(300, 64, width=32, depth=3), np.random.default_rng(1), device)
    assert np.abs(predictions(layers, x) - y)[~trusted].mean() < 0.1 * y.std()


def test_training_has_the_same_bits_with_any_number_of_threads():
    before = torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(train(waves(200), np.ones((4, 200)), Recipe(60, 64), np.random.default_rng(1), None))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(*pair) for pair in zip(*results, strict=True))


def test_batches_favour_large_errors_and_stay_unbiased():
    trust = np.array([[1.0, 1.0, 0.0, 2.0, 1.0]])
    errors = np.array([[1.0, 100.0, 1.0, 1.0, 1.0]], np.float32)
    rows, importance = draw_batches(trust, errors, (50, 64), np.random.default_rng(0))
    assert np.bincount(rows.ravel()).argmax() == 1
    np.testing.assert_allclose(np.bincount(rows.ravel(), importance.ravel()) / rows.size, trust[0] / 5, atol=1e-3)


def test_intervals_narrow_by_the_share_of_the_error_that_averages_away():
    shared, own, gaps = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 4000, 3)))
    ones = torch.ones_like(own)
    basis = torch.eye(3, dtype=torch.float64)
    factor = disagreement.narrowing(0.8 * shared + 0.6 * own, ones, 1.2 * gaps, 4 * ones, basis)
    assert factor == pytest.approx(0.8, abs=0.02)
    assert disagreement.narrowing(shared, ones, 0 * gaps, ones, basis) == 1


def test_disagreement_away_from_the_held_out_runs_counts_as_error():
    mean = random_mean(3, 5, 7, members=2, folds=1)
    near = torch.from_numpy(np.random.default_rng(0).random((50, 3)))
    gram = torch.eye(7, dtype=torch.float64)
    one = dataclasses.replace(mean, layers=[layer[:1] for layer in mean.layers])
    far, close = (float((one(points) - mean(points)).square().sum(1).mean()) for points in (5 * near, near))
    assert disagreement.unmet_error(mean, near, 5 * near, gram) == pytest.approx(far - close)
    assert disagreement.unmet_error(mean, 5 * near, near, gram) == 0


@pytest.mark.parametrize("runs", [300, 10_000])
def test_each_effort_tries_what_the_one_below_does(runs):
    auto, thorough = (plans.plan(effort, runs) for effort in ("auto", "thorough"))
    assert plans.plan("quick", runs) is None
    assert thorough.attempts[: len(auto.attempts)] == auto.attempts != thorough.attempts


def test_networks_are_wider_only_for_many_components():
    narrow = Recipe(1000, 256)
    assert plans.suited(narrow, 10) == narrow
    assert plans.suited(narrow, 50).width > narrow.width
    assert plans.suited(Recipe(1000, 256, width=128), 100).width == 128
