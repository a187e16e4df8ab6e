import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from torchfgp.bases.interpolation import interpolation_matrix
from torchfgp.errors import InputError


def matrix(coords, new):
    return interpolation_matrix(torch.from_numpy(np.array(coords, float)), torch.from_numpy(np.array(new, float)))


@given(st.integers(0, 1000), st.integers(2, 30))
def test_a_line_in_any_order_matches_numpy(seed, count):
    random = np.random.default_rng(seed)
    coords, values = random.random(count), random.normal(size=count)
    new, order = random.uniform(coords.min(), coords.max(), 9), np.argsort(coords)
    np.testing.assert_allclose(matrix(coords, new) @ values, np.interp(new, coords[order], values[order]), atol=1e-12)


def test_repeated_points_are_averaged_unless_all_coords_are_asked_for():
    coords, values = [0, 1, 1, 2], np.array([0.0, 1, 3, 10])
    np.testing.assert_allclose(matrix(coords, [1, 0.5, 2]) @ values, [2, 1, 10])
    np.testing.assert_array_equal(matrix(coords, coords) @ values, values)


@pytest.mark.parametrize("sizes", [(4, 6), (3, 4, 5)])
def test_a_shuffled_grid_matches_scipy(sizes):
    random = np.random.default_rng(0)
    axes = [np.sort(random.random(size)) * 1000.0**axis for axis, size in enumerate(sizes)]
    grid, values = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(sizes)), random.normal(size=sizes)
    new, order = random.uniform(grid.min(0), grid.max(0), (20, len(sizes))), random.permutation(len(grid))
    expected = RegularGridInterpolator(axes, values)(new)
    np.testing.assert_allclose(matrix(grid[order], new) @ values.ravel()[order], expected, atol=1e-12)


@pytest.mark.parametrize("units", [[1e-9, 1e6], [1.0, 1e5, 1e-4]])
def test_scattered_points_in_unlike_units_match_scipy_and_are_exact_where_simulated(units):
    random = np.random.default_rng(1)
    coords, values = random.random((150, len(units))) * units, random.normal(size=150)
    new = random.uniform(0.3, 0.7, (20, len(units))) * units
    expected = LinearNDInterpolator(coords, values, rescale=True)(new)
    np.testing.assert_allclose(matrix(coords, new) @ values, expected, atol=1e-10)
    np.testing.assert_array_equal(matrix(coords, coords[::-1]) @ values, values[::-1])
    np.testing.assert_allclose(matrix(coords, coords.astype(np.float32)) @ values, values, atol=1e-3)


def test_points_on_a_slanted_line_or_a_flat_slice():
    np.testing.assert_allclose(matrix([[0, 4], [2, 0], [1, 2]], [[1.5, 1]]).toarray(), [[0, 0.5, 0.5]], atol=1e-12)
    np.testing.assert_allclose(
        matrix([[0, 0, 7], [1, 0, 7], [0, 1, 7]], [[0.25, 0.25, 7]]).toarray(), [[0.5, 0.25, 0.25]], atol=1e-12
    )
    with pytest.raises(InputError, match="row 0"):
        matrix([[0, 4], [2, 0], [1, 2]], [[1, 1]])


def test_points_outside_are_listed_and_rounding_is_forgiven():
    np.testing.assert_array_equal(matrix([0, 0.3], [0.1 + 0.2]).toarray(), [[0, 1]])
    with pytest.raises(InputError, match=r"2 point.*row 0 \(-0.01\), row 2 \(7\)"):
        matrix([0, 1], [-0.01, 0.5, 7])
    with pytest.raises(InputError, match=r"row 1 \(0.6, 0.6\)"):
        matrix([[0, 0], [1, 0], [0, 1]], [[0.5, 0.5], [0.6, 0.6]])


def test_bad_and_empty_points():
    assert matrix([0, 1], []).shape == (0, 2)
    assert matrix([[0, 0], [1, 0], [0, 1]], np.empty((0, 2))).shape == (0, 3)
    with pytest.raises(InputError, match="2 column"):
        matrix([[0, 0], [1, 1]], [0.5])
    with pytest.raises(InputError, match="NaN"):
        matrix([0, 1], [np.nan])
