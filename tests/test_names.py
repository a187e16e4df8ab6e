"""Matching names, reading headers and reading bounds."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp._names import (
    header_points,
    is_axis_name,
    is_id_name,
    positions,
    read_bounds,
    require_positions,
    split_unit,
)
from torchfgp.ensemble.units import conversion
from torchfgp.errors import InputError


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.text("aAb_ ", max_size=3), unique=True, max_size=5).flatmap(st.permutations))
def test_an_exact_name_always_wins(names):
    known = sorted(names)
    assert [known[position] for position in positions(names, known)] == names


def test_loose_matches_are_never_guesses():
    assert positions(["Wind Speed ", "b"], ["a", "wind_speed"]) == [1, None]
    assert positions(["T", "t"], ["t"]) == [None, 0]
    assert require_positions(["B", 0], ["a", "b"], "fixed") == [1, 0]
    for keys, message in ((["ab"], "could mean any of"), (["Ab", 0], "twice"), ([True], "not an input"), ([2], "not")):
        with pytest.raises(InputError, match=message):
            require_positions(keys, ["Ab", "aB"], "fixed")


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3)],
        torch.tensor([[0.0, 1], [2, 3]], requires_grad=True),
        {"B": (2, 3), "a": np.array([0, 1])},
        {1: (2, 3)},
        pd.DataFrame({"low": [2, 0], "high": [3, 1]}, ["b", "a"]),
        pd.DataFrame({"b": [2, 3], "a": [0, 1]}, ["min", "max"]),
    ],
)
def test_bounds_read_alike_in_every_form(bounds):
    assert read_bounds(bounds, ["a", "b"], default=[(0, 1), (0, 1)]).box.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"a": (0, 1)}, "lacks b"),
        ({"a": (0, 1), "c": (0, 1)}, "'c', which is not an input"),
        ({"a": (0, 1), "b": (0, 1, 2)}, "must be a pair"),
        ([(0, 1), (1, 0)], r"bounds of b are \(1.0, 0.0\)"),
        ([(0, 1)], "row for each of a, b"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(InputError, match=message):
        read_bounds(bounds, ["a", "b"])


def test_headers():
    assert all(map(is_id_name, ["Run #", "%eval_id", "realisation", "Design Point", "job_id", "Unnamed: 0"]))
    assert not any(map(is_id_name, ["runoff", "sample_rate", "n", "dp", "case depth"]))
    assert [is_axis_name(name) for name in ("t", "Time [s]", "T", "T (K)")] == [True, True, False, False]
    assert [split_unit(name)[1] for name in ("u (m/s)", "u[3]", "u(1,2)", "u [1/s]")] == ["m/s", None, None, "1/s"]
    axis, values, unit = header_points(["T (K) @ t=0", "T (K) @ t=1e-1"])
    assert (axis, values.tolist(), unit) == ("t", [0, 0.1], None)
    for labels in (["y1", "y2"], ["0", "1", "2"], ["101", "305", "207"], ["t=1", "x=2"], ["0.5", "0.50"]):
        assert header_points(labels) is None


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("m s-1", "m/s", 1),
        ("kg m**-2 s**-1", "kg/m2/s", 1),
        ("W/(m2 K)", "W m-2 K-1", 1),
        ("degrees_north", "degree_N", 1),
        ("°C", "degree_Celsius", 1),
        ("minutes", "s", 60),
        (None, "s", 1),
        ("km/s", "m/s", None),
        ("K", "degC", None),
        ("mPa", "MPa", None),
    ],
)
def test_units(given, wanted, factor):
    assert conversion(given, wanted) == factor
