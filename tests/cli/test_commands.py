"""The commands, from files to files."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.cli import _predict
from torchfgp.io import read_table, write_table

FIT = "fit --inputs x.csv --outputs y.csv --out new.fgp"
CALIBRATE = "calibrate model.fgp --out result --sampler map --chains 2 --quiet"


def estimates():
    summary = read_table("result/summary.csv")
    assert Path("result/summary.csv").read_text().startswith("name,mean,sd,")
    return dict(zip(summary.ids, summary.values[:, 0], strict=True))


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "torchfgp", "fit", "--help"], capture_output=True)
    modules = {line.split()[-1] for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0 and b"--outputs" in done.stdout and "argparse" in modules
    assert not modules & {"torch", "numpy", "scipy", "pandas", "numba", "matplotlib"}


def test_predictions_match_the_simulator_whatever_the_blocks_and_column_order(run, simulator, monkeypatch):
    x = np.random.default_rng(1).uniform([1.1, 0.1], [1.9, 0.9], (7, 2))
    write_table("q.csv", x[:, ::-1], names=["RATE", "Mass"])
    monkeypatch.setattr(_predict, "_BLOCK_VALUES", 3 * 64)
    assert run("predict model.fgp --inputs q.csv --out p.csv --median --sd --interval 0.9 --quiet") == ("", "")
    np.testing.assert_allclose(np.loadtxt("p.csv", delimiter=",", skiprows=1), simulator(x), atol=1e-3)
    prediction = fgp.load("model.fgp").predict(x)
    parts = prediction.median, prediction.sd, *prediction.interval(0.9)
    for name, expected in zip(("median", "sd", "low", "high"), parts, strict=True):
        np.testing.assert_allclose(read_table(f"p_{name}.csv").values, expected, atol=1e-7)
    np.testing.assert_array_equal(read_table("p.csv").coords, read_table("y.csv").coords)


def test_extrapolation_is_one_warning_with_the_right_row(run):
    write_table("q.csv", [[1.5, 0.5], [15, 0.5]], names=["mass", "rate"], ids=["near", "far"])
    (warning,) = run("predict model.fgp --inputs q.csv --out p.csv").err.splitlines()
    assert "row(s) 1 of q.csv" in warning and read_table("p.csv").ids == ("near", "far")


@pytest.mark.parametrize(
    "method",
    [
        "flagp --options components=3 neighbors=20",
        "scaled-vecchia --options components=3 neighbors=20",
        "local-svd --options neighbors=12 selection=nearest",
        "thin-plate --options rank=5",
        "tensor-product",
        "bayesian --options 'basis=thin-plate(4)' warmup=20 draws=10 chains=2",
    ],
)
def test_every_method_fits_and_predicts(run, simulator, method):
    run(f"{FIT} --method {method}")
    write_table("q.csv", [[1.5, 0.5]], names=["mass", "rate"])
    run("predict new.fgp --inputs q.csv --out p.npy")
    np.testing.assert_allclose(np.load("p.npy"), simulator(np.array([[1.5, 0.5]])), atol=0.05)


def test_warping_can_be_switched_off_but_not_by_text(run, no_report):
    x = read_table("x.csv").values
    write_table("y.csv", np.log(x[:, 1:] + 0.01) + x[:, :1])
    assert "warped inputs" in run(f"{FIT} --options kernel=matern52").out
    assert "rate" in fgp.load("new.fgp").summary().bends
    run(f"{FIT} --options kernel=matern52 warp=false")
    assert not fgp.load("new.fgp").summary().bends
    study = '[fit]\ninputs = "x.csv"\noutputs = "y.csv"\noptions = { kernel = "matern52", warp = false }\n'
    Path("study.toml").write_text(study)
    run("run study.toml --out study")
    (saved,) = Path("study").glob("*.fgp")
    assert not fgp.load(saved).summary().bends
    assert "warp must be true or false" in run(f"{FIT} --options warp=False", status=2).err


def test_outputs_are_joined_scaled_lazy_or_a_folder(run, simulator):
    y = simulator(read_table("x.csv").values)
    write_table("a.csv", y[:, :3])
    write_table("b.csv", y[:, 3:])
    np.save("y.npy", y)
    for number, curve in enumerate(y):
        write_table(f"runs/r{number}.csv", np.c_[np.arange(6), curve], names=["time", "speed"])
    for outputs, expected in (
        ("a.csv b.csv --read outputs.columns=0,2 outputs.scale=10", 10 * y[:, [0, 2, 3, 5]]),
        ("y.npy --read outputs.lazy=true", y),
        ("runs", y),
    ):
        run(f"fit --inputs x.csv --out new.fgp --options groups=shared kernel=gaussian --outputs {outputs}")
        np.testing.assert_array_equal(fgp.load("new.fgp").runs_.y, expected)


@pytest.mark.parametrize("layout", ["row", "column", "pairs", "long"])
def test_measurements_in_any_layout_give_the_truth(run, simulator, no_report, layout):
    times, options = np.array([0.2, 0.4, 0.4, 1.0]), "--observed shot.csv --sd 0.001"
    if layout == "column":
        write_table("shot.csv", read_table("shot.csv").values.T)
    elif layout == "pairs":
        np.savetxt("shot.csv", np.c_[times, simulator(np.array([[1.4, 0.7]]), times)[0]])
    elif layout == "long":
        mass = np.array([1.2, 1.8, 1.2, 1.2])
        y = simulator(np.c_[mass, np.full(4, 0.7)], times).diagonal()
        write_table("shot.csv", np.c_[mass, times, y, np.full(4, 1e-3)], names=["Mass", "when", "y", "sd"])
        options = "--observed shot.csv:y --controls shot.csv:mass --coords shot.csv:when --sd shot.csv:sd"
    run(f"{CALIBRATE} {options}")
    assert estimates() == pytest.approx({"rate": 0.7} | ({} if layout == "long" else {"mass": 1.4}), abs=0.01)


def test_priors_fixed_values_and_relative_noise_reach_the_posterior(run, no_report):
    run(f"{CALIBRATE} --observed shot.csv --sd 5 --sd-power 1 --fixed mass=1.4 --priors 'rate=normal(.3, 0.01)'")
    assert estimates() == pytest.approx({"rate": 0.3}, abs=1e-3)
    np.testing.assert_allclose(fgp.load("result/posterior.fgp").observations[0].sd, 5 * read_table("shot.csv").values)


def test_student_noise_withstands_an_outlier(run, no_report):
    write_table("shot.csv", read_table("shot.csv").values + np.eye(6)[4])
    run(f"{CALIBRATE} --observed shot.csv --sd 0.002 --noise student --noise-dof 3")
    assert estimates() == pytest.approx({"mass": 1.4, "rate": 0.7}, abs=0.01)


def test_a_self_test_before_measuring_expects_less_of_more_noise(run):
    for sd in (0.01, 0.04):
        run(f"self-test model.fgp --sd {sd} --out {sd}.csv")
    sharp, blunt = (read_table(f"{sd}.csv:expected_sd").values for sd in (0.01, 0.04))
    np.testing.assert_allclose(blunt / sharp, 4, rtol=0.2)


def test_on_site_emulators_take_one_row_a_run(run, no_report):
    site, theta = np.repeat([0.0, 1, 2], 10), np.tile(np.linspace(0, 1, 10), 3)
    write_table("runs.csv", np.c_[site, theta, np.sin(site + theta)], names=["site", "theta", "y"])
    write_table("field.csv", np.c_[[2, 0, 1], np.sin([2.4, 0.4, 1.4])], names=["site", "y"])
    run("fit --method on-site --inputs runs.csv:site,theta --outputs runs.csv:y --controls site --out model.fgp")
    run(f"{CALIBRATE} --observed field.csv:y --controls field.csv:site --sd 0.01")
    assert estimates()["theta"] == pytest.approx(0.4, abs=0.01)
    run("predict model.fgp --inputs runs.csv --out p.csv")
    np.testing.assert_allclose(read_table("p.csv").values, np.sin(theta[:, None] + [0, 1, 2]), atol=1e-3)


def test_validation_on_test_runs_scores_those_runs(run, simulator, no_report):
    x = read_table("x.csv").values[:5]
    write_table("xt.csv", x, names=["mass", "rate"])
    write_table("yt.csv", simulator(x) + 0.5)
    run("validate model.fgp --inputs xt.csv --outputs yt.csv --out result")
    np.testing.assert_allclose(read_table("result/validation.csv:rmse").values, np.full((5, 1), 0.5), atol=1e-3)
    assert json.loads(Path("result/validation.json").read_text())["good"] is False


def test_suggestions_keep_their_ids_and_skip_pending_runs(run):
    write_table("c.csv", [[1.0, 0.0], [2.0, 1.0], [1.0, 1.0]], names=["mass", "rate"], ids=["a", "b", "c"])
    write_table("busy.csv", [[1.0, 2.0]], names=["rate", "mass"])
    run("suggest model.fgp -n 2 --candidates c.csv --pending busy.csv --out next.csv")
    assert sorted(read_table("next.csv").ids) == ["a", "c"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        (f"{FIT} --sed 1", "did you mean '--seed'"),
        (f"{FIT} --seed -1", "--seed must be a whole number"),
        (f"{FIT} --device cuda:99", "device='cuda:99'"),
        (f"{FIT} --method flag", "did you mean 'flagp'"),
        (f"{FIT} --options neighbours=5", "did you mean 'neighbors'"),
        (f"{FIT} --options basis=pca", "such as 'pca(8)'"),
        (f"{FIT} --read outputs.transpos=true", "did you mean 'transpose'"),
        (f"{FIT} --read output.skip=1", "did you mean 'outputs'"),
        (f"{FIT} --outputs shot.csv", "shot.csv has 1 rows"),
        (f"{FIT} --out x.csv", "one of this command's inputs"),
        (f"{FIT} --out x.csv/model.fgp", "not a writable folder"),
        (f"{FIT} --scheduler nonsense://", "Dask scheduler"),
        ("predict x.csv --inputs x.csv --out p.csv", "not a torchfgp file"),
        ("predict model.fgp --inputs y.csv --out p.csv", "has 2 inputs"),
        ("predict model.fgp --inputs x.csv:mass --out p.csv", "no column 'rate'"),
        ("predict model.fgp --inputs x.csv --out p.xlsx", ".csv, .tsv or .npy"),
        (f"{CALIBRATE} --observed shot.csv:0,1,2", "has 6 outputs"),
        (f"{CALIBRATE} --observed shot.csv --sd 1,2", "give one sd"),
        (f"{CALIBRATE} --observed shot.csv --priors 'rate=normal(0,-1)'", "normal(mean, sd)"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_file(run, line, message):
    before = sorted(Path().iterdir())
    (error,) = run(line, status=2).err.splitlines()
    assert error.startswith("torchfgp: error: ") and message in error
    assert sorted(Path().iterdir()) == before


def test_a_scheduler_gives_the_same_emulator(run):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        run(f"{FIT} --options groups=shared kernel=gaussian --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.transition_counter > 0
    x = read_table("x.csv").values + 0.01
    assert torch.equal(fgp.load("new.fgp").predict(x).mean, fgp.load("model.fgp").predict(x).mean)


def test_the_demo_finds_the_truth_and_ends_in_a_report(run):
    assert run("demo --out demo").out.strip().endswith("report.html")
    summary = read_table("demo/summary.csv", columns=["mean", "sd"]).values
    assert (abs(summary[:, 0] - [0.35, 0.6]) < 4 * summary[:, 1]).all() and (summary[:, 1] < 0.05).all()
    assert "torchfgp demo --out DIR" in Path("demo/report.html").read_text("utf-8")
    assert "data:image/png" in Path("demo/report.html").read_text("utf-8") and list(Path("demo").glob("pictures/*.png"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_predicts_as_the_cpu_does(run):
    for device in ("cpu", "cuda"):
        run(f"predict model.fgp --inputs x.csv --out {device}.npy --device {device}")
    np.testing.assert_allclose(np.load("cuda.npy"), np.load("cpu.npy"), atol=1e-7)
