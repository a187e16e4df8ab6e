"""Ensembles and measurements as files hold them, read into what the library is given."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchfgp as fgp
from torchfgp.cli._ensemble import read_ensemble
from torchfgp.cli._job import Job
from torchfgp.cli._observations import read_observations
from torchfgp.cli._parser import parse
from torchfgp.errors import DataWarning, FileError, InputError

TIMES = np.linspace(0, 1, 6)
X = pd.DataFrame(np.random.default_rng(0).random((8, 2)), pd.Index(range(1, 9), name="run"), ["a", "b"])
Y = pd.DataFrame(X.to_numpy() @ [np.ones(6), TIMES], X.index, [f"y{column}" for column in range(6)])
SHOT = 5 + np.cos(TIMES)
SD = np.linspace(0.01, 0.06, 6)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(index=False, header=True, **frames):
    for name, frame in frames.items():
        pd.DataFrame(frame).to_csv(f"{name}.csv", index=index, header=header)


def ensemble(inputs, outputs):
    plan = parse(shlex.split(f"fit --out m.fgp --inputs {inputs} --outputs {outputs}"))
    return read_ensemble(Job("fit"), plan.steps["fit"])


def assert_whole(found, y=Y):
    np.testing.assert_allclose(found.design.values, X, rtol=1e-14)
    np.testing.assert_allclose(found.outputs.values, y, rtol=1e-14)


@pytest.mark.parametrize("ids", ["none", "continued", "afresh"])
def test_files_with_equal_headers_are_further_runs(ids):
    parts = {"x1": X[:4], "x2": X[4:][["b", "a"]], "y1": Y[:4], "y2": Y[4:]}
    if ids == "afresh":
        parts = {name: part.set_axis(X.index[:4]) for name, part in parts.items()}
    if ids != "none":
        parts["y2"] = parts["y2"][::-1]
    save(index=ids != "none", **parts)
    assert_whole(ensemble("x1.csv x2.csv", "y2.csv y1.csv" if ids == "continued" else "y1.csv y2.csv"))


def test_files_with_equal_headers_and_all_the_runs_are_further_outputs():
    save(index=True, x=X, near=Y, far=-Y[::-1])
    found = ensemble("x.csv", "near.csv far.csv")
    assert_whole(found, np.hstack([Y, -Y]))
    assert found.outputs.names[6] == "far.y0"


def test_a_sweep_that_repeats_its_inputs_on_every_row():
    sweep = X.loc[X.index.repeat(6)].assign(time=np.tile(TIMES, 8), T=Y.to_numpy().reshape(-1))
    save(sweep=sweep, x=X)
    assert_whole(ensemble("sweep.csv:a,b", "sweep.csv:time,T"))
    assert_whole(ensemble("x.csv", "sweep.csv"))


def test_what_is_picked_from_a_file_as_outputs_is_no_input():
    save(index=True, both=X.join(Y))
    assert_whole(ensemble("both.csv", "both.csv:y*"))
    assert_whole(ensemble("both.csv:a,b", "both.csv"))


def test_words_that_repeat_under_an_ids_name_are_levels_and_file_names_are_no_input():
    save(x=X.assign(case=["wet", "dry"] * 4), named=X.assign(file=list("abcdefgh")), y=Y)
    assert ensemble("x.csv", "y.csv").design.levels[0] == ("dry", "wet")
    with pytest.raises(FileError, match="'file': its text differs in every run"):
        ensemble("named.csv", "y.csv")


def test_the_folder_of_a_campaign_gives_its_runs():
    Path("out/runs").mkdir(parents=True)
    Path("out/runs/batch-000000.safetensors").touch()
    with pytest.raises(FileError, match="resume it with learn"):
        ensemble("out", "out")
    save(index=True, **{"out/runs/inputs": X, "out/runs/outputs": Y})
    assert_whole(ensemble("out", "out/runs"))


def test_a_table_carries_its_own_coords_into_a_fit():
    table = fgp.io.Table(Y.to_numpy(), coords=TIMES[:, None])
    emulator = fgp.Emulator(groups="shared", kernel="gaussian").fit(X, table)
    np.testing.assert_array_equal(emulator.outputs_.coords, table.coords)


def test_known_noise_is_paired_by_run_and_name():
    save(index=True, x=X, y=Y, each=Y.iloc[::-1, ::-1], runs=X[["a"]][::-1])
    np.testing.assert_allclose(ensemble("x.csv", "y.csv --sd each.csv").sd, Y)
    np.testing.assert_allclose(ensemble("x.csv", "y.csv --sd runs.csv").sd, X["a"])


@pytest.fixture(scope="module")
def emulator(folder):
    return fgp.load(folder / "model.fgp")


def observations(emulator, options):
    plan = parse(shlex.split(f"calibrate m.fgp --out c --observed {options}"))
    return read_observations(Job("calibrate"), emulator, plan.steps["calibrate"])


def assert_shot(found, times=TIMES, sd=None):
    np.testing.assert_allclose(found.y, [SHOT])
    np.testing.assert_allclose(TIMES if found.coords is None else found.coords.reshape(-1), times)
    assert found.sd is None if sd is None else np.allclose(found.sd, [sd])


def test_measurements_are_read_by_their_headers(emulator):
    save(shot={"sd": SD, "T": SHOT, "Time": TIMES / 2}, plain={"T": SHOT, "error": SD})
    assert_shot(observations(emulator, "shot.csv"), TIMES / 2, SD)
    assert_shot(
        observations(emulator, "shot.csv --sd 0.1 --sd-power 0.5 --read observed.columns=T,Time"),
        TIMES / 2,
        0.1 * SHOT**0.5,
    )
    assert_shot(observations(emulator, "plain.csv"), sd=SD)


def test_a_file_of_sds_must_be_at_the_same_times(emulator):
    save(shot={"time": TIMES / 2, "T": SHOT}, sd={"time": TIMES / 2, "sd": SD}, other={"time": TIMES, "sd": SD})
    assert_shot(observations(emulator, "shot.csv --sd sd.csv"), TIMES / 2, SD)
    with pytest.raises(FileError, match="not at the times"):
        observations(emulator, "shot.csv --sd other.csv")


def test_a_first_row_of_the_emulators_times_is_a_header_and_of_other_times_is_refused(emulator):
    save(header=False, own=[TIMES.round(5), SHOT], other=[TIMES / 2, SHOT])
    assert_shot(observations(emulator, "own.csv"))
    with pytest.raises(FileError, match="could be times or a measurement"):
        observations(emulator, "other.csv")
    assert_shot(observations(emulator, "other.csv --read observed.header=true"), TIMES / 2)


def test_two_bare_columns_are_read_only_if_the_first_must_be_the_times(emulator):
    save(header=False, shot=np.c_[TIMES / 2, SHOT], swapped=np.c_[SHOT, TIMES / 2])
    with pytest.warns(DataWarning, match="no header"):
        assert_shot(observations(emulator, "shot.csv"), TIMES / 2)
    save(odd={"when": TIMES / 2, "reading": SHOT})
    with pytest.warns(DataWarning, match="no header that says"):
        assert_shot(observations(emulator, "odd.csv"), TIMES / 2)
    with pytest.raises(FileError, match="which column is which"):
        observations(emulator, "swapped.csv")
    assert_shot(observations(emulator, "swapped.csv --read observed.names=value,time"), TIMES / 2)


def test_a_netcdf_measurement_brings_its_axis(emulator):
    xr.Dataset({"T": ("time", SHOT), "T_sd": ("time", SD)}, {"time": TIMES / 2}).to_netcdf("shot.nc", engine="scipy")
    assert_shot(observations(emulator, "shot.nc:T"), TIMES / 2)
    for options in ("shot.nc:T --sd shot.nc:T_sd", "shot.nc:T,T_sd"):
        assert_shot(observations(emulator, options), TIMES / 2, SD)


def test_several_files_are_laid_end_to_end(emulator):
    save(
        a={"T": SHOT[:2]},
        b={"T": SHOT[2:]},
        sa={"sd": SD[:2]},
        sb={"sd": SD[2:]},
        row=Y[:1] * 0 + SHOT,
        sd=Y[:1] * 0 + SD,
    )
    assert_shot(observations(emulator, "a.csv b.csv --sd sa.csv sb.csv"), sd=SD)
    assert_shot(observations(emulator, "a.csv b.csv --sd 0.1 0.2"), sd=[0.1] * 2 + [0.2] * 4)
    both = observations(emulator, "row.csv row.csv --sd sd.csv sd.csv")
    np.testing.assert_allclose([both.y.numpy(), both.sd.numpy()], [[SHOT, SHOT], [SD, SD]])


def test_traces_in_several_files_are_experiments_with_their_own_controls(emulator):
    save(a={"time": TIMES[:3], "T": SHOT[:3]}, b={"T": SHOT[2:], "time": TIMES[2:] / 2}, x={"mass": [1.2, 1.8]})
    found = observations(emulator, "a.csv b.csv --controls x.csv --sd 0.1")
    np.testing.assert_allclose(found.x, [[1.2], [1.8]])
    np.testing.assert_allclose(found.y[1][found.y[1].isfinite()], SHOT[2:])
    np.testing.assert_allclose(found.coords[1, found.y[1].isfinite(), 0], TIMES[2:] / 2)


def test_rows_that_name_the_outputs_may_come_in_any_order():
    named = fgp.Emulator(groups="shared", kernel="gaussian").fit(X, Y)
    save(shot={"name": Y.columns[::-1], "value": SHOT[::-1]})
    found = observations(named, "shot.csv")
    assert dict(zip(found.y_names or Y.columns, found.y[0].tolist(), strict=True)) == pytest.approx(
        dict(zip(Y, SHOT, strict=True))
    )


def test_a_covariance_with_or_without_its_times(emulator):
    covariance = np.diag(SD**2) + 1e-5
    save(shot={"time": TIMES, "T": SHOT}, wrong=Y[:2])
    np.savetxt("bare.txt", covariance)
    pd.DataFrame(covariance, TIMES, TIMES).iloc[::-1, ::-1].to_csv("labelled.csv")
    for name in ("bare.txt", "labelled.csv"):
        np.testing.assert_allclose(observations(emulator, f"shot.csv --covariance {name}").covariance[0], covariance)
    with pytest.raises(InputError, match="must be square"):
        observations(emulator, "shot.csv --covariance wrong.csv")


def test_levels_go_through_every_command(run, no_report):
    x = pd.DataFrame({"a": np.linspace(0, 1, 16), "metal": ["none", "tin"] * 8, "layers": [1, 2, 3, 4] * 4})
    save(x=x, y={"y": x["a"] + 2 * (x["metal"] == "tin")}, q={"metal": ["tin", "none"], "layers": 2, "a": 0.5})
    run("fit --inputs x.csv --outputs y.csv --integer layers --effort quick --out new.fgp")
    run("predict new.fgp --inputs q.csv --out p.csv")
    np.testing.assert_allclose(fgp.io.read_table("p.csv").values, [[2.5], [0.5]], atol=0.1)
    save(yq={"y": [2.5, 0.5]}, shot={"y": [2.5]})
    run("validate new.fgp --inputs q.csv --outputs yq.csv --out v")
    assert fgp.io.read_table("v/validation.csv:rmse").values.max() < 0.1
    run("calibrate new.fgp --observed shot.csv --sd 0.1 --fixed a=0.5 layers=2 --warmup 40 --draws 10 --out c")
    assert set(pd.read_csv("c/draws.csv")["metal"]) == {"tin"} and pd.read_csv("c/summary.csv")["mean"].isna().all()
    Path("q.csv").write_text("a,metal,layers\n0.5,gold,2\n")
    assert "unknown level 'gold'" in run("predict new.fgp --inputs q.csv --out p.csv", status=2).err
