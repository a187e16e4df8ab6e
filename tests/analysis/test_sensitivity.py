"""Sobol indices against analytic values."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp import analysis, simulators
from torchfgp.analysis.sensitivity import _mean_product
from torchfgp.errors import InputError


def test_ishigami():
    emulator = fgp.Emulator(kernel="gaussian", effort="quick").fit(*simulators.ishigami.ensemble(300))
    found = analysis.sobol(emulator, bounds=[[0, 1]] * 3, samples=2**15)
    one, two, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    variance = one + two + both
    assert found.first.tolist() == pytest.approx([one / variance, two / variance, 0], abs=0.015)
    assert found.total.tolist() == pytest.approx([(one + both) / variance, two / variance, both / variance], abs=0.015)
    assert float(found.variance) == pytest.approx(variance, rel=0.02)


def test_inputs_stay_uniform_in_the_users_units_when_the_emulator_warps_them():
    """y = b log a, with a uniform on [0.01, 1] and b on [0, 2]; the design is uniform in log a."""
    unit = fgp.designs.latin_hypercube(80, 2).numpy()
    unit[:2] = [[0, 0], [1, 1]]
    a, b = 0.01 ** unit[:, 0], 2 * unit[:, 1]
    emulator = fgp.Emulator(kernel="matern72", effort="quick").fit(np.c_[a, b], b * np.log(a))
    assert emulator.summary().bends["x0"] > 2
    log = math.log(0.01)
    mean = -1 - 0.01 * log / 0.99
    spread = (2 - 0.01 * (log**2 - 2 * log + 2)) / 0.99 - mean**2
    alone, both = np.array([spread, mean**2 / 3]), spread / 3
    found = analysis.sobol(emulator, samples=2**14)
    np.testing.assert_allclose(found.first, alone / (alone.sum() + both), atol=0.01)
    np.testing.assert_allclose(found.total, (alone + both) / (alone.sum() + both), atol=0.01)
    assert float(found.variance) == pytest.approx(alone.sum() + both, rel=0.01)
    assert len(analysis.cross_validate(emulator).rows) == 80


@pytest.fixture(scope="module")
def blend(quick):
    """log y = t a + (1 - t) b + a b, with a and b uniform on [-1, 1]."""
    x, t = np.random.default_rng(0).uniform(-1, 1, (60, 2)), np.linspace(0, 1, 30)
    x[:2] = [[-1, -1], [1, 1]]
    a, b = x.T[:, :, None]
    return fgp.Emulator(transform="log", **quick).fit(x, np.exp(t * a + (1 - t) * b + a * b), t), t


def test_indices_along_a_curve_and_aggregated(blend):
    emulator, t = blend
    found, parts = analysis.sobol(emulator), np.stack([t**2 / 3, (1 - t) ** 2 / 3])
    variance = parts.sum(0) + 1 / 9
    np.testing.assert_allclose(found.outputs.first, parts / variance, atol=0.015)
    np.testing.assert_allclose(found.outputs.total, (parts + 1 / 9) / variance, atol=0.015)
    np.testing.assert_allclose(found.first, parts.sum(1) / variance.sum(), atol=0.01)
    assert "transformed" in repr(found)
    assert found.to_pandas().loc["x1", "total"] == found.total[1]


def test_the_errors_match_the_scatter_between_seeds(blend):
    runs = [analysis.sobol(blend[0], samples=128, seed=seed) for seed in range(25)]
    for name in ("first", "total"):
        values, errors = (torch.stack([getattr(run, name + end) for run in runs]) for end in ("", "_error"))
        assert (values.std(0) / errors.mean(0)).tolist() == pytest.approx([1, 1], abs=0.45)
    assert runs[0].to_dict() == analysis.sobol(blend[0], samples=128).to_dict()


def test_a_vectors_outputs_count_equally_and_a_constant_has_no_indices(vector):
    found = analysis.sobol(vector, samples=1024)
    assert found.total.tolist() == pytest.approx([0.5, 0.5], abs=0.03)
    assert found.outputs.total[:, 2].isnan().all()


def test_a_held_input_explains_nothing(blend):
    assert analysis.sobol(blend[0], bounds={"x0": 0.5}, samples=1024).total.tolist() == pytest.approx([0, 1], abs=0.03)


def test_an_emulator_without_a_basis(on_site):
    found, sites = analysis.sobol(on_site, samples=1024), np.linspace(0.1, 0.9, 6)
    first = np.sin(2 * np.linspace(0, 1, 1000)[:, None] + sites).var(0)
    np.testing.assert_allclose(found.outputs.total[0], first / (first + sites**2 / 12), atol=0.04)


@given(st.integers(1, 6), st.integers(1, 9))
def test_weight_space_equals_expanded_outputs(rank, size):
    random = np.random.default_rng([rank, size])
    left, right, basis = (torch.from_numpy(random.normal(size=s)) for s in ((7, rank), (7, rank), (rank, size)))
    torch.testing.assert_close(_mean_product(left, right, basis), ((left @ basis) * (right @ basis)).mean(0))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"x9": (0, 1)}, "not an input"),
        ({"x0": (1, 0)}, "low <= high"),
        ({"x0": (0, 1, 2)}, "must be"),
        ([0, 1], "shape"),
    ],
)
def test_bad_bounds_are_refused(scalar, bounds, message):
    with pytest.raises(InputError, match=message):
        analysis.sobol(scalar, bounds=bounds)
