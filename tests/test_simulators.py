import math

import numpy as np
import pandas as pd
import pytest
import torch

from torchfgp import simulators
from torchfgp.errors import InputError


@pytest.mark.parametrize("name", simulators.__all__[1:])
def test_shapes_seeds_corners_and_batches(name):
    simulator = getattr(simulators, name)
    with torch.device("meta"):
        x, y = simulator.ensemble(12, seed=3)
    assert simulator.name == name
    assert x.shape == (12, simulator.inputs)
    assert y.shape == ((12,) if simulator.coords is None else (12, len(simulator.coords)))
    assert y.dtype == torch.float64
    assert torch.equal(simulator.ensemble(12, seed=3)[1], y)
    assert not torch.equal(simulator.ensemble(12, seed=4)[0], x)
    torch.testing.assert_close(simulator(x[5:7].numpy()), y[5:7])
    torch.testing.assert_close(simulator(pd.DataFrame(x.numpy(), columns=simulator.names).iloc[:, ::-1]), y)
    assert simulator(np.outer([0, 1], np.ones(simulator.inputs))).isfinite().all()


def test_values_worked_out_by_hand():
    def middle(simulator, **options):
        return simulator(np.full(simulator.inputs, 0.5), **options).item()

    assert middle(simulators.forrester, coords=[1.5]) == pytest.approx(8.5**2 * math.sin(14))
    assert middle(simulators.spill, coords=[10]) == pytest.approx(10 / math.sqrt(0.7) * math.exp(-2.25 / 2.8))
    first = 10 / math.sqrt(0.28 * math.pi * 31.1525) * math.exp(-(1.505**2) / (0.28 * 31.1525))
    assert middle(simulators.channel, coords=[[1.505, 31.1525]]) == pytest.approx(
        first + 10 / math.sqrt(0.28 * math.pi)
    )
    assert middle(simulators.borehole) == pytest.approx(70.8729, rel=1e-5)
    assert middle(simulators.piston) == pytest.approx(0.464397, rel=1e-5)
    assert middle(simulators.on_site_toy) == pytest.approx(math.cos(6.25 * math.sin(0.5)))
    assert simulators.robot_arm([0, 0.25, 0, 0, 0.3, 0.1, 0.1, 0.2]).item() == pytest.approx(0.5)
    assert simulators.ishigami([0.75, 0.75, 1]).item() == pytest.approx(8 + 0.1 * math.pi**4)


def test_cosine_has_six_independent_amplitudes_and_a_linear_discrepancy():
    y = simulators.cosine.ensemble(300)[1]
    assert torch.linalg.matrix_rank(y, rtol=1e-8) == 6
    assert 1 < y.var(0).mean() < 6
    bias = simulators.cosine.discrepancy([0.0, 1.0])
    assert bias.diff(2).abs().max() < 1e-12 < (bias[0] - bias[1]).abs().min()


def test_fronts_need_many_components():
    y = simulators.fronts.ensemble(200)[1]
    power = torch.linalg.svdvals(y - y.mean(0)) ** 2
    assert power[:10].sum() < 0.999 * power.sum()


def test_bad_calls_say_what_is_wanted():
    with pytest.raises(InputError, match="x1, x2, x3"):
        simulators.forrester(np.zeros((4, 2)))
    with pytest.raises(InputError, match="no biased version"):
        simulators.spill.discrepancy([0.5])
    with pytest.raises(InputError, match="scalar output"):
        simulators.ishigami(np.zeros(3), coords=[1.0])
