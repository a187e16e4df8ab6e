import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchfgp import scores
from torchfgp.errors import InputError

TRUTH = np.array([[0.0, 2.0, np.nan], [1.0, 3.0, 5.0]])
MEAN = np.array([[1.0, 2.0, 99.0], [1.0, 3.0, 2.0]])


def test_values_worked_out_by_hand_skip_missing_truths():
    with torch.device("meta"):
        assert scores.rmse(MEAN, TRUTH).item() == pytest.approx(math.sqrt(2))
        assert scores.rmse(MEAN, TRUTH, per_run=True).tolist() == pytest.approx([math.sqrt(0.5), math.sqrt(3)])
        assert scores.nmspe(MEAN, TRUTH).item() == pytest.approx((1 / 2 + 9 / 8) / 2)
        assert scores.coverage((MEAN - 1, MEAN + 1), TRUTH).item() == pytest.approx(0.8)
        assert scores.interval_score((MEAN - 1, MEAN + 1), TRUTH, level=0.9).item() == pytest.approx(2 + 40 / 5)
        assert scores.proper_score((MEAN, np.full((2, 3), 4)), TRUTH).item() == pytest.approx(-0.5 - math.log(4))


@given(st.floats(-6, 6), st.floats(0.01, 100))
def test_crps_matches_the_gaussian_formula(z, sd):
    expected = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / math.sqrt(math.pi))
    prediction = SimpleNamespace(mean=[1.0], variance=[sd**2])
    assert scores.crps(prediction, [1 + z * sd]).item() == pytest.approx(expected, rel=4e-3)


def test_crps_of_draws_matches_the_sum_over_pairs():
    draws = np.random.default_rng(0).normal(size=(9, 2, 3))
    cells = np.abs(draws - TRUTH).mean(0) - np.abs(draws[:, None] - draws).sum((0, 1)) / (2 * 9 * 8)
    assert scores.crps(draws, TRUTH).item() == pytest.approx(np.nanmean(cells))
    assert scores.crps(SimpleNamespace(sample=lambda count, seed: draws), TRUTH) == scores.crps(draws, TRUTH)


def test_a_predictions_own_intervals_are_used():
    prediction = SimpleNamespace(
        mean=MEAN, variance=0 * MEAN, interval=lambda level: (MEAN - 4 * level, MEAN + 4 * level)
    )
    assert scores.coverage(prediction, TRUTH) == 1
    assert scores.coverage(prediction, TRUTH, level=0.5).item() == pytest.approx(0.8)


def test_cells_without_variance():
    assert scores.proper_score(([1, 2], [0, 1]), [1, 3]) == -1
    assert scores.proper_score(([1, 2], [0, 1]), [2, 3]) == -math.inf


@pytest.mark.parametrize(
    ("score", "prediction", "truth", "message"),
    [
        (scores.rmse, MEAN.T, TRUTH, "must agree"),
        (scores.rmse, TRUTH, MEAN, "prediction is NaN"),
        (scores.rmse, MEAN, TRUTH * np.nan, "nothing to score"),
        (scores.nmspe, [1, 2], [1, 2], "constant"),
        (scores.coverage, MEAN, TRUTH, "pair"),
        (scores.coverage, (MEAN + 1, MEAN), TRUTH, "in that order"),
        (scores.crps, MEAN, TRUTH, "draws have shape"),
    ],
)
def test_mistakes_are_refused(score, prediction, truth, message):
    with pytest.raises(InputError, match=message):
        score(prediction, truth)
