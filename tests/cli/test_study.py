"""Study files and their manifests."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp.cli import _data, _plan, _sources
from torchfgp.cli._job import Job
from torchfgp.errors import InputError
from torchfgp.io import read_table

FIT = '[fit]\ninputs = "x.csv"\noutputs = { path = "y.csv", scale = 1 }\n'
STUDY = f"""seed = 3
{FIT}options = {{ groups = "shared", kernel = "gaussian" }}
[validate]
[predict]
inputs = "x.csv"
[self-test]
[calibrate]
observed = "shot.csv"
sd = 0.05
priors = {{ mass = [1.2, 1.6] }}
sampler = "metropolis"
warmup = 50
draws = 20
[suggest]
n = 2
"""


def test_a_study_repeats_exactly_and_its_manifest_says_so(run, no_report):
    Path("studies").mkdir()
    Path("studies/s.toml").write_bytes(STUDY.encode("utf-16"))
    for options in ("--out a", "--out b", "--out c --seed 4 --set calibrate.draws=10"):
        run(f"run studies/s.toml --data . --quiet {options}")
    a, b, c = (json.loads(Path(out, "manifest.json").read_text()) for out in "abc")
    assert a == b and (a["seed"], c["seed"], c["settings"]["calibrate"]["draws"]) == (3, 4, 10)
    assert {"emulator.fgp", "posterior.fgp", "draws.csv", "predictions.csv", "next.csv"} < set(a["outputs"])
    assert a["outputs"]["next.csv"] != c["outputs"]["next.csv"]
    assert a["inputs"][str(Path("x.csv").absolute())] == hashlib.sha256(Path("x.csv").read_bytes()).hexdigest()
    assert any("cannot be trusted" in warning for warning in a["warnings"])
    assert json.loads(Path("a/verdicts.json").read_text())["sampling"]["good"] is False
    assert read_table("a/self-test.csv:prior_sd").values[0, 0] == pytest.approx(0.4 / 12**0.5, rel=0.1)
    assert read_table("a/draws.csv").values.shape == (8 * 20, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed = 1\n" + FIT, "did you mean 'seed'"),
        (FIT + "[calibration]\n", "did you mean 'calibrate'"),
        (FIT + "metod = 'flagp'\n", "'metod' in [fit] is not a setting; did you mean 'method'"),
        (FIT + "seed = 1\n", "top of the file"),
        (FIT + "[calibrate]\nobserved = 'shot.csv'\ndraws = 1.5\n", "'draws' in [calibrate] must be a whole number"),
        (FIT + "[calibrate]\n", "'observed' in [calibrate] is missing"),
        (FIT + "[calibrate]\nobserved = 'shots.csv'\n", "did you mean 'shot.csv'"),
        (FIT + "[predict]\ninputs = { path = 'x.csv', colums = [0] }\n", "did you mean 'columns'"),
        ("[validate]\n", "either a [fit] section or model"),
        ('[fit]\ninputs = "C:\\data\\x.csv"\n', "line 2"),
    ],
)
def test_mistakes_are_found_before_any_work(run, text, message):
    Path("s.toml").write_text(text)
    assert message in run("run s.toml", status=2).err
    assert not Path("out").exists()


VALUES = ["1", "-1", "nan", "true", "''", "'x'", "[]", "[1, 'a']", "[{}]", "{}", "{ path = 1 }", "1979-05-27"]


@settings(max_examples=100)
@given(st.integers(0, STUDY.count("\n") - 1), st.sampled_from(VALUES) | st.text(max_size=5))
def test_any_value_gives_a_plan_or_a_clear_error(folder, tmp_path, line, value):
    lines = STUDY.splitlines()
    lines[line] = f"{lines[line].split()[0].strip('[]')} = {value}"
    (tmp_path / "s.toml").write_text("\n".join(lines), "utf-8")
    try:
        _sources.require_sources(Job("run", folder=folder), _plan.read_study(tmp_path / "s.toml").steps)
    except InputError as error:
        assert "unexpected" not in str(error)


def test_the_al5083_study_reads_the_published_arrays(shared_data):
    data = shared_data / "al5083"
    steps = _plan.read_study(Path(__file__).parents[2] / "examples" / "al5083.toml").steps
    job = Job("run", folder=data)
    y, observed = _data.read(job, steps["fit"]["outputs"], "y"), _data.read(job, steps["calibrate"]["observed"], "y")
    last = np.loadtxt(data / "features_cdf106S.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(y.values[:, 8:], 1e4 * last[:, 3::2])
    assert y.names == observed.names
