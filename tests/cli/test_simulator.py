"""`torchfgp design`, and studies that drive a program."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfgp as fgp
from torchfgp.acquisition import picking

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = """
[design]
n = 8
ranges = {load = [1, 100, "log"], layers = [1, 4, "integer"], metal = ["tin", "lead"]}

[simulator]
command = "{python} -I -S model.py {load} {layers} {metal} {run} {here}"
output = "stdout.txt"
budget = 20
batch = 6

[fit]
options = {groups = "shared", kernel = "matern52"}
"""
MODEL = """
import math, os, sys
load, layers, metal, run, here = sys.argv[1:]
if int(run) >= 8 and os.path.exists(here + "/full"):
    sys.exit("No space left on device")
print("stress,strain")
print(math.log(float(load)) * int(layers), len(metal) / 7, sep=",")
"""


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 128)


def test_design_writes_named_ranges(run):
    run("design --ranges speed=200,400 rate=1e-4,1,log layers=1,4,integer metal=tin,lead -n 8 --seed 3 --out d.csv")
    ranges = {"speed": (200, 400), "rate": (1e-4, 1, "log"), "layers": (1, 4, "integer"), "metal": ["tin", "lead"]}
    expected = fgp.designs.from_ranges(ranges, 8, seed=3)
    written = pd.read_csv("d.csv")
    pd.testing.assert_frame_equal(written, expected.astype({"metal": written.metal.dtype}))
    assert "above 0" in run("design --ranges rate=0,1,log --out d.csv", status=2).err


def test_a_study_survives_an_outage_and_leaves_tables_for_fit(run, no_report):
    Path("study.toml").write_text(STUDY)
    Path("model.py").write_text(MODEL)
    Path("full").touch()
    assert "No space left on device" in run("run study.toml --out out", status=1).err
    assert len(pd.read_csv("out/runs/inputs.csv")) == 14

    Path("full").unlink()
    assert "other bounds: load" in run("run study.toml --out out --set design.ranges.load=1,50", status=2).err
    assert "20 run(s)" in run("run study.toml --out out").out
    run("fit --inputs out/runs/inputs.csv --outputs out/runs/outputs.csv --out again.fgp --options groups=shared")
    ours = fgp.load("out/emulator.fgp")
    again = fgp.load("again.fgp")
    assert again.outputs_.names == ours.outputs_.names == ["stress", "strain"]
    np.testing.assert_array_equal(again.runs_.y, ours.runs_.y)
    x = again.inputs_.to_frame(again.runs_.x)
    np.testing.assert_allclose(again.runs_.y, np.c_[np.log(x.load) * x.layers, x.metal.map(len) / 7])

    run("suggest out/emulator.fgp -n 3 --out next.csv")
    picks = pd.read_csv("next.csv")
    assert picks.metal.isin(["tin", "lead"]).all() and picks.layers.dtype == np.int64


def test_the_example_finds_its_truth(run, no_report):
    shutil.copytree(EXAMPLES / "external_simulator", "external_simulator")
    shutil.copy(EXAMPLES / "external_simulator.toml", ".")
    assert "no longer limits" in run("run external_simulator.toml --out out --set calibrate.sampler=laplace").out
    summary = fgp.load("out/posterior.fgp").summary()
    truth = np.array([14, 0.6, 5])
    assert (np.abs(summary.mean.numpy() - truth) < 3.5 * summary.sd.numpy()).all()
    assert (summary.sd.numpy() < 0.08 * truth).all()
