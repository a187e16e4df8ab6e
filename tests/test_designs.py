import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from torchfgp.designs import from_ranges, latin_hypercube, maximin_latin_hypercube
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


def test_bounds_may_be_named():
    assert torch.equal(
        latin_hypercube(5, 2, bounds={"a": (0, 1), "b": (2, 3)}), latin_hypercube(5, 2, bounds=[(0, 1), (2, 3)])
    )


@given(st.integers(1, 4), st.integers(0, 99))
def test_named_ranges_share_out_decades_whole_numbers_and_levels(each, seed):
    ranges = {"rate": (1e-3, 1e3, "log"), "layers": (-1, 1, "integer"), "metal": ["tin", "log"], "g": 9.81}
    x = from_ranges(ranges | {"mesh": (16, 32, 64, "levels"), "on": [True, False]}, 6 * each, seed=seed)
    assert np.floor(np.log10(x.rate)).value_counts().to_dict() == dict.fromkeys(range(-3, 3), each)
    assert x.layers.value_counts().to_dict() == dict.fromkeys([-1, 0, 1], 2 * each) and x.layers.dtype == np.int64
    assert x.metal.value_counts().to_dict() == {"tin": 3 * each, "log": 3 * each}
    assert x.mesh.value_counts().to_dict() == dict.fromkeys([16, 32, 64], 2 * each)
    assert x.on.value_counts()[True] == 3 * each and (x.g == 9.81).all()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((0, 1, "log"), "above 0"),
        ((1, 9, "logs"), "did you mean 'log'"),
        ((1, 2.5, "integer"), "must be whole"),
        ((1, 2, 4), "end a list of levels with 'levels'"),
        ((2, "log"), "must be .low, high."),
        (["tin", "tin"], "repeats a level"),
        ((2, 1), "low <= high"),
        (3, "no input free"),
    ],
)
def test_a_bad_range_is_named(entry, message):
    with pytest.raises(InputError, match=message):
        from_ranges({"a": entry}, 5)
