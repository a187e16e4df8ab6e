"""The loop: budgets, failures, executors, and resuming after a real kill."""

import concurrent.futures
import json
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.acquisition import learn, picking
from torchfgp.errors import ConvergenceWarning, DataWarning, FileError, InputError

BOUNDS = [(10, 20), (-1, 1)]
TIMES = np.linspace(0, 1, 6)


def curve(x):
    return np.sin(x[0] / 4 + 2 * TIMES) + x[1] ** 2 * TIMES


class Counted:
    """`curve`, which remembers its calls and does something else at some of them."""

    def __init__(self, **special):
        self.calls, self.special = [], special

    def __call__(self, x):
        self.calls.append(x.tolist())
        result = self.special.get(f"call{len(self.calls)}", curve(x))
        x[:] = 0  # which must not reach the loop's own record
        if isinstance(result, BaseException):
            raise result
        return result


def quick(simulator, bounds=BOUNDS, **options):
    emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-8, ranges=[5, 1])
    defaults = {"budget": 14, "initial": 6, "batch": 3, "emulator": emulator, "criterion": "variance"}
    return learn(simulator, bounds, **defaults | options)


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 128)


def test_the_default_loop_learns_a_curve_and_stops_on_accuracy():
    campaign = learn(curve, {"speed": (10, 20), "angle": (-1, 1)}, budget=200, initial=8, batch=8, accuracy=2e-3)
    assert campaign.stopped == "accuracy" and len(campaign.x) < 100
    assert campaign.history[-1][1] <= 2e-3 < campaign.history[-2][1]
    assert campaign.emulator.inputs_.names == ["speed", "angle"]
    test = np.random.default_rng(0).uniform([10, -1], [20, 1], (200, 2))
    error = campaign.emulator.predict(test).mean.numpy() - [curve(x) for x in test]
    assert np.sqrt(np.mean(error**2)) < 4e-3


def test_budget_batches_and_refits():
    simulator = Counted()
    campaign = quick(simulator, refit_every=5, coords=TIMES)
    assert campaign.stopped == "budget" and campaign.x.tolist() == simulator.calls and len(simulator.calls) == 14
    assert [runs for runs, _ in campaign.history] == [6, 12, 14]
    np.testing.assert_array_equal(campaign.y, [curve(x) for x in campaign.x.numpy()])
    torch.testing.assert_close(campaign.x[:6], fgp.designs.maximin_latin_hypercube(6, 2, bounds=BOUNDS))
    assert torch.equal(campaign.emulator.runs_.x, campaign.x) and campaign.emulator.outputs_.coords is not None
    assert torch.equal(quick(curve, refit_every=5, coords=TIMES).x, campaign.x)


def test_failures_are_recorded_and_never_tried_again(tmp_path):
    simulator = Counted(
        call1=np.zeros(3),
        call4=RuntimeError("mesh tangled"),
        call7=np.r_[np.ones(5), np.nan],
        call8=None,
        call9=SystemExit(3),
        call14=np.full(6, np.inf),
    )
    with pytest.warns(DataWarning, match=r"6 run\(s\) failed.*shape \(3,\), not \(6,\)"):
        campaign = quick(simulator, folder=tmp_path, refit_every=6)
    failed = [0, 3, 6, 7, 8, 13]
    assert list(campaign.failures) == failed == campaign.emulator.summary().failed_rows
    assert campaign.failures[3] == "RuntimeError: mesh tangled"
    assert campaign.y.isnan().all(1).nonzero()[:, 0].tolist() == failed
    assert torch.equal(campaign.emulator.runs_.failed_x, campaign.x[failed]) and len(campaign.x.unique(dim=0)) == 14
    with pytest.warns(DataWarning):
        assert quick(simulator, folder=tmp_path).failures == campaign.failures
    assert len(simulator.calls) == 14


def test_a_broken_simulator_does_not_spend_the_budget():
    with pytest.raises(InputError, match=r"only 0 of the first 6.*ZeroDivisionError") as caught:
        quick(lambda x: 1 / 0)
    assert len(caught.value.campaign.failures) == 6


def test_an_error_hands_back_the_runs():
    with pytest.raises(InputError, match="only 1 of 4 candidates") as caught:
        quick(curve, candidates=[[11, 0], [12, 0.5], [19, 0.1], [15, -0.7]])
    assert caught.value.campaign.y.shape == (9, 6)


def test_scalar_outputs_own_first_design_and_feasibility():
    campaign = quick(lambda x: float(x.sum()), feasible=lambda x: x[:, 1] > 0.5, criterion="imspe")
    assert campaign.y.shape == (14,) and (campaign.x[:, 1] > 0.5).all()
    first = [[10, -1], [20, 1], [15, 0]]
    assert quick(lambda x: curve(x)[None], initial=first, budget=4).x[:3].tolist() == first


def test_a_fitted_emulator_brings_its_runs(tmp_path):
    first = quick(curve, budget=8, folder=tmp_path)
    simulator = Counted()
    more = quick(simulator, None, emulator=first.emulator, initial=None, budget=4)
    assert len(simulator.calls) == 4 and len(more.emulator.model_.x) == 12 and len(first.emulator.runs_.x) == 8
    again = quick(curve, emulator=first.emulator, initial=None, budget=10, folder=tmp_path)
    assert torch.equal(again.emulator.runs_.x, again.x) and len(again.x) == 10


