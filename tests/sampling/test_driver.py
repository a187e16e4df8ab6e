"""Extending, resuming, interrupting, and what sampling must leave alone."""

import dataclasses
import random

import numpy as np
import pyro
import pytest
import torch

from torchfgp import _storage
from torchfgp.errors import FileError, InputError, NumericalError
from torchfgp.sampling import SAMPLERS, driver, extend, sample


@pytest.fixture
def target(known):
    return known.gaussian([0.2, 0.5]).target


def options(sampler, draws=12):
    return {"sampler": sampler, "chains": 3, "warmup": 30, "draws": draws, "seed": 4}


def assert_same(one, other):
    np.testing.assert_array_equal(one.draws, other.draws)
    assert (one.evaluations, one.acceptance) == (other.evaluations, other.acceptance)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_saved_run_extends_exactly(target, sampler, tmp_path):
    run = sample(target, **options(sampler))
    _storage.save(run, tmp_path / "run")
    longer = extend(target, run, draws=8)
    assert longer.draws.shape == (3, 20, 2)
    np.testing.assert_array_equal(longer.draws[:, :12], run.draws)
    assert_same(longer, extend(target, _storage.load(tmp_path / "run"), draws=8))
    assert_same(longer, extend(target, extend(target, run, draws=3), draws=5))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_ctrl_c_keeps_the_draws_and_the_run_resumes_exactly(known, target, sampler, tmp_path):
    counted, batches = known.watched(target)
    whole = sample(counted, **options(sampler))
    late = sample(known.watched(target, len(batches))[0], **options(sampler))
    assert late.stopped == "interrupted"
    assert "interrupted" in " ".join(late.problems)
    np.testing.assert_array_equal(late.draws, whole.draws[:, :11])
    assert_same(extend(target, late), whole)
    first = len(batches) - 25 if sampler == "svi" else 4
    early = sample(known.watched(target, first)[0], **options(sampler), checkpoint=tmp_path / "file")
    assert early.draws.shape == (3, 0, 2)
    assert_same(sample(target, **options(sampler), checkpoint=tmp_path / "file"), whole)


def test_a_crash_resumes_from_the_last_checkpoint(known, target, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_CHECKPOINT_SECONDS", -1.0)
    settings = options("metropolis", draws=200) | {"checkpoint": tmp_path / "file"}
    with pytest.raises(OSError, match="node lost"):
        sample(known.watched(target, 180, OSError("node lost"))[0], **settings)
    counted, batches = known.watched(target)
    assert_same(sample(counted, **settings), sample(target, **options("metropolis", draws=200)))
    assert len(batches) < 100


def test_extending_without_a_length_goes_on_to_convergence(target):
    assert extend(target, sample(target, sampler="metropolis", warmup=300, draws=10)).stopped == "converged"


def test_a_foreign_checkpoint_is_refused(known, target, tmp_path):
    settings = options("metropolis") | {"checkpoint": tmp_path / "file"}
    run, other = sample(target, **settings), known.gaussian([0.2, 0.5], centre=0.7).target
    with pytest.raises(FileError, match="different seed"):
        sample(target, **settings | {"seed": 5})
    with pytest.raises(FileError, match="already holds 12"):
        sample(target, **settings | {"draws": 5})
    with pytest.raises(InputError, match="another posterior"):
        sample(other, **settings)
    with pytest.raises(InputError, match="another posterior"):
        extend(other, run)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(FileError):
        sample(target, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_global_state_is_untouched(target, sampler, capsys):
    def snapshot():
        parameters = {name: value.tolist() for name, value in pyro.get_param_store().items()}
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(), parameters

    with pyro.get_param_store().scope():
        pyro.param("shift", torch.ones(1))
        before = snapshot()
        with torch.device("meta"), torch.no_grad():
            run = sample(target, **options(sampler))
        assert snapshot() == before
    assert capsys.readouterr() == ("", "")
    assert not np.array_equal(run.draws, sample(target, **options(sampler) | {"seed": 5}).draws)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_smallest_run(known, sampler):
    run = sample(known.gaussian([0.3]).target, sampler=sampler, chains=1, warmup=0, draws=1, start=[0.4])
    assert run.draws.shape == (1, 1, 1)
    assert run.problems


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": "nutz"}, "did you mean 'nuts'"),
        ({"chains": 0}, "chains"),
        ({"draws": 2.5}, "draws"),
        ({"warmup": -1}, "warmup"),
        ({"budget": 0}, "budget"),
        ({"seed": None}, "seed"),
        ({"start": np.zeros((4, 3))}, "start must hold"),
        ({"start": [[0, np.nan]]}, "start has NaN"),
    ],
)
def test_bad_arguments(target, arguments, message):
    with pytest.raises(InputError, match=message):
        sample(target, **arguments)


def test_bad_targets(target):
    with pytest.raises(NumericalError, match="not finite"):
        sample(dataclasses.replace(target, log_likelihood=lambda u: np.full(len(u), np.nan)))
    with pytest.raises(InputError, match="one value a row"):
        sample(dataclasses.replace(target, log_likelihood=lambda u: u))
    with pytest.raises(InputError, match="needs gradients"):
        sample(dataclasses.replace(target, log_density=None), sampler="nuts")
