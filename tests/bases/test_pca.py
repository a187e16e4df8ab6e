import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.bases import PCA
from torchfgp.bases.rows import Rows
from torchfgp.bases.windows import windows
from torchfgp.errors import InputError


def matrix(runs, outputs, decay=0.5):
    rng, rank = np.random.default_rng(0), min(runs, outputs)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (runs, outputs))
    return left * decay ** np.arange(rank) @ right.T, right.T


@pytest.mark.parametrize("method", ["auto", "exact", "gram", "randomized"])
@pytest.mark.parametrize("shape", [(200, 30), (30, 400)])
def test_every_method_finds_the_known_axes(method, shape):
    values, axes = matrix(*shape)
    found = PCA(5, method=method).axes(Rows(values, torch.device("cpu")), 0.0, seed=0)
    np.testing.assert_allclose(np.abs(found.numpy() @ axes[:5].T), np.eye(5), atol=1e-8)


@pytest.mark.parametrize(("method", "decay", "share"), [("exact", 0.5, 0.99), ("randomized", 0.999, 0.95)])
def test_a_share_of_variance_keeps_the_fewest_components_that_reach_it(method, decay, share):
    values = matrix(400, 300, decay)[0]
    found = PCA(variance=share, method=method).axes(Rows(values, torch.device("cpu")), (values**2).sum(), seed=0)
    explained = ((values @ found.numpy().T) ** 2).sum(0).cumsum() / (values**2).sum()
    assert explained[-2] < share <= explained[-1]
    with pytest.raises(InputError, match="not both"):
        PCA(3, 0.9)


@given(
    points=st.integers(1, 300), dimension=st.integers(1, 3), count=st.integers(1, 20), levels=st.sampled_from([3, 999])
)
def test_windows_share_out_every_point_exactly(points, dimension, count, levels):
    coords = np.random.default_rng(points).integers(levels, size=(points, dimension)).astype(float)
    total, pieces = np.zeros(points), windows(coords, count)
    for members, share in pieces:
        assert len(members) and (share > 0).all()
        total[members] += share
    np.testing.assert_allclose(total, 1)
    assert len(pieces) <= count
