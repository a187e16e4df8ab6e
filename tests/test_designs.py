import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from torchfgp.designs import latin_hypercube, maximin_latin_hypercube
from torchfgp.errors import InputError


@given(st.integers(1, 20), st.integers(1, 4), st.integers(0, 99))
def test_every_slice_holds_one_run(n, d, seed):
    for design in latin_hypercube, maximin_latin_hypercube:
        slices = np.sort(np.floor(design(n, d, seed=seed).numpy() * n), axis=0)
        np.testing.assert_array_equal(slices, np.tile(np.arange(n)[:, None], d))


def test_maximin_beats_the_best_of_many_random_designs():
    best = max(pdist(latin_hypercube(60, 4, seed=seed)).min() for seed in range(200))
    assert pdist(maximin_latin_hypercube(60, 4)).min() > 1.4 * best


def test_bounds_only_stretch_a_seeded_design():
    stretched = maximin_latin_hypercube(15, 2, bounds=[(-1, 1), (0, 1000)], seed=2)
    torch.testing.assert_close(
        (stretched + torch.tensor([1, 0])) / torch.tensor([2, 1000]), maximin_latin_hypercube(15, 2, seed=2)
    )


@pytest.mark.parametrize("bounds", [[(0, 1)], [(0, 1), (2, 2)], [(0, 1), (0, np.inf)]])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError, match="bounds"):
        latin_hypercube(5, 2, bounds=bounds)
