"""Objects with everything that format 2 added, as its release saved them. Never remake the file."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchfgp as fgp

PATH = Path(__file__).with_name("format_2.fgp")


def numbers(saved):
    found = {}
    for name, emulator in saved["emulators"].items():
        query = emulator.inputs_.snap(0.6 * emulator.runs_.x[:1] + 0.4 * emulator.runs_.x[1:2])
        prediction = emulator.predict(query)
        found[name] = [prediction.mean, prediction.sd, emulator.predict(query, noise=False).sd]
        found[f"{name}, covariance"] = prediction.covariance().dense(0)
    for name, posterior in saved["posteriors"].items():
        draw = dict(zip(posterior.names, posterior.theta[-1, -1].tolist(), strict=True))
        draw |= {key: values[-1, -1].item() for key, values in posterior.nuisance.items()}
        found[name] = [*draw.values(), posterior.problem.log_density(draw).item()]
        found[f"{name}, prediction"] = posterior.predict().mean
    return found


def test_format_2_gives_its_first_numbers():
    found, expected = numbers(fgp.load(PATH)), json.loads(PATH.with_suffix(".json").read_text())
    assert found.keys() == expected.keys()
    for name, values in found.items():
        first = np.array(expected[name], dtype=float)
        np.testing.assert_allclose(values, first, rtol=1e-4, atol=1e-4 * np.nanmax(np.abs(first)), err_msg=name)


def test_format_2_keeps_its_labels():
    emulator = fgp.load(PATH)["emulators"]["labelled"]
    mean = emulator.predict({"load": [0.5], "metal": ["tin"]}).to_xarray()["mean"]
    assert mean.dims[1:] == ("lat", "lon") and int(mean.isnull().sum()) == 1
    assert emulator.runs_.ids[0] == "case0"


@pytest.mark.filterwarnings("ignore::torchfgp.errors.TorchfgpWarning")
def test_format_2_posteriors_carry_on():
    for posterior in fgp.load(PATH)["posteriors"].values():
        before = posterior.theta
        assert posterior.extend(2).theta[:, : before.shape[1]].equal(before)
