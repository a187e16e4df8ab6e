import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp import _storage
from torchfgp.bases import BSpline
from torchfgp.errors import InputError


@given(st.integers(0, 1000), st.integers(1, 25), st.integers(1, 4))
def test_functions_on_uneven_points_are_independent_and_sum_to_one(seed, size, degree):
    coords = torch.from_numpy(np.random.default_rng(seed).random((25, 1)) ** 2)
    values = BSpline(size, degree=degree).build(coords)(coords).numpy()
    assert np.linalg.matrix_rank(values) == len(values) == size
    np.testing.assert_allclose(values.sum(0), 1)


def test_a_tensor_product_reproduces_polynomials_at_new_points(tmp_path):
    def polynomial(points):
        return points[:, 0] ** 3 * points[:, 1] - points[:, 2] ** 2

    random = np.random.default_rng(0)
    coords, new = random.random((400, 3)), random.uniform(0.1, 0.9, (20, 3))
    _storage.save(BSpline((6, 2, 3)).build(coords), tmp_path / "basis")
    functions = _storage.load(tmp_path / "basis")
    weights = np.linalg.lstsq(functions(coords).numpy().T, polynomial(coords))[0]
    assert len(weights) == 36
    np.testing.assert_allclose(weights @ functions(new).numpy(), polynomial(new), atol=1e-10)


def test_bad_sizes_and_points_are_refused():
    line = np.linspace(0, 1, 5)
    with pytest.raises(InputError, match="size must be"):
        BSpline(0)
    with pytest.raises(InputError, match="only 5 distinct"):
        BSpline(6).build(line)
    with pytest.raises(InputError, match="one for each"):
        BSpline((2, 2)).build(line)
    with pytest.raises(InputError, match="outside"):
        BSpline(4).build(line)([1.1])
