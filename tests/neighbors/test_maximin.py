import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchfgp.errors import InputError
from torchfgp.neighbors.maximin import maximin_order, ordered_neighbors


def assert_maximin(scaled, order, initial):
    assert sorted(order) == list(range(len(scaled)))
    distance = initial.copy()
    for row in order:
        assert distance[row] >= distance.max() * (1 - 1e-12)
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[row], axis=1))
        distance[row] = -1


@given(st.sampled_from([1, 2, 31, 32, 33, 256, 257, 700]), st.integers(1, 6), st.booleans(), st.booleans())
def test_each_point_is_the_farthest_left(n, d, on_grid, after_others):
    rng = np.random.default_rng([n, d])
    x, scales = rng.integers(0, 4, (n, d)) / 3 if on_grid else rng.random((n, d)), rng.lognormal(size=d)
    initial = cdist(x * scales, rng.random((5, d)) * scales).min(1) if after_others else np.full(n, np.inf)
    given_initial = torch.from_numpy(initial) if after_others else None
    order = maximin_order(torch.from_numpy(x), torch.from_numpy(scales), initial=given_initial)
    assert_maximin(x * scales, order.tolist(), initial)


def test_a_deep_tree_starts_at_the_centre_and_can_stop_early():
    x = np.random.default_rng(0).random((2100, 3))
    points, scales = torch.from_numpy(x), torch.from_numpy(np.array([3.0, 0.0, 1.0]))
    order, scaled = maximin_order(points, scales), x * scales.numpy()
    assert_maximin(scaled, order.tolist(), np.full(len(x), np.inf))
    assert order[0] == np.linalg.norm(scaled - scaled.mean(0), axis=1).argmin()
    assert maximin_order(points, scales, count=17).equal(order[:17])
    assert maximin_order(points[:0], scales).shape == (0,)


def test_gaps_never_grow_among_100000_points():
    x, scales = torch.from_numpy(np.random.default_rng(0).random((100_000, 3))), torch.from_numpy(np.ones(3))
    x = x[maximin_order(x, scales)]
    gaps = (x - x[ordered_neighbors(x, scales, 1)[:, 0]]).norm(dim=1)[1:]
    assert (gaps.diff() <= 1e-14).all()
    assert gaps[-1].item() == pytest.approx(KDTree(x.numpy()).query(x.numpy(), 2)[0][:, 1].min())


@pytest.mark.parametrize("search", ["tree", "torch"])
@pytest.mark.parametrize(("n", "count"), [(1, 3), (5, 0), (5, 9), (301, 7)])
def test_ordered_neighbors_match_brute_force(n, count, search):
    x, scales = np.random.default_rng(n).random((n, 3)), np.array([5.0, 1.0, 0.1])
    found = ordered_neighbors(torch.from_numpy(x), torch.from_numpy(scales), count, search)
    for i, distances in enumerate(cdist(x * scales, x * scales)):
        assert found[i].tolist() == (distances[:i].argsort().tolist() + [-1] * count)[:count]


def test_bad_input_is_refused():
    x, scales = torch.from_numpy(np.eye(3)), torch.from_numpy(np.ones(3))
    with pytest.raises(InputError, match="finite points"):
        maximin_order(x * np.nan, scales)
    with pytest.raises(InputError, match="initial"):
        maximin_order(x, scales, initial=scales * np.nan)
