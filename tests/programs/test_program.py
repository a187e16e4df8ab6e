"""An external program as a simulator: its arguments, files, failures and processes."""

import concurrent.futures
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp.acquisition import learn, picking
from torchfgp.errors import ConvergenceWarning, DataWarning, FileError, InputError
from torchfgp.io import read_table
from torchfgp.programs import Program, RunError, templates

PYTHON = ["{python}", "-I", "-S", "-c"]
LINGERS = """
import os, subprocess, sys, time
sleeper = [sys.executable, "-I", "-S", "-c", "import time; time.sleep(120)"]
children = [subprocess.Popen(sleeper, start_new_session=own) for own in SESSIONS]
open("pids.part", "w").write(" ".join(str(pid) for pid in [os.getpid(), *(child.pid for child in children)]))
os.rename("pids.part", "pids")
time.sleep(120)
"""


def printing(text, **options):
    return Program([*PYTHON, f"print({text!r})"], output="stdout.txt", **options)


def quick(program, bounds, **options):
    emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-8, ranges=1.0)
    return learn(program, bounds, **{"budget": 6, "initial": 4, "batch": 2, "emulator": emulator} | options)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def all_ended(folder):
    def is_alive(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(is_alive, (folder / "pids").read_text().split()))


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 64)


def test_values_reach_the_program_as_they_are(tmp_path):
    text = "a b; echo $HOME > other.txt {speed}"
    program = Program(
        [*PYTHON, "import sys; print(sys.argv[1:], file=sys.stderr); print(1)", "{metal}", "-v={speed}"],
        output="stdout.txt",
    )
    program({"metal": text, "speed": 0.1 + 0.2}, tmp_path / "run")
    assert (tmp_path / "run" / "stderr.txt").read_text().strip() == str([text, "-v=0.30000000000000004"])
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == ["stderr.txt", "stdout.txt"]


def test_a_template_keeps_its_other_braces_and_bytes(tmp_path):
    (tmp_path / "deck.in.template").write_bytes(b'{"a": {a:8.2f}}\r\n\xb5 ${a} {a: 1} {n} {on} {other}\r\n')
    (tmp_path / "model.py").write_text("import sys; print(len(sys.stdin.buffer.read()))")
    program = Program(
        "{python} model.py", template="deck.in.template", stdin="deck.in", output="stdout.txt", here=tmp_path
    )
    expected = b'{"a":     1.50}\r\n\xb5 ${a} {a: 1} 3 true {other}\r\n'
    assert program({"a": 1.5, "n": 3, "on": True}, tmp_path / "run") == len(expected)
    assert (tmp_path / "run" / "deck.in").read_bytes() == expected
    assert program.files == [tmp_path / "deck.in.template", tmp_path / "model.py"]


@given(st.floats(allow_nan=False))
def test_a_number_keeps_every_digit(value):
    assert float(templates.fill("{x}", {"x": value})) == value


