import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import Design
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.gp import Group, WeightModel


def design_of(x):
    x = torch.as_tensor(x)
    return Design.of(InputSpace.of(x), x)


def hypercube(inputs, runs, seed=0):
    return qmc.LatinHypercube(inputs, seed=seed).random(runs)


def grid(*levels):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


def sweep(inputs, settings, levels):
    return np.c_[np.repeat(hypercube(inputs, settings), levels, 0), np.tile(np.linspace(0, 1, levels), settings)]


def saltelli(inputs, blocks):
    a, b = np.split(qmc.Sobol(2 * inputs, seed=1).random(blocks), 2, axis=1)
    return np.vstack([a, b, *(np.where(np.arange(inputs) == j, b, a) for j in range(inputs))])


def one_at_a_time(inputs, steps):
    runs = np.full((inputs, steps, inputs), 0.5)
    runs[np.arange(inputs), :, np.arange(inputs)] = np.linspace(0, 1, steps)
    return runs.reshape(-1, inputs)


RANDOM = np.random.default_rng(0)
LAYOUTS = {
    "full grid": (grid(4, 5, 3), "grid", [4, 5, 3]),
    "partial grid": (grid(7, 7, 7)[RANDOM.random(343) < 0.4], "grid", [7, 7, 7]),
    "jittered grid": (grid(5, 5, 5) + RANDOM.normal(0, 1e-4, (125, 3)), "grid", [5, 5, 5]),
    "sweep": (sweep(3, 20, 6), "sweep", [20, 6]),
    "own time steps": (np.c_[np.repeat(hypercube(3, 20), 10, 0), RANDOM.random(200)], "sweep", [20, 200]),
    "Saltelli": (saltelli(4, 16), "families", [32]),
    "rounded again": (np.r_[hypercube(3, 30), hypercube(3, 30).round(6)], "twins", [30]),
    "partly rounded again": (np.r_[hypercube(3, 80), hypercube(3, 80)[:8].round(5)], "twins", [80]),
    "one at a time": (one_at_a_time(3, 10), "one at a time", [30]),
    "a switch": (np.c_[hypercube(3, 60), RANDOM.integers(0, 2, 60)], "scattered", [60]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_found_in_any_units_and_order(name):
    x, kind, blocks = LAYOUTS[name]
    scale = 1 if name == "a switch" else 37.5
    design = design_of(scale * np.random.default_rng(1).permutation(x) - 11)
    assert (design.kind, [split.blocks for split in design.tested]) == (kind, blocks)


def test_a_crowd_counts_for_little():
    design = design_of(np.r_[hypercube(3, 40), 0.6 + 0.05 * hypercube(3, 200)])
    standing = holdout.standing_for_blocks(design)
    assert design.kind == "crowd"
    assert standing[:40].sum() >= 38 and standing[40:].sum() <= 8


@given(st.integers(1, 12), st.integers(20, 400), st.integers(0, 99), st.booleans())
def test_an_ordinary_design_raises_no_alarm(inputs, runs, seed, is_latin):
    random = np.random.default_rng(seed)
    design = design_of(hypercube(inputs, runs, seed) if is_latin else random.random((runs, inputs)))
    assert design.found == "scattered runs"
    assert not design.far(random.random((200, inputs))).any()


@pytest.mark.parametrize(("sign", "decades"), [(1, 1.5), (1, 4), (1, 12), (1, 40), (-1, 2), (-1, 12)])
def test_a_log_scale_is_noticed_over_any_number_of_decades(decades, sign):
    unit = hypercube(2, 50)
    design = design_of(np.c_[sign * 10.0 ** (-decades * unit[:, 0]), 1 + 99 * unit[:, 1]])
    assert design.logarithmic.tolist() == [True, False]
    assert abs(np.corrcoef(design.spacing.even(design.x)[:, 0], unit[:, 0])[0, 1]) > 0.999


EMPTY = {
    "one at a time": (one_at_a_time(3, 10), [0.9, 0.8, 0.1], [0.5, 0.83, 0.5], []),
    "shares": (RANDOM.dirichlet([1, 1, 1], 40), [0.6, 0.6, 0.1], [0.3, 0.3, 0.4], [0, 1, 2]),
    "ordered": (np.c_[np.sort(RANDOM.random((120, 2))), RANDOM.random(120)], [0.8, 0.2, 0.5], [0.2, 0.8, 0.5], [0, 1]),
    "ring": (
        0.5 + RANDOM.uniform(0.45, 0.5, (400, 1)) * np.sin(RANDOM.uniform(0, 7, (400, 1)) + np.array([0, np.pi / 2])),
        [0.5, 0.5],
        [0.5, 0.97],
        [0, 1],
    ),
}


@pytest.mark.parametrize("name", EMPTY)
def test_empty_parts_of_the_box_are_known(name):
    x, far, near, dependent = EMPTY[name]
    design = design_of(x)
    assert design.far(np.array([far, near])).tolist() == [True, False]
    assert np.flatnonzero(design.dependent).tolist() == dependent
    assert not design.far(x).any()


@pytest.mark.parametrize("name", ["full grid", "sweep", "Saltelli", "rounded again"])
def test_folds_never_part_mates_and_leave_out_every_run(name):
    design = design_of(LAYOUTS[name][0])
    folds = holdout.folds(design, 5)
    for position, split in enumerate(design.tested):
        own = [fold.left_out for fold in folds if fold.split == position]
        assert sorted(np.concatenate(own)) == list(range(len(design.x)))
        for rows in own:
            assert not np.isin(np.delete(split.block, rows), split.block[rows]).any()


@pytest.mark.parametrize("neighbors", [None, 59])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_predictions_without_mates_are_those_of_a_model_that_never_had_them(neighbors, backend):
    design = design_of(grid(4, 5, 3))
    x = torch.from_numpy(design.x)
    weights = torch.stack([(3 * x).sin().sum(1), x.prod(1)], 1)
    group = Group(x.new_tensor([2.0, 1.0, 3.0]), "matern52", 1e-6, 0, 2)
    model = WeightModel(x, weights, [group], neighbors, amplitude=x.new_ones(2), backend=backend)
    cases = holdout.draw_cases(design, np.random.default_rng(0).permutation(60), 9)
    found = model.leave_one_out(torch.from_numpy(cases.rows), mates=cases.mates(design, x.device))
    for case, (row, split) in enumerate(zip(cases.rows, cases.split, strict=True)):
        block = design.tested[split].block
        expected = model.restricted(np.flatnonzero(block != block[row])).moments(x[row, None])
        for part, truth in zip(found, expected, strict=True):
            np.testing.assert_allclose(part[case], truth[0], rtol=1e-6, atol=1e-9)