@pytest.mark.parametrize("call", [3, 8])
def test_ctrl_c_keeps_what_there_is_and_resumes(tmp_path, call):
    simulator = Counted(**{f"call{call}": KeyboardInterrupt()})
    with pytest.warns(ConvergenceWarning, match=f"after {call - 1} of 14"):
        campaign = quick(simulator, folder=tmp_path)
    assert campaign.stopped == "interrupted" and len(campaign.x) == call - 1
    assert call == 3 or len(campaign.emulator.runs_.x) == call - 1
    resumed = quick(simulator, folder=tmp_path)
    assert resumed.x.tolist() == simulator.calls[: call - 1] + simulator.calls[call:]


def test_each_result_is_on_disk_before_its_batch_ends(tmp_path):
    first = fgp.designs.maximin_latin_hypercube(6, 2, bounds=BOUNDS)[0].numpy()

    def slow_first(x):
        deadline = time.monotonic() + 60
        while np.allclose(x, first) and len(list(tmp_path.glob("run-*"))) < 5:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return curve(x)

    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        campaign = quick(slow_first, executor=executor, folder=tmp_path)
    assert not campaign.failures and torch.equal(campaign.y, quick(curve).y)


def test_a_failed_executor_loses_nothing_and_blames_no_run(tmp_path):
    class Flaky(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, simulator, x):
            self.count = getattr(self, "count", 0) + 1
            return super().submit(function if self.count != 2 else None, simulator, x)

    simulator = Counted()
    with Flaky(1) as executor, pytest.raises(TypeError, match="The executor failed"):
        quick(simulator, executor=executor, folder=tmp_path)
    assert len(simulator.calls) == 5
    assert not quick(simulator, folder=tmp_path).failures and len(simulator.calls) == 14


def test_dask_client_makes_replicates_separately(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    monkeypatch.setattr(distributed.utils, "_get_ip", lambda *_, **__: "127.0.0.1")  # stay on the loopback interface

    def noisy(x):
        return x[0] + 1e-12 * np.random.default_rng().normal() * np.ones(3)

    with distributed.Client(
        protocol="tcp://", host="127.0.0.1", scheduler_kwargs={"dashboard": False}, **options
    ) as client:
        campaign = quick(noisy, executor=client, initial=[[11, 0], [11, 0], [19, 1], [15, -1]], budget=7)
    assert len(campaign.x) == 7 and not torch.equal(campaign.y[0], campaign.y[1])


KILLED = """
import json, sys, time
import numpy as np
import torchfgp as fgp

calls = 0
def simulator(x):
    global calls
    calls += 1
    if "botorch" in sys.modules:  # nothing imports it unasked
        raise KeyboardInterrupt
    print(json.dumps(x.tolist()), flush=True)
    if calls == 8:
        time.sleep(300)
    return np.sin(x[0] / 4 + 2 * np.linspace(0, 1, 6))

emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-8, ranges=[5, 1])
options = {"budget": 14, "initial": 6, "batch": 3, "emulator": emulator, "criterion": "maximin"}
fgp.acquisition.learn(simulator, [(10, 20), (-1, 1)], folder=sys.argv[1], **options)
"""


def test_a_killed_loop_resumes_with_no_run_lost_or_repeated(tmp_path):
    simulator = Counted()
    with subprocess.Popen([sys.executable, "-c", KILLED, str(tmp_path)], stdout=subprocess.PIPE, text=True) as child:
        try:
            started = [json.loads(child.stdout.readline()) for _ in range(8)]
            if sys.platform != "win32":
                with pytest.raises(FileError, match="another loop"):
                    quick(simulator, folder=tmp_path)
        finally:
            child.kill()
    (tmp_path / ".0badc0de.run-000007.safetensors").write_bytes(b"half a file")  # as a kill during a write leaves
    campaign = quick(simulator, folder=tmp_path)
    assert simulator.calls[0] == started[7]  # the run that was under way
    assert campaign.x.tolist() == started[:7] + simulator.calls and len(campaign.x.unique(dim=0)) == 14
    np.testing.assert_array_equal(campaign.y[:7], np.sin(campaign.x[:7, :1].numpy() / 4 + 2 * TIMES))


def test_a_wrong_or_damaged_folder_is_refused(tmp_path):
    quick(curve, folder=tmp_path, budget=9)
    with pytest.raises(FileError, match="has the inputs"):
        quick(curve, {"a": (10, 20), "b": (-1, 1)}, folder=tmp_path)
    (tmp_path / "batch-000006.safetensors").unlink()
    with pytest.raises(FileError, match=r"run-000006.*belongs to no batch"):
        quick(curve, folder=tmp_path)
    with pytest.raises(FileError, match="cannot write"):
        quick(curve, folder=tmp_path / "run-000000.safetensors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "bounds is missing"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds of x0"),
        ({"bounds": [(0, 0), (1, 1)]}, "no input free"),
        ({"budget": 5}, "budget=5"),
        ({"accuracy": -1}, "accuracy"),
        ({"batch": 0}, "batch"),
        ({"criterion": "imse"}, "did you mean 'imspe'"),
        ({"batches": 3}, "did you mean 'batch'"),
        ({"candidates": np.zeros((9, 3))}, "candidates must have shape"),
        ({"executor": 4}, "executor"),
        ({"emulator": "gp"}, "must be an Emulator"),
    ],
)
def test_bad_options_cost_no_run(options, message):
    simulator = Counted()
    with pytest.raises(InputError, match=message):
        quick(simulator, **options)
    assert not simulator.calls
