"""Objects of every kind as the first release saved them. Every later release must open the file: never remake it."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchfgp as fgp

PATH = Path(__file__).with_name("format_1.fgp")


def test_format_1_gives_its_first_numbers():
    saved, expected = fgp.load(PATH), json.loads(PATH.with_suffix(".json").read_text())
    found = {name: posterior.predict().mean for name, posterior in saved["posteriors"].items()}
    found["wave"] = saved["wave"].implausibility([[0.3, 0.6]])
    for name, emulator in saved["emulators"].items():
        prediction = emulator.predict([[0.3, 0.5]])
        found[name] = [prediction.mean, prediction.sd]
    assert found.keys() == expected.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.filterwarnings("ignore::torchfgp.errors.ConvergenceWarning")
def test_format_1_runs_carry_on():
    saved = fgp.load(PATH)
    for sampler in ("auto", "metropolis", "tempered", "nuts", "svi"):
        before, after = saved["posteriors"][sampler].theta, saved["posteriors"][sampler].extend(2).theta
        assert after.shape[1] == 10 and after[:, :8].equal(before)
    assert saved["interrupted"].theta.shape[1] == 0 and saved["interrupted"].extend().theta.shape[1] == 8
