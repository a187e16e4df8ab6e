import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from torchfgp.errors import InputError
from torchfgp.sampling import ess, rhat, tail_ess


def autoregression(correlation, shape, seed=0):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape), axis=1)


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("length", [9, 400, 501])
def test_agrees_with_arviz(correlation, length):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    draws = autoregression(correlation, (4, length)).round(1)  # rounding makes ties, as rejections do
    assert rhat(draws) == pytest.approx(arviz.rhat(draws))
    assert ess(draws) == pytest.approx(arviz.ess(draws))
    assert tail_ess(draws) == pytest.approx(arviz.ess(draws, method="tail"))


def test_ess_of_an_autoregression_is_known():
    assert ess(autoregression(0.8, (8, 5000, 2))) == pytest.approx(40000 * 0.2 / 1.8, rel=0.12)


def test_rhat_sees_a_shift_a_wider_chain_and_a_drift():
    draws = autoregression(0.0, (4, 500, 4))
    draws[0, :, 1] += 1.5
    draws[0, :, 2] *= 4
    draws[:, :, 3] += np.linspace(0, 3, 500)
    assert rhat(draws)[0] < 1.01
    assert rhat(draws)[1:].min() > 1.1
    assert rhat(draws[:1])[3] > 1.1


def test_degenerate_draws_never_look_good():
    assert np.isnan(rhat(np.ones((4, 100, 1)))).all()
    assert np.isnan(ess(np.zeros((4, 0, 2)))).all()
    assert rhat(np.arange(4.0)[:, None] * np.ones(100)) > 10
    with pytest.raises(InputError, match="chains, draws"):
        ess(np.ones(5))
