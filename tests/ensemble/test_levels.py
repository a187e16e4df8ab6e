"""Categorical and whole-number inputs, from a table to the model's cube and back."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp import _storage
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.reading import read_ensemble
from torchfgp.errors import DataWarning, InputError

TABLE = {
    "a": [0.0, 1.0, 2.0, 4.0],
    "metal": ["tin", "lead", "steel", "tin"],
    "layers": [1, 2, 3, 5],
    "coated": [True, False, True, False],
    "mesh": [10, 40, 20, 10],
}
Y = np.arange(8.0).reshape(4, 2)


def space_of(x, **options):
    return read_ensemble(x, Y, **{"categorical": ["MESH"], "integer": ["layers"]} | options).inputs


@pytest.fixture(scope="module")
def space():
    return space_of(pd.DataFrame(TABLE))


def test_levels_become_columns_of_the_cube(space):
    assert space.column_labels == [
        *("a", "metal=lead", "metal=steel", "metal=tin", "layers", "coated=True", "mesh=10", "mesh=20", "mesh=40")
    ]
    run = space.read({"mesh": 20, "coated": False, "layers": 3, "metal": "Tin ", "A": 1.0})
    assert run.tolist() == [[1, 2, 3, 0, 20]]
    assert space.to_unit(run).tolist() == [[0.25, 0, 0, 1, 0.5, 0, 0, 1, 0]]
    assert space.warpable.nonzero()[:, 0].tolist() == [0, 4]
    assert space.per_input(torch.ones(9)).tolist() == [1, 3, 1, 1, 3]


def tables():
    import polars as pl
    import pyarrow as pa
    import xarray as xr

    frame = pd.DataFrame(TABLE)
    yield from (TABLE, frame.to_dict("records"), frame.to_records(index=False), frame.convert_dtypes())
    yield from (frame.astype({"metal": "category"}), pl.DataFrame(TABLE), pl.LazyFrame(TABLE), pa.table(TABLE))
    yield pl.DataFrame(TABLE).with_columns(pl.col("metal").cast(pl.Categorical))
    yield xr.Dataset({name: ("run", values) for name, values in TABLE.items()})


def test_every_kind_of_table_reads_alike(space):
    expected = space.read(pd.DataFrame(TABLE))
    for table in tables():
        assert space_of(table).levels == space.levels, type(table)
        assert torch.equal(space.read(table), expected), type(table)
    for bare in (expected, expected.numpy(), pd.DataFrame(TABLE).to_numpy(), pd.DataFrame(TABLE).to_numpy().tolist()):
        assert torch.equal(space.read(bare), expected)
    assert torch.equal(space.read(pd.DataFrame(TABLE).iloc[1]), expected[1:2])
    pd.testing.assert_frame_equal(space.to_frame(expected), pd.DataFrame(TABLE))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**31), bend=st.floats(-4, 4))
def test_uniform_draws_are_runs_that_survive_the_cube(space, seed, bend):
    bent = dataclasses.replace(space, bends=bend * space.warpable.double())
    runs = bent.from_uniform(torch.from_numpy(np.random.default_rng(seed).random((2, 6, 5))))
    unit = bent.to_unit(runs)
    assert torch.equal(bent.snap(runs), runs)
    np.testing.assert_allclose(bent.to_unit(runs.numpy()), unit, atol=1e-12)
    np.testing.assert_allclose(bent.from_unit(unit), runs, atol=1e-9)
    bent.read(bent.from_unit(torch.rand(7, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))))


def test_each_level_and_whole_number_gets_an_equal_share(space):
    runs = space.from_uniform(np.repeat((np.arange(30)[:, None] + 0.5) / 30, 5, axis=1))
    for column, share in ((1, 10), (2, 6), (3, 15), (4, 10)):
        values, counts = np.unique(runs[:, column], return_counts=True)
        assert values.tolist() == space.choices(column).tolist()
        assert set(counts) == {share}
    assert space.from_uniform(np.ones((1, 5))).tolist() == [space.high.tolist()]


def test_the_cube_is_differentiable_in_real_inputs(space):
    run = torch.tensor([1.0, 2, 3, 0, 20], dtype=torch.float64, requires_grad=True)
    space.to_unit(run).sum().backward()
    assert run.grad.tolist() == [0.25, 0, 0.25, 0, 0]


@pytest.mark.parametrize(("column", "value"), [("metal", "gold"), ("metal", 1), ("mesh", 30), ("coated", 0.5)])
def test_an_unknown_level_is_refused(space, column, value):
    with pytest.raises(InputError, match=f"'{column}' of x has the unknown level {value!r}"):
        space.read(pd.DataFrame(TABLE).assign(**{column: value}))


def test_an_array_must_hold_the_codes_of_levels(space):
    with pytest.raises(InputError, match=r"unknown level 0.5.*in an array of numbers: 0, 1, 2"):
        space.read([1, 0.5, 3, 0, 20])
    with pytest.warns(DataWarning, match="fractions in the whole-number input.*layers"):
        space.queries([1, 0, 2.5, 0, 20])


def test_a_level_at_which_every_run_failed_is_unknown():
    with pytest.warns(DataWarning, match="all NaN"):
        data = read_ensemble(pd.DataFrame(TABLE), np.where(np.arange(4)[:, None] == 1, np.nan, Y))
    assert data.inputs.levels[1].labels == ["steel", "tin"]
    with pytest.raises(InputError, match="unknown level 'lead'"):
        data.inputs.read(TABLE)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"a": ["0.1", "0.2", "O.3", "0.4"]}, {}, "'a' of x holds numbers, but also 'O.3'"),
        ({"layers": [1, 2.5, 3, 4]}, {}, "x has 2.5 there"),
        ({"metal": ["tin", None, "lead", "tin"]}, {}, r"NaN or infinite values in row\(s\) 1"),
        ({}, {"integer": ["metal"]}, "which is categorical"),
        ({}, {"categorical": ["mush"]}, "did you mean 'mesh'"),
    ],
)
def test_bad_columns_are_named(change, options, message):
    with pytest.raises(InputError, match=message):
        space_of(pd.DataFrame(TABLE | change), **options)


def test_bounds_choose_levels_and_whole_numbers(space):
    narrow = space.within({"metal": ["tin", "lead"], "layers": (1.5, 4.2), "a": 3, "coated": True})
    runs = space.to_frame(narrow.from_uniform(np.random.default_rng(0).random((60, 5))))
    assert [set(runs[name]) for name in runs] == [{3}, {"tin", "lead"}, {2, 3, 4}, {True}, {10, 20, 40}]
    made = InputSpace.from_bounds({"a": (0, 2), "metal": ["tin", "lead"], "n": (0.5, 3)}, integer=["n"])
    assert made.to_frame(made.from_uniform(np.zeros((1, 3)))).iloc[0].tolist() == [0, "tin", 1]


def test_levels_are_saved(space, tmp_path):
    _storage.save(space, tmp_path / "space")
    loaded = _storage.load(tmp_path / "space")
    assert (loaded.levels, loaded.integer) == (space.levels, space.integer)


def test_levels_are_placed_by_the_quantity_that_they_hide(tmp_path):
    hidden = {"lead": 0.0, "steel": 1.0, "tin": 0.2, "zinc": 0.7}
    random = np.random.default_rng(0)
    x = pd.DataFrame({"metal": random.choice(list(hidden), 40), "a": random.random(40)})
    y = np.outer(x.metal.map(hidden), [1.0, -2, 0]) + np.outer(x.a**2, [3.0, 1, 0])
    _storage.save(read_ensemble(x, y).inputs, tmp_path / "space")
    space = _storage.load(tmp_path / "space")
    runs = space.read(x)
    unit = space.to_unit(runs)
    assert space.column_labels[3:] == ["metal=zinc", "metal", "a"]
    np.testing.assert_allclose(unit[:, 4], x.metal.map(hidden), atol=1e-3)
    np.testing.assert_array_equal(space.to_unit(runs.numpy()), unit)
    np.testing.assert_allclose(space.from_unit(unit), runs)
    assert read_ensemble(space.labelled(runs[:20]), y[:20]).inputs.width == 5  # too few runs to place them
