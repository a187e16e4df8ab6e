"""A full disk or a scheduler's signal must not cost the draws."""

import dataclasses
import signal

import numpy as np
import pytest

from torchfgp import _storage
from torchfgp.errors import FileError, TorchfgpWarning
from torchfgp.sampling import driver, sample

OPTIONS = {"sampler": "metropolis", "chains": 2, "warmup": 60, "draws": 200}


@pytest.fixture(scope="module")
def target(known):
    return known.gaussian([0.2, 0.5]).target


@pytest.mark.parametrize("failing", [{2, 3}, range(2, 100)], ids=["for a while", "for good"])
def test_a_failed_checkpoint_warns_once_and_sampling_goes_on(target, failing, tmp_path, monkeypatch):
    writes, save = [], _storage.save

    def unreliable(value, path):
        writes.append(path)
        if len(writes) in failing:
            raise FileError(f"cannot write {path}: No space left on device")
        save(value, path)

    monkeypatch.setattr(_storage, "save", unreliable)
    monkeypatch.setattr(driver, "_CHECKPOINT_SECONDS", -1.0)
    with pytest.warns(TorchfgpWarning, match="No space left") as caught:
        run = sample(target, **OPTIONS, checkpoint=tmp_path / "run")
    assert len(caught) == 1
    np.testing.assert_array_equal(run.draws, sample(target, **OPTIONS).draws)
    assert _storage.load(tmp_path / "run").draws.shape[1] == (0 if len(writes) in failing else 200)


def test_sigterm_writes_a_last_checkpoint_and_ends_the_program(target, tmp_path):
    calls = []

    def terminated(points):
        calls.append(len(points))
        if len(calls) == 100:
            signal.raise_signal(signal.SIGTERM)
        return target.log_likelihood(points)

    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit):
        sample(dataclasses.replace(target, log_likelihood=terminated), **OPTIONS, checkpoint=tmp_path / "run")
    assert signal.getsignal(signal.SIGTERM) == handler
    assert 30 < _storage.load(tmp_path / "run").draws.shape[1] < 40
    resumed = sample(target, **OPTIONS, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, sample(target, **OPTIONS).draws)
