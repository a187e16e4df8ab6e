import gc
import multiprocessing
import operator
import os
import signal
import threading
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch

import torchfgp as fgp
from torchfgp import _parallel
from torchfgp.bases import rows
from torchfgp.errors import InputError

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "silence_logs": 50}
LOCAL["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # or the scheduler takes port 8787 on every interface


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def ensemble():
    return fgp.simulators.cosine.ensemble(120)


def test_a_fit_and_its_predictions_are_the_same_on_a_cluster(client, ensemble, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK", ensemble[1].numel() // 16)
    queries = fgp.designs.latin_hypercube(9000, ensemble[0].shape[1])
    options = {"windows": 2, "kernel": "matern52", "neighbors": 20}
    here = fgp.Emulator(**options).fit(*ensemble).predict(queries)
    with distributed.get_task_stream(client) as stream:
        there = fgp.Emulator(executor=client, **options).fit(*ensemble).predict(queries)
    assert len({task["worker"] for task in stream.data}) == 2
    torch.testing.assert_close((there.mean, there.variance), (here.mean, here.variance), rtol=1e-6, atol=1e-9)


def test_calibration_is_the_same_on_a_cluster(client, ensemble):
    emulator = fgp.Emulator(groups="shared", kernel="matern52").fit(*ensemble)
    observed = fgp.Observations(ensemble[1][:1], sd=1.0)
    here = fgp.calibration.Problem(emulator, observed).target()
    there = fgp.calibration.Problem(emulator, observed).target(executor=client)
    points = fgp.designs.latin_hypercube(1000, here.size).numpy()
    with distributed.get_task_stream(client) as stream:
        assert (there.log_likelihood(points) == here.log_likelihood(points)).all()
    assert len(stream.data) > 1


def test_a_shared_object_reaches_each_worker_once(client):
    def identity(shared, _):
        return os.getpid(), id(shared)

    shared = {"model": torch.zeros(1000)}
    seen = {pair for _ in range(2) for pair in _parallel.run_tasks(client, identity, shared, range(8))}
    assert len(seen) == len({pid for pid, _ in seen})


def test_killed_workers_lose_nothing(client, tmp_path):
    def square(folder, number):
        if number in (3, 9) and not (folder / str(number)).exists():
            (folder / str(number)).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    assert list(_parallel.run_tasks(client, square, tmp_path, range(14))) == [n**2 for n in range(14)]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_cluster_without_workers_is_waited_for_and_a_closed_one_is_let_go():
    shared = torch.arange(5)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=5) as connected,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert list(_parallel.run_tasks(connected, operator.getitem, shared, [3, 1])) == [3, 1]
    alive = weakref.ref(shared)
    del shared, cluster, connected
    gc.collect()
    assert alive() is None


def test_a_standard_executor_keeps_order_and_raises_the_task_error():
    with ThreadPoolExecutor(2) as pool:
        assert list(_parallel.run_tasks(pool, pow, 2, range(30))) == [2**n for n in range(30)]
        with pytest.raises(ZeroDivisionError):
            list(_parallel.run_tasks(pool, divmod, 1, [1, 0]))
    with pytest.raises(InputError, match="executor"):
        fgp.Emulator(executor="tcp://scheduler")


def test_ranges_cover_every_item_once_in_several_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    seen, threads, both = [], set(), threading.Barrier(2, timeout=30)

    def work(start, stop):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            both.wait()
        seen.extend(range(start, stop))

    _parallel.run_ranges(work, 101, 100_000)
    assert sorted(seen) == list(range(101))


def test_a_process_pool_leaves_the_parents_arrays_alone():
    model = torch.arange(100_000.0)
    view = model.numpy()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(_parallel.run_tasks(pool, operator.getitem, model, [7])) == [7]
    assert view.ctypes.data == model.data_ptr() and not model.is_shared()


def test_a_closed_client_is_refused(client, ensemble):
    with distributed.Client(client.scheduler.address, set_as_default=False) as closed:
        emulator = fgp.Emulator(executor=closed)
    with pytest.raises(InputError, match="has been closed"):
        emulator.fit(*ensemble)