@pytest.mark.parametrize(
    ("text", "read", "expected"),
    [
        ("2.5", None, 2.5),
        ("peak,width\n1.5,2.5", None, [1.5, 2.5]),
        ("0.0 5.5\n0.5 6.5\n1.5 7.5", None, [5.5, 6.5, 7.5]),
        ("u,time,v\n1.5,0.0,5.5\n2.5,0.5,6.5", {"value": "v"}, [5.5, 6.5]),
        ("1.5,2.5,3.5\n4.5,5.5,6.5", None, [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]),
        ("energy: 4.5", lambda path: float(path.read_text().split()[1]), 4.5),
    ],
)
def test_outputs_are_read_in_their_usual_forms(text, read, expected):
    assert printing(text, read=read)({}).tolist() == expected


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; sys.exit('mesh tangled')", "status 1; its stderr ends: mesh tangled"),
        ("pass", "wrote no out.csv"),
        ("open('out.csv', 'w').write('1.5,nan')", "1 of its 2 output.s. are NaN"),
        ("open('out.csv', 'w').write('t,u,v\\n0.5,1,2\\n1.5,3,4')", "could not be read"),
    ],
)
def test_a_failure_says_why(code, message):
    with pytest.raises(RunError, match=message):
        Program([*PYTHON, code], output="out.csv")({})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "solver {a} > out.csv"}, "no shell runs it"),
        ({"command": []}, "command is empty"),
        ({"command": "solver {b}"}, "neither the command nor a template uses the input 'a'"),
        ({"command": "solver {a:d}"}, "cannot show the value"),
        ({"output": "../out.csv"}, "inside the run's own folder"),
        ({"template": "absent.txt"}, "absent.txt cannot be read"),
        ({"stdin": "deck.in"}, "not a filled template"),
        ({"timeout": 0}, "timeout must be"),
        ({"read": {"valeu": 1}}, "did you mean 'value'"),
    ],
)
def test_a_bad_program_is_refused_before_any_run(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        quick(Program(**{"command": "solver {a}", "output": "out.csv"} | options), {"a": (0, 1)}, folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_time_limit_kills_every_descendant(tmp_path, monkeypatch):
    clock = iter([0.0])
    started = (tmp_path / "run" / "pids").exists
    fake = type("Clock", (), {"monotonic": lambda: next(clock, 99.0 if started() else 0.0)})
    monkeypatch.setattr("torchfgp.programs.process.time", fake)
    program = Program([*PYTHON, LINGERS.replace("SESSIONS", "(False, True)")], output="out.csv", timeout=5)
    with pytest.raises(RunError, match="time limit of 5 s"):
        program({}, tmp_path / "run")
    wait_for(lambda: all_ended(tmp_path / "run"))


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_no_run_outlives_a_killed_loop(tmp_path):
    code = "import sys; from torchfgp.programs import Program; Program(sys.argv[2:], output='o')({}, sys.argv[1])"
    words = [*PYTHON, LINGERS.replace("SESSIONS", "(False,)")]
    with subprocess.Popen([sys.executable, "-c", code, str(tmp_path / "run"), *words]) as parent:
        try:
            wait_for((tmp_path / "run" / "pids").exists)
            wait_for(lambda: len(psutil.Process(parent.pid).children()) == 2)  # the run and its watchdog
        finally:
            parent.kill()
    wait_for(lambda: all_ended(tmp_path / "run"))


def test_ctrl_c_ends_the_runs_in_other_threads(tmp_path):
    class Interrupted(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, program, order):
            if order.number:
                wait_for((tmp_path / "run-000000" / "pids").exists)
                raise KeyboardInterrupt
            return super().submit(function, program, order)

    program = Program([*PYTHON, LINGERS.replace("SESSIONS", "()"), "{a}"], output="out.csv")
    with Interrupted(2) as executor, pytest.warns(ConvergenceWarning, match="interrupted"):
        assert not quick(program, {"a": (0, 1)}, executor=executor, folder=tmp_path).failures
        wait_for(lambda: all_ended(tmp_path / "run-000000"))


def test_curves_on_their_own_steps_share_one_grid_and_one_table(tmp_path):
    code = "n = 4 + {run}; end = 0.3 if {run} == 2 else 1\nfor i in range(n + 1): print(end * i / n, {a} * end * i / n)"
    with concurrent.futures.ThreadPoolExecutor(2) as executor, pytest.warns(DataWarning, match="spans 0 to 0.3"):
        campaign = quick(
            Program([*PYTHON, code], output="stdout.txt"), {"a": (1, 2)}, executor=executor, folder=tmp_path
        )
    steps = campaign.emulator.outputs_.coords[:, 0]
    expected = (campaign.x * steps).numpy()
    expected[2] = np.nan
    np.testing.assert_allclose(campaign.y, expected)
    outputs = read_table(tmp_path / "outputs.csv")
    np.testing.assert_array_equal(outputs.values, campaign.y)
    np.testing.assert_array_equal(outputs.coords[:, 0], steps)
    np.testing.assert_array_equal(read_table(tmp_path / "inputs.csv").values, campaign.x)


def test_several_curves_on_other_steps_are_not_taken_for_the_same():
    code = "print('time,u,v'); [print(t * (1 + ({run} == 3)), {a}, t, sep=',') for t in (0.0, 0.5, 1.0)]"
    program = Program([*PYTHON, code], output="stdout.txt", read={"value": ["u", "v"]})
    with pytest.warns(DataWarning, match="lie at other points"):
        assert quick(program, {"a": (1, 2)}, budget=4).y.shape == (4, 3, 2)


def test_named_outputs_are_matched_whatever_their_order():
    code = "print(*(['u,v', '{a},9.5'] if {run} % 2 else ['v,u', '9.5,{a}']), sep='\\n')"
    campaign = quick(Program([*PYTHON, code], output="stdout.txt"), {"a": (1, 2)}, budget=4)
    column = campaign.emulator.outputs_.names.index("u")
    np.testing.assert_array_equal(campaign.y[:, column], campaign.x[:, 0])


def test_a_retried_run_never_reads_its_earlier_output(tmp_path):
    writes = "open('out.csv', 'w').write('{a}'); assert {run} != 1"
    with pytest.warns(DataWarning, match="AssertionError"):
        quick(Program([*PYTHON, writes], output="out.csv"), {"a": (1, 2)}, budget=4, folder=tmp_path)
    with pytest.warns(DataWarning, match="wrote no out.csv"):
        quick(Program([*PYTHON, "{a}"], output="out.csv"), {"a": (1, 2)}, budget=4, folder=tmp_path, retry=True)
    assert "AssertionError" in (tmp_path / "earlier" / "run-000001.1" / "stderr.txt").read_text()
    with pytest.raises(FileError, match="give a new folder"):
        printing("1")({}, tmp_path)


def test_runs_go_to_dask_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "protocol": "tcp://"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    program = Program([*PYTHON, "print({a} * len('{metal}'))"], output="stdout.txt")
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        campaign = quick(program, {"a": (1, 2), "metal": ["tin", "lead"]}, executor=client, folder=tmp_path)
    np.testing.assert_allclose(campaign.y, campaign.x[:, 0] * (3 + campaign.x[:, 1]))
