import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp.gp import Group, warping
from torchfgp.gp.estimation.leave_one_out import Conditionals


@given(bend=st.floats(-15, 15))
def test_a_warp_rises_fixes_the_ends_and_has_an_inverse(bend):
    unit, bends = torch.arange(-3, 14, dtype=torch.float64)[:, None] / 10, torch.tensor([bend], dtype=torch.float64)
    bent = warping.warp(unit, bends)
    assert (bent.diff(dim=0) > 0).all()
    np.testing.assert_allclose(bent[[3, 13], 0], [0, 1], atol=1e-12)
    np.testing.assert_allclose(warping.unwarp(bent, bends), unit, atol=1e-9)
    np.testing.assert_allclose(warping.warp(unit.numpy(), bends.numpy()), bent, atol=1e-12)


def test_a_warp_is_differentiable_at_the_ends():
    unit = torch.tensor([[0.0, 1.0, 0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: warping.warp(u, unit.new_tensor([2.0, -2.0, 0.0])), unit)


def test_the_gradient_in_the_bends_matches_finite_differences(monkeypatch):
    rng, seen, minimize = np.random.default_rng(0), [], warping.minimize
    monkeypatch.setattr(
        warping, "minimize", lambda f, start, *a, **k: seen.append((f, start)) or minimize(f, start, *a, **k)
    )
    x, weights = torch.tensor(rng.random((50, 2))), torch.tensor(rng.normal(size=(50, 2)))
    problem = Conditionals(x, torch.ones(50).double(), weights, torch.arange(50), np.ones(3, bool))
    group = Group(x.new_tensor([3.0, 2.0]), "matern52", 1e-2, 0, 2)
    limits = warping.BendLimits.of(x.numpy(), np.zeros(x.shape[1]), np.zeros(x.shape[1], bool))
    warping.fit_bends(problem, group, problem.neighbors([group], 8)[0], np.array([1.0, -1.5]), limits, 1)
    ((objective, start),) = seen
    differences = [(objective(start + h, None)[0] - objective(start - h, None)[0])[0] / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(objective(start, None)[1][0], differences, atol=1e-5)


def test_an_input_that_spans_decades_is_emulated_and_calibrated_as_if_logged():
    def simulator(x):
        return np.sin(np.log10(x[:, :1]) + np.linspace(0, 2, 5) * (1 + x[:, 1:]))

    x, x_test = (np.c_[10 ** (-4 * u[:, 0]), u[:, 1]] for u in np.random.default_rng(0).random((2, 80, 2)))
    x_test = x_test.clip(x.min(0), x.max(0))
    fits = [fgp.Emulator(groups="shared", warp=warp).fit(x, simulator(x)) for warp in (False, True)]
    errors = [fgp.scores.rmse(fit.predict(x_test), simulator(x_test)) for fit in fits]
    assert errors[1] < 0.1 * errors[0] and not fits[0].summary().bends
    assert abs(fits[1].summary().bends["x0"] - np.log(1e4)) < 1
    problem = fgp.calibration.Problem(fits[1], fgp.Observations(simulator(x_test[:1]), sd=0.01))
    assert problem.log_likelihood(x_test).argmax() == 0
    assert fits[1].update(x[:3], simulator(x[:3])).refit().summary().distinct_runs == 80
