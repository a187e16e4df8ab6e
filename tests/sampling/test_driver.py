"""Extending, resuming, interrupting, and what sampling must leave alone."""

import dataclasses
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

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


def test_an_extension_resumes_from_its_checkpoint_and_spares_other_files(known, target, tmp_path):
    run = sample(target, **options("metropolis"), checkpoint=tmp_path / "file")
    extend(known.watched(target, 40)[0], run, draws=50, checkpoint=tmp_path / "file")
    counted, batches = known.watched(target)
    assert_same(extend(counted, run, draws=50, checkpoint=tmp_path / "file"), extend(target, run, draws=50))
    assert len(batches) == 13  # one to recognise the target, and the 12 draws that were left
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(FileError):
        extend(target, run, draws=1, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_nuts_extends_where_the_two_paths_round_differently(target):
    rounded = dataclasses.replace(target, log_density=lambda u: target.log_density(u) + 0.01)
    run = sample(rounded, **options("nuts", draws=2))
    assert extend(rounded, run, draws=1).draws.shape == (3, 3, 2)
    with pytest.raises(InputError, match="another posterior"):
        extend(target, run, draws=1)


@pytest.mark.parametrize("samplers", [("metropolis", "tempered"), ("svi", "metropolis"), ("svi", "svi")])
def test_threads_sample_at_once(target, samplers, monkeypatch):
    alone = [sample(target, **options(sampler)) for sampler in samplers]
    both, met, advance = threading.Barrier(2, timeout=20), set(), driver._Driver._advance

    def meet(self):
        if self not in met:
            met.add(self)
            both.wait()
        return advance(self)

    monkeypatch.setattr(driver._Driver, "_advance", meet)
    with ThreadPoolExecutor(2) as pool:
        for one, other in zip(alone, pool.map(lambda name: sample(target, **options(name)), samplers), strict=True):
            assert_same(one, other)


def test_a_users_pyro_handlers_see_nothing(target):
    with pyro.poutine.trace() as seen, pyro.plate("outer", 5):
        run = sample(target, **options("svi"))
    assert list(seen.trace.nodes) == ["outer"]
    assert_same(run, sample(target, **options("svi")))


def test_loading_pyro_leaves_torchs_argument_checks_off():
    script = """
import torch
from torchfgp.sampling import Target, sample

torch.distributions.Distribution.set_default_validate_args(False)
normal = lambda u: -(u**2).sum(1) / 2
sample(Target(1, normal, normal, lambda n, rng: rng.normal(size=(n, 1))), sampler="metropolis", warmup=0, draws=1)
torch.distributions.Normal(0.0, -1.0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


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
