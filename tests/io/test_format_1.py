"""Objects of every kind as the first release saved them. Every later release must open the file: never remake it."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchfgp as fgp
from torchfgp.calibration import discrepancy_gp

PATH = Path(__file__).with_name("format_1.fgp")
NUISANCES = PATH.with_name("format_1_nuisances.fgp")  # posteriors with every kind of nuisance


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


@pytest.fixture
def other_defaults(monkeypatch):
    """A later release, with other default priors."""
    for name in ("_NOISE_SHARE", "_DISCREPANCY_SHARE", "_LENGTHSCALE", "_LENGTHSCALE_LOG_SD"):
        monkeypatch.setattr(discrepancy_gp, name, getattr(discrepancy_gp, name) / 2)


@pytest.mark.usefixtures("other_defaults")
def test_format_1_keeps_its_nuisances_and_its_density_through_another_save(tmp_path):
    posteriors = fgp.load(PATH)["posteriors"] | fgp.load(NUISANCES)
    for name, expected in json.loads(NUISANCES.with_suffix(".json").read_text()).items():
        posteriors[name].save(tmp_path / "again.fgp")
        for posterior in (posteriors[name], fgp.load(tmp_path / "again.fgp")):
            draw = dict(zip(posterior.names, posterior.theta[-1, -1].tolist(), strict=True))
            draw |= {key: values[-1, -1].item() for key, values in posterior.nuisance.items()}
            assert draw == pytest.approx(expected["last draw"], rel=1e-6), name
            assert posterior.problem.log_density(draw).item() == pytest.approx(expected["log density"], abs=1e-3), name


@pytest.mark.filterwarnings("ignore::torchfgp.errors.TorchfgpWarning")
def test_a_new_file_keeps_the_default_priors_that_it_was_drawn_under(tmp_path, request):
    old = fgp.load(NUISANCES)["blocks"]
    options = {"sampler": "metropolis", "chains": 2, "warmup": 10, "draws": 4}
    before = fgp.calibrate(old.emulators[0], old.observations, parameters=[2], discrepancy="linear", **options)
    before.save(tmp_path / "new.fgp")
    request.getfixturevalue("other_defaults")
    after = fgp.load(tmp_path / "new.fgp")
    assert len(after.nuisance) == 5
    assert all(after.nuisance[name].equal(values) for name, values in before.nuisance.items())
    np.testing.assert_allclose(after.extend(2).run.log_density, before.extend(2).run.log_density, rtol=1e-9)
