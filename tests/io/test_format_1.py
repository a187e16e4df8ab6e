"""Objects of every kind as the first release saved them. Every later release must open the file: never remake it."""

import json
from pathlib import Path

import numpy as np

import torchfgp as fgp


def test_format_1_gives_its_first_numbers():
    path = Path(__file__).with_name("format_1.fgp")
    saved, expected = fgp.load(path), json.loads(path.with_suffix(".json").read_text())
    found = {name: posterior.predict().mean for name, posterior in saved["posteriors"].items()}
    found["wave"] = saved["wave"].implausibility([[0.3, 0.6]])
    for name, emulator in saved["emulators"].items():
        prediction = emulator.predict([[0.3, 0.5]])
        found[name] = [prediction.mean, prediction.sd]
    assert found.keys() == expected.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=1e-4, err_msg=name)
    assert saved["posteriors"]["auto"].extend(2).theta.shape[1] == 10
