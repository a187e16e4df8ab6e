"""Labels, levels and a mask, through a fit, a file, an update and a calibration."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchfgp as fgp
from torchfgp.errors import DataWarning

GAIN = {"clay": 1.0, "loam": 1.3, "sand": 1.8}
LAT = xr.DataArray([30.0, 20, 10], {"lat": [30.0, 20, 10]})
LON = xr.DataArray([0.0, 1, 2, 3], {"lon": [0.0, 1, 2, 3]})


def simulator(x):
    runs = x.assign(soil=x.soil.map(GAIN)).to_xarray()
    field = runs.soil * np.exp(runs.wind * LAT / 30) + runs.wind * LON
    return field.where((LAT > 10) | (LON > 0)).rename("dose").assign_attrs(units="g")


def design(ids):
    wind = np.random.default_rng(ids[0]).permutation(np.linspace(0, 1, len(ids)))
    return pd.DataFrame({"wind": wind, "soil": np.resize(list(GAIN), len(ids))}, pd.Index(ids, name="run"))


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    x = design(range(1, 37))
    path = tmp_path_factory.mktemp("labels") / "emulator.fgp"
    fgp.Emulator(groups="shared", kernel="gaussian").fit(x, simulator(x)[::-1].T).save(path)
    return fgp.load(path)


def test_a_prediction_comes_back_with_its_labels_and_its_mask(emulator):
    new = design(range(100, 106))
    found = emulator.predict(new[["soil", "wind"]]).to_xarray()
    truth = simulator(new)
    xr.testing.assert_allclose(found["mean"].drop_vars(["wind", "soil"]).transpose(*truth.dims), truth, atol=0.01)
    assert found["sd"].isnull().equals(found["mean"].isnull())
    assert (found.soil.values.tolist(), found["mean"].units) == (new.soil.tolist(), "g")


def test_further_runs_keep_their_ids_through_a_refit(emulator, tmp_path):
    emulator.save(tmp_path / "copy.fgp")
    new = design(range(100, 104)).assign(wind=[0.11, 0.33, 0.55, 0.77])
    with pytest.warns(DataWarning, match=r"run\(s\) 102"):
        grown = fgp.load(tmp_path / "copy.fgp").update(new, simulator(new).drop_sel(run=102).sortby("lat")).refit()
    assert grown.runs_.name_rows(grown.runs_.failed_rows) == "run(s) 102"
    xr.testing.assert_allclose(
        grown.predict(new).to_xarray()["mean"], emulator.predict(new).to_xarray()["mean"], atol=0.01
    )


def test_a_table_of_stations_recovers_the_truth(emulator, tmp_path):
    truth = simulator(pd.DataFrame({"wind": 0.6, "soil": ["sand", "clay"]}, pd.Index(["sand", "clay"], name="case")))
    table = truth.rename(case="soil").to_dataframe().reset_index().sample(frac=1, random_state=0).assign(error=0.01)
    fgp.calibrate(emulator, fgp.Observations(table), sampler="map").save(tmp_path / "posterior.fgp")
    posterior = fgp.load(tmp_path / "posterior.fgp")
    assert posterior.names == ["wind"]
    assert float(posterior.theta.mean()) == pytest.approx(0.6, abs=0.01)
