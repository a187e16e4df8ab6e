import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.linalg import null_space, subspace_angles
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from torchfgp import _storage
from torchfgp.bases import ThinPlate, thin_plate
from torchfgp.errors import InputError


def scatter(count, dimension, seed=0):
    points = np.random.default_rng(seed).random((count, dimension))
    return (points - points.min(0)) / np.ptp(points, axis=0)


def fitted(functions, coords, values, new):
    return np.linalg.lstsq(functions(coords).numpy().T, values)[0] @ functions(new).numpy()


@pytest.mark.parametrize("count", [60, 400])  # the direct and the iterative eigensolver
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_span_is_that_of_the_dense_construction(dimension, count):
    points, rank = scatter(count, dimension), 17
    distance, plane = cdist(points, points), np.c_[np.ones(count), points]
    values, vectors = np.linalg.eigh([distance**3, xlogy(distance**2, distance), distance][dimension - 1])
    top = np.argsort(-np.abs(values))[:rank]
    expected = np.c_[plane, vectors[:, top] * values[top] @ null_space(plane.T @ vectors[:, top])]
    coords = 5 + points * [1e3, 1e-3, 1][:dimension]
    basis = ThinPlate(rank).build(coords)(coords).numpy()
    assert subspace_angles(basis.T, expected).max() < 1e-4
    np.testing.assert_allclose(basis @ basis.T, np.eye(rank), atol=1e-4)


def test_full_rank_is_the_interpolating_spline():
    values = np.random.default_rng(1).normal(size=30)
    line, new = np.linspace(0, 1, 30), np.linspace(0, 1, 47)
    expected = CubicSpline(line, values, bc_type="natural")(new)
    np.testing.assert_allclose(fitted(ThinPlate(30).build(line), line, values, new), expected, atol=1e-7)
    points, new = scatter(30, 2) * [1, 3], scatter(10, 2, seed=2)
    expected = RBFInterpolator(points, values, kernel="thin_plate_spline")(new)
    functions = ThinPlate(30, isotropic=True).build(points)
    np.testing.assert_allclose(fitted(functions, points, values, new), expected, atol=1e-7)


def test_a_subset_of_knots_loses_little():
    points = scatter(700, 2)
    field = np.exp(-((points - 0.4) ** 2).sum(1) / 0.05)
    whole, subset = (
        np.std(fitted(ThinPlate(40, knots=knots).build(points), points, field, points) - field) for knots in (None, 200)
    )
    assert subset < 1.5 * whole < 0.05 * field.std()


def test_many_points_never_form_a_large_matrix(monkeypatch):
    sizes, radial = [], thin_plate.radial
    monkeypatch.setattr(thin_plate, "radial", lambda a, b: sizes.append(len(a) * len(b)) or radial(a, b))
    monkeypatch.setattr(thin_plate, "_SOME_KNOTS", 100)
    points = scatter(100_000, 2)
    assert ThinPlate(10).build(points)(points).shape == (10, 100_000)
    assert max(sizes) <= 2**17


def test_order_repeats_saving_and_the_default_device_change_nothing(tmp_path):
    points = scatter(80, 2)
    expected = ThinPlate(12).build(points)(points)
    with torch.device("meta"):
        functions = ThinPlate(12).build(np.r_[points[::-1], points[:5]])
    _storage.save(functions, tmp_path / "basis")
    torch.testing.assert_close(_storage.load(tmp_path / "basis")(points), expected)


@pytest.mark.parametrize(
    ("rank", "coords", "message"),
    [
        (2, scatter(9, 2), "at least 3"),
        (10, scatter(9, 2), "at most 9"),
        (6, scatter(9, 4), "1 to 3"),
        (4, scatter(9, 1) * [1, 2], "on a line"),
        (4, scatter(9, 2) * [1, 0], "on a line"),
    ],
)
def test_unusable_domains_are_refused(rank, coords, message):
    with pytest.raises(InputError, match=message):
        ThinPlate(rank).build(coords)
