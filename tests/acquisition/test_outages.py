"""The loop when runs fail: outages, retries, regions of failure, and folders from other settings."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

import torchfgp as fgp
from torchfgp import _storage
from torchfgp.acquisition import failures, learn, picking
from torchfgp.acquisition.campaign.outages import outage
from torchfgp.errors import ConvergenceWarning, DataWarning, FileError, InputError

BOUNDS = [(0, 1), (0, 1)]


class Machine:
    """A simulator on a disk that is full after some calls."""

    def __init__(self, room=1000):
        self.room = room
        self.calls = []

    def __call__(self, x):
        self.calls.append(x.tolist())
        if len(self.calls) > self.room:
            raise OSError("No space left on device")
        return np.sin(3 * x)


def quick(simulator, bounds=BOUNDS, **options):
    emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-8, ranges=0.5)
    return learn(simulator, bounds, **{"budget": 40, "initial": 10, "batch": 10, "emulator": emulator} | options)


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 128)


@pytest.mark.parametrize(("batch", "initial", "lost"), [(10, 10, 10), (3, 10, 6), (1, 10, 6), (10, 40, 10)])
def test_an_outage_stops_the_loop_and_costs_no_budget(tmp_path, batch, initial, lost):
    machine = Machine(room=10)
    options = {"batch": batch, "initial": initial, "folder": tmp_path}
    with pytest.warns(ConvergenceWarning, match="retries them.*No space left"):
        campaign = quick(machine, **options)
    assert campaign.stopped == "outage" and len(machine.calls) == 10 + lost and len(campaign.emulator.runs_.x) == 10
    assert len(campaign.failures) == lost and not len(campaign.emulator.runs_.failed_x)

    mended = Machine()
    campaign = quick(mended, **options | {"batch": 10})
    assert mended.calls[:lost] == machine.calls[10:]
    assert campaign.stopped == "budget" and not campaign.failures and len(campaign.emulator.runs_.x) == 40


def test_a_simulator_that_never_worked_is_retried(tmp_path):
    machine = Machine(room=0)
    with pytest.raises(InputError, match="only 0 of the first 10"):
        quick(machine, initial=30, budget=30, folder=tmp_path)
    assert not quick(Machine(), initial=30, budget=30, folder=tmp_path).failures


def test_outputs_that_are_cut_short_are_an_outage_too():
    machine = Machine()
    with pytest.warns(ConvergenceWarning, match="have shape"):
        assert len(quick(lambda x: machine(x)[: 2 if len(machine.calls) <= 10 else 1]).x) == 20


def test_retry_takes_all_failures_or_none(tmp_path):
    with pytest.warns(ConvergenceWarning):
        quick(Machine(room=10), folder=tmp_path)
    machine = Machine()
    with pytest.warns(DataWarning, match="10 run"):
        quick(machine, budget=25, folder=tmp_path, retry=False)
    with pytest.warns(DataWarning, match="10 run"):
        quick(machine, budget=25, folder=tmp_path)
    assert len(machine.calls) == 5
    assert not quick(machine, budget=25, folder=tmp_path, retry=True).failures and len(machine.calls) == 15


@pytest.mark.parametrize("rate", [0.2, 0.5])
def test_scattered_failures_are_seldom_taken_for_an_outage(rate):
    def stops(failed):
        return any(outage(range(end), set(failed[failed < end]), at_least=10) for end in failed + 1)

    random = np.random.default_rng(0)
    assert np.mean([stops(np.flatnonzero(random.random(100) < rate)) for _ in range(100)]) < 0.1


def test_the_loop_steers_away_from_a_region_that_fails(monkeypatch):
    def later_failures():
        with pytest.warns(DataWarning):
            campaign = quick(lambda x: np.sin(3 * x) if x[0] < 0.6 else np.nan, [(0, 1)] * 3, initial=30, budget=60)
        return sum(row >= 30 for row in campaign.failures)

    steered = later_failures()
    monkeypatch.setattr(failures, "_LEAST_FAILURES", 1000)
    assert steered <= 3 and later_failures() >= 8


def test_failures_at_random_mark_no_region():
    designs = [torch.from_numpy(np.random.default_rng(seed).random((60, 4))) for seed in range(20)]
    assert sum(failures.FailureMap.of(x[15:], x[:15]) is not None for x in designs) <= 1


def test_the_gradient_of_the_vote_matches_finite_differences():
    random = np.random.default_rng(0)
    data = random.random((20, 3)), 1.0 * (random.random(20) < 0.6), random.uniform(0.5, 2, 20)
    start = random.normal(1, 0.5, 3)
    expected = approx_fprime(start, lambda point: failures._left_out_loss(point, *data)[0])
    np.testing.assert_allclose(failures._left_out_loss(start, *data)[1], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("other", [[(0, 2), (0, 1)], [(0, 1), (0.5, 1)]])
def test_a_folder_with_other_bounds_is_refused(tmp_path, other):
    quick(Machine(), budget=10, folder=tmp_path)
    machine = Machine()
    with pytest.raises(FileError, match=r"other bounds: x. had \[0.0, 1.0\]"):
        quick(machine, other, folder=tmp_path)
    assert not machine.calls


def test_a_folder_of_the_first_format_resumes(tmp_path, monkeypatch):
    x = fgp.designs.latin_hypercube(8, 2).numpy()
    with monkeypatch.context() as old:
        old.setattr(_storage, "FORMAT_VERSION", 1)
        _storage.save({"x": x, "inputs": ["x0", "x1"]}, tmp_path / "batch-000000.safetensors")
        for row in range(7):
            _storage.save(
                {"x": x[row], "y": np.sin(3 * x[row]), "failure": None}, tmp_path / f"run-{row:06d}.safetensors"
            )
    machine = Machine()
    with pytest.raises(FileError, match="other bounds: it has a run at x0"):
        quick(machine, [(0, 0.5), (0, 1)], folder=tmp_path)
    campaign = quick(machine, budget=12, folder=tmp_path)
    assert campaign.x.tolist() == x[:7].tolist() + machine.calls and machine.calls[0] == x[7].tolist()


def test_a_fitted_emulator_with_run_ids_takes_failures_too():
    x = (
        fgp.designs.from_ranges({"a": (0, 1), "b": (0, 1)}, 10)
        .set_axis([f"r{run}" for run in range(10)])
        .rename_axis("run")
    )
    emulator = fgp.Emulator(groups="shared", kernel="matern52").fit(x, np.sin(3 * x.to_numpy()))
    with pytest.warns(DataWarning, match="2 run"):
        campaign = quick(Machine(room=4), None, emulator=emulator, initial=None, budget=6, batch=3)
    assert campaign.emulator.summary().failed_rows == [14, 15]
    assert campaign.emulator.runs_.ids[9:] == ["r9", *(f"row {row}" for row in range(10, 16))]
