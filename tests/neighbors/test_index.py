import multiprocessing
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.errors import InputError
from torchfgp.neighbors import NeighborIndex, index


def by_sorting(points, scales, queries, count, exclude, limit):
    found = np.full((len(scales), len(queries), count), -1)
    for g, s in enumerate(scales):
        for q, query in enumerate(queries):
            squared = sum((points[:, k] * s[k] - query[k] * s[k]) ** 2 for k in range(len(s)))
            order = [row for row in np.argsort(squared, kind="stable") if row != exclude[q] and row < limit[q]][:count]
            found[g, q, : len(order)] = order
    return found


@pytest.mark.parametrize("search", ["tree", "faiss", "torch"])
@given(
    n=st.sampled_from([1, 5, 32, 33, 257, 700, 2100]),
    d=st.integers(1, 7),
    count=st.sampled_from([1, 3, 30, 141]),
    levels=st.sampled_from([1, 2, 5, 10**9]),
    offset=st.sampled_from([0.0, 1000.0]),
)
def test_exact_searches_match_sorting_with_ties_offsets_and_short_rows(search, n, d, count, levels, offset):
    rng = np.random.default_rng(n + d)
    points, queries = (offset + rng.integers(levels, size=(rows, d)) / levels for rows in (n, 6))
    scales = np.exp(rng.normal(size=(2, d))) if levels > 5 else np.ones((2, d))
    exclude, limit = rng.integers(-1, n, 6), np.r_[n, n, n, rng.integers(0, n + 1, 3)]
    built = NeighborIndex(torch.tensor(points), torch.tensor(scales), search)
    found = built.search(torch.tensor(queries), count, exclude=torch.tensor(exclude), limit=torch.tensor(limit))
    np.testing.assert_array_equal(found, by_sorting(points, scales, queries, count, exclude, limit))


@pytest.mark.parametrize("n", [4096, 4097, 8192, 20_001])
def test_trees_that_are_built_in_pieces_are_exact(n):
    rng = np.random.default_rng(n)
    points, queries, scales = rng.random((n, 3)), rng.random((10, 3)), np.exp(rng.normal(size=(2, 3)))
    found = NeighborIndex(torch.tensor(points), torch.tensor(scales), "tree").search(torch.tensor(queries), 40)
    np.testing.assert_array_equal(found, by_sorting(points, scales, queries, 40, [-1] * 10, [n] * 10))


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e25])
def test_the_tree_is_exact_where_float32_cannot_tell_points_apart(size):
    rng = np.random.default_rng(0)
    points = size * (rng.integers(2, size=(900, 3)) + rng.random((900, 3)) * rng.choice([1e-9, 1e-7, 1e-5], (900, 1)))
    queries, scales = np.r_[points[:20] * (1 + 1e-8), 1e6 * points[:3]], np.array([[1.0, 0.3, 7.0]])
    found = NeighborIndex(torch.tensor(points), torch.tensor(scales), "tree").search(torch.tensor(queries), 25)
    np.testing.assert_array_equal(found, by_sorting(points, scales, queries, 25, [-1] * 23, [900] * 23))


@pytest.mark.parametrize("levels", [4, 10**9])
def test_remembered_neighbourhoods_stay_exact_as_chains_walk_and_jump(levels):
    rng = np.random.default_rng(0)
    built = NeighborIndex(torch.tensor(rng.integers(levels, size=(5000, 6)) / levels), torch.tensor(rng.random((2, 6))))
    position = rng.random((5, 6))
    for step in range(150):
        position = rng.random((5, 6)) if step % 60 == 59 else position + rng.normal(0, 0.015, (5, 6))
        np.testing.assert_array_equal(built.plan(position, 40, chains=True).run(), built.search_numpy(position, 40))
    assert (built._forest._memories.by_slots[10][5][:, 0] > 0).all()  # every chain has an anchor


def test_faiss_stays_exact_in_batches_large_enough_for_its_norm_expansion():
    rng = np.random.default_rng(0)
    points, queries = torch.tensor(1000 + rng.random((600, 8))), torch.tensor(1000 + rng.random((16_100, 8)))
    scales = torch.tensor(np.geomspace(1e-3, 10, 8))[None]
    found = [NeighborIndex(points, scales, search).search(queries, 5) for search in ("faiss", "tree")]
    assert torch.equal(*found)


def test_the_approximate_index_finds_nearly_all_neighbours():
    points = torch.tensor(np.random.default_rng(0).random((4000, 4)))
    scales = torch.ones(1, 4, dtype=torch.float64)
    rough, exact = (NeighborIndex(points, scales, s).search(points[:50], 20)[0] for s in ("approximate", "tree"))
    assert (rough[:, :, None] == exact[:, None]).any(1).double().mean() > 0.95


@pytest.mark.parametrize("search", ["tree", "faiss", "torch"])
def test_non_finite_queries_are_refused(search):
    points = torch.eye(3, dtype=torch.float64)
    with pytest.raises(InputError, match="finite"):
        NeighborIndex(points, torch.ones_like(points[:1]), search).search(points * torch.nan, 2)


def test_faiss_is_chosen_only_for_many_effective_dimensions_and_never_where_it_is_unsafe(monkeypatch):
    points = torch.tensor(np.random.default_rng(0).random((63_000, 64)))
    equal = torch.ones(1, 64, dtype=torch.float64)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    assert [index.choose_search(p, equal) for p in (points, points[:9000])] == ["faiss", "tree"]
    assert index.choose_search(points, equal * 0.7 ** torch.arange(64)) == "tree"
    with monkeypatch.context() as forked:
        forked.setattr(index, "is_forked", lambda: True)
        assert index.choose_search(points, equal) == "tree"
    monkeypatch.setattr(sys, "platform", "darwin")
    assert index.choose_search(points, equal) == "tree"


def test_the_torch_back_end_and_accelerators_choose_by_size(monkeypatch):
    def choices(device, backend):
        points = torch.zeros(100_000, 3, device=device)
        return [index.choose_search(points[:runs], points[:1], backend) for runs in (1000, 10_000, 100_000)]

    monkeypatch.setattr(index, "_faiss_is_safe", lambda: True)
    assert choices("cpu", "auto") == ["tree", "tree", "tree"]
    assert choices("cpu", "torch") == ["faiss", "faiss", "tree"]
    assert choices("meta", "auto") == ["torch", "faiss", "tree"]
    monkeypatch.setattr(index, "_faiss_is_safe", lambda: False)
    assert choices("meta", "torch") == ["torch", "tree", "tree"]
